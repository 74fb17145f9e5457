"""`log_prob` and `condition`, against mpmath, differences and each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc
from jaxcop.copulas.copula import log_probs
from jaxcop.copulas.registry import BUILT_IN
from tests.copulas import exact, exact_cells
from tests.copulas.test_contract import QUICK_COMPILE, TYPICAL

# The ends of u and of v: a density, both strips, a rectangle, one in a corner, and a sliver.
ENDS = np.array(
    [
        [0.3, 0.3, 0.6, 0.6],
        [0.2, 0.7, 0.9, 0.9],
        [0.8, 0.8, 0.1, 0.5],
        [0.1, 0.4, 0.3, 0.8],
        [1e-7, 1e-5, 0.9999, 0.99999],
        [0.5, 0.5 + 2**-23, 0.2, 0.6],
    ]
).T
REACHING = np.array([[0, 0.3, 0, 0.2], [0, 1e-6, 0.9999, 1], [0.6, 1, 0.5, 0.5], [0, 1, 0, 1]]).T
A, B = np.random.default_rng(1).normal(size=(2, 300))
X = np.digitize(A + B, [-1, 1])


def places(ends):
    return jc.Place(ends[0], ends[1]), jc.Place(ends[2], ends[3])


def copula_named(name):
    makers = {"spline": jc.SplineCopula.from_mixed, "beta": jc.EmpiricalBeta.from_mixed}
    return makers[name](X, A) if name in makers else jc.Copula(name, TYPICAL[name], 90)


def quickly(function, *arguments):
    return jax.jit(function, compiler_options=QUICK_COMPILE)(*arguments)


@pytest.mark.parametrize("family", BUILT_IN, ids=str)
def test_every_kind_of_cell_matches_mpmath(family):
    """cell_accuracy.py tries many more."""
    rng = np.random.default_rng(0)
    # The other references are slow integrals.
    count = {"student": 6, "skew_normal": 4}.get(
        family.name, 24 if family.name in exact.CDF else 12
    )
    params = rng.permutation(exact_cells.draw_params(family.name, rng, count))
    if family.name == "skew_normal":
        params = [TYPICAL["skew_normal"]] * count
    for own, ends in zip(params, exact_cells.draw_ends(rng, count).T, strict=True):
        rotation = int(rng.choice(family.rotations))
        truth = float(exact_cells.log_prob(family.name, own, rotation, ends))
        ours = jc.Copula(family.name, own, rotation).log_prob(*places(ends))
        if truth > -690 or family.holds_any_tail:
            assert ours == pytest.approx(truth, rel=1e-7, abs=1e-7), (own, rotation, ends)
        else:
            assert ours < -690


def test_the_law_within_a_narrow_category():
    copula, v = jc.Copula("gaussian", 0.9), np.array([1e-12, 1e-6, 0.01])
    truth = [float(exact_cells.log_prob("gaussian", [0.9], 0, (0, own, 0, 1e-15))) for own in v]
    np.testing.assert_allclose(jc.conditional_cdf(copula, 0, 1e-15, v), np.exp(truth), rtol=1e-8)


def test_the_corner_that_a_difference_of_cdfs_loses():
    corner = jc.Place(0, 0.02), jc.Place(0.98, 1)
    truth = float(exact_cells.log_prob("gaussian", [0.9], 0, (0, 0.02, 0.98, 1)))
    copula = jc.Copula("gaussian", 0.9)
    assert copula.log_prob(*corner) == pytest.approx(truth, rel=1e-10)
    assert quickly(lambda own: own.log_prob(*corner), copula) == pytest.approx(truth, rel=1e-5)


def moved(point, direction, step):
    return jax.tree.map(lambda x, slope: x + step * slope, point, direction)


def direction_at(params, ends, rng):
    """It moves a point as one, a sliver as a whole, and no end that is 0 or 1."""
    slopes = rng.normal(size=ends.shape) * np.minimum(ends, 1 - ends)
    for lower in (0, 2):
        narrow = ends[lower + 1] - ends[lower] < 1e-6
        slopes[lower + 1, narrow] = slopes[lower, narrow]
    return 0.1 * rng.normal(size=np.shape(params)), slopes


@pytest.mark.parametrize("name", [*TYPICAL, "spline", "beta"])
def test_gradients_in_the_parameters_and_the_ends(name, pytestconfig):
    if name not in ("gaussian", "spline") and not pytestconfig.getoption("every_case"):
        pytest.skip("it takes --every-case")
    ends = np.hstack([ENDS, REACHING])
    # The spline has a kink at each cutpoint, but these ends miss them.
    point = np.array(TYPICAL.get(name, []), float), ends
    fixed = copula_named(name)
    rng = np.random.default_rng(0)

    def weighted(point, weights):
        params, ends = point
        copula = jc.Copula(name, params, 90) if name in TYPICAL else fixed
        return weights @ copula.log_prob(*places(ends))

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(weighted), compiler_options=QUICK_COMPILE)
        for weights in np.eye(ends.shape[1]):
            value, gradient = both(point, weights)
            assert value == pytest.approx(weighted(point, weights), rel=1e-9, abs=1e-12)
            direction = direction_at(*point, rng)
            ahead, behind = (weighted(moved(point, direction, h), weights) for h in (1e-4, -1e-4))
            slope = sum(np.vdot(*own) for own in zip(gradient, direction, strict=True))
            assert slope == pytest.approx((ahead - behind) / 2e-4, rel=2e-5, abs=2e-5), weights


def test_hessians_under_vmap_and_inside_a_scan():
    def total(point):
        delta, stretch = point
        logs = jc.Copula("gumbel", delta).log_prob(*places(stretch * ENDS[:, :5]))
        return logs.sum()

    def scanned(point):
        return jax.lax.scan(lambda _, own: (None, total(own)), None, point[None])[1][0]

    points = np.array([[1.5, 0.9], [3.0, 0.6]])
    steps = 1e-4 * np.eye(2)
    with jax.enable_x64(True):
        hessians = quickly(jax.vmap(jax.hessian(scanned)), points)
    for point, hessian in zip(points, hessians, strict=True):
        mixed = [
            [
                sum(i * j * total(point + i * a + j * b) for i in (1, -1) for j in (1, -1))
                for a in steps
            ]
            for b in steps
        ]
        np.testing.assert_allclose(hessian, np.array(mixed) / 4e-8, rtol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "tawn", "spline", "beta"])
def test_condition_gives_the_three_parts_in_both_directions(name):
    copula = copula_named(name)
    u, v = places(np.hstack([ENDS, REACHING]))

    def assert_parts(found, own, log_prob):
        assert (found.is_point == own.is_point).all()
        parts = jc.Place(0, own.lower), own, jc.Place(own.upper, 1)
        for share, part in zip(
            (found.log_below, found.log_width, found.log_above), parts, strict=True
        ):
            real = ~part.is_point
            np.testing.assert_allclose(share[real], log_prob(part)[real], rtol=1e-7, atol=1e-7)
            assert (share[~real] == -np.inf).all()

    assert_parts(copula.condition(u, given=v), u, lambda part: copula.log_prob(part, v))
    # By Bayes's rule, P(B | A) = P(A | B) |B| / |A|.
    log_size = np.where(u.is_point, 0, u.log_width)
    of_v = copula.condition(v, given=u, transposed=True)
    assert_parts(of_v, v, lambda part: copula.log_prob(u, part) + part.log_width - log_size)


def test_a_point_at_an_edge_stays_there():
    found = jc.Copula("gaussian", 0.5).condition([0.0, 1.0], given=0.3)
    assert found.lower.tolist() == [0, 1] and found.above.tolist() == [1, 0]


def test_the_empirical_beta_against_its_definition():
    ranks = stats.rankdata([A, B], axis=1)
    laws = [stats.beta(own, len(A) + 1 - own) for own in ranks]

    def log_factors(law, lower, upper):
        if lower == upper:
            return law.logpdf(lower)
        with np.errstate(divide="ignore"):
            tails = law.cdf(upper) - law.cdf(lower), law.sf(lower) - law.sf(upper)
            return np.log(np.where(law.cdf(upper) < 0.5, *tails))

    ends = np.hstack([ENDS[:, :4], [[0], [0.01], [0.99], [1]]])
    truth = [
        special.logsumexp(log_factors(laws[0], a, b) + log_factors(laws[1], c, d), b=1 / len(A))
        - np.log(d - c or 1)
        for a, b, c, d in ends.T
    ]
    np.testing.assert_allclose(jc.EmpiricalBeta(A, B).log_prob(*places(ends)), truth, rtol=1e-9)


def test_the_spline_against_its_cdf_and_a_batch_against_its_members():
    batch = jc.SplineCopula.from_mixed([X, X], [A, B])
    a, b, c, d = ENDS[:, 3]
    mass = batch.cdf(b, d) - batch.cdf(a, d) - batch.cdf(b, c) + batch.cdf(a, c)
    found = batch.log_prob(*places(ENDS))
    np.testing.assert_allclose(found[:, 3], np.log(mass / (d - c)), atol=1e-8)
    np.testing.assert_allclose(found[1], batch[1].log_prob(*places(ENDS)), atol=1e-10)


def test_a_far_tail_survives_float32():
    z = np.float32([7, -9, 30])
    copula = jc.Copula("gaussian", 0.5)
    u, v = jc.Place.from_scores(z, z + 1), jc.Place.from_scores(z)
    found = quickly(copula.log_prob, u, v)
    near = np.abs(z / 2 + (z < 0)) / 0.75**0.5
    tails = special.log_ndtr(-np.array([near, near + 0.75**-0.5], float))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, tails[0] + np.log1p(-np.exp(tails[1] - tails[0])), rtol=1e-4)


def test_the_t_in_float32_is_right_or_nan():
    params = np.array([[0.99, 0.6], [0.5, 1], [0.9, 2], [0.5, 0.6]])
    ends = np.array([[0.28, 0.4, 0.4, 0.4], [0.29, 0.6, 0.6, 0.6], [2e-4, 1e-6, 1e-12, 1e-12]])

    def strips(params, ends):
        return jc.Copula("student", params).log_prob(jc.Place(*ends[:2]), ends[2])

    expected = [*strips(params, ends)[:3], np.nan]
    np.testing.assert_allclose(quickly(strips, params, ends), expected, rtol=1e-4)


def test_what_a_family_cannot_compute_is_no_number():
    gumbel = jc.Copula("gumbel", 50)
    assert gumbel.log_prob(jc.Place(1 - 1e-9, 1), 0.01) == -np.inf
    assert np.isnan(gumbel.log_prob(0.5, jc.Place.from_scores(40.0)))
    # An end that is out of range is no trouble to an interval that is not.
    wide = gumbel.log_prob(jc.Place.from_scores([-1e6, -np.inf], 0.0), 0.5)
    np.testing.assert_allclose(wide, np.log(gumbel.hfunc2(0.5, 0.5)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_end_that_passes_an_edge_by_rounding_is_that_edge(dtype):
    slip = 3 * np.finfo(dtype).eps
    ends = np.array([[-slip, 0.4], [0.4, 1 + slip]], dtype)
    for place in (jc.Place(*ends), jax.jit(jc.Place)(*ends)):
        assert place.lower[0] == 0 and place.upper[1] == 1 and place.above[1] == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: jc.Place([0.1, 0.2], [0.5, 1.01]),
            r"upper must be in \[0, 1\], but is 1.01 at index 1",
        ),
        (lambda: jc.Place(0.6, 0.5), "lower end first"),
        (lambda: jc.Place([0.5, np.nan]), "but is nan at index 1"),
        (lambda: jc.Place.from_scores(1, 0), "lower end first"),
        (lambda: jc.Copula("joe", 2).log_prob(0.5, -1), "v must be in"),
        (lambda: jc.Copula("joe", 2).log_prob([0.1] * 2, [0.1] * 3), "must broadcast together"),
        (lambda: jc.Place(np.ma.masked_equal([0.1, 0.2], 0.2)), "but is nan at index 1"),
        (lambda: jc.places(np.c_[X, X], np.c_[A, B]), "rows lie on the last axis"),
        (lambda: jc.places([X, X[1:]], A), "regular array"),
        (lambda: jc.places([X], np.inf * A), "y must be finite"),
        (lambda: jc.Copula("joe", [2, 3, 4]), r"batch of copulas.*params\[..., None\]"),
        (lambda: jc.Copula("joe", 200).unconstrained, r"theta of joe must be in \[1, 100\]"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_under_a_trace_a_bad_cell_is_nan_and_spoils_no_other():
    def strips(rho, lower, upper):
        return jc.Copula("gaussian", rho[:, None]).log_prob(jc.Place(lower, upper), 0.3)

    arguments = jnp.array([[0.5, 0.5, 0.5, 2], [0.2, 0.7, 0.2, 0.2], [0.6, 0.6, 1.1, 0.6]])
    assert np.isnan(quickly(strips, *arguments)).tolist() == [False, True, True, True]


@pytest.mark.parametrize("family", BUILT_IN[1:], ids=str)
def test_any_real_numbers_make_a_copula_and_come_back(family):
    size = len(family.parameters)
    eta = np.random.default_rng(0).uniform(-3, 3, (5, size))
    copulas = jc.Copula.from_unconstrained(family.name, eta, 180)
    assert copulas.rotation == 180
    np.testing.assert_allclose(copulas.unconstrained, eta, atol=1e-4)
    far = np.outer([-np.inf, -1e4, 1e4], np.ones(size))
    on_bounds = jc.Copula.from_unconstrained(family.name, far)
    boxes = np.transpose([parameter.box for parameter in family.parameters])
    np.testing.assert_allclose(on_bounds.params, boxes[[0, 0, 1]], rtol=1e-5)
    assert np.isfinite(on_bounds.unconstrained).all()
    in_float32 = jax.jit(lambda eta: jc.Copula.from_unconstrained(family.name, eta).params)(far)
    assert family.admits(tuple(in_float32.T)).all()


def test_a_batch_is_indexed_as_an_array_is():
    params = np.arange(1.0, 13).reshape(2, 3, 2)
    batch = jc.Copula("bb1", params, 90)
    assert batch.batch_shape == (2, 3) and batch[1, 2].batch_shape == ()
    for index in (1, (..., 0), (slice(None), None), np.array([True, False]), (0, [2, 1])):
        np.testing.assert_array_equal(batch[index].params[..., 1], params[..., 1][index])
    assert [own.rotation for own in jax.device_put(batch)] == [90, 90]
    np.testing.assert_array_equal(jax.jit(lambda i: batch[i].params)(1), params[1])
    with pytest.raises(IndexError, match="not a batch"):
        batch[0, 0][0]


@pytest.mark.parametrize("convert", [np.array, jnp.array])
def test_a_place_is_indexed_as_an_array_is(convert):
    place = jax.tree.map(convert, jc.Place([0.25, 0.5]))
    np.testing.assert_allclose(place[[1, 0]].lower, [0.5, 0.25], rtol=1e-6)
    assert place[[]].shape == (0,)
    for index in (2, np.int64(2), [0, 2]):
        with pytest.raises(IndexError):
            place[index]


def test_several_copulas_at_once_equal_each_alone():
    # Only the strong copula needs a quadrature for the rectangle in the corner.
    u = jc.Place([0.2, 0.1, 0.3, 0, 0.4], [0.2, 0.5, 0.3, 0.01, 0.6])
    v = jc.Place([0.7, 0.3, 0.1, 0.99, 0.2], [0.7, 0.3, 0.4, 1, 0.9])
    copulas = [jc.Copula("gumbel", 1.2, 90), jc.Copula("gaussian", 0.99), jc.Copula("gumbel", 1.5)]
    found = log_probs([(own.definition, own.rotation, own.params) for own in copulas], u, v)
    np.testing.assert_allclose(found, [own.log_prob(u, v) for own in copulas], rtol=1e-12)


TIED = np.where(A < -0.5, -1, A.round(2))


@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, A, {}),
        (X, TIED, {}),
        (X, TIED, {"ties": "midrank"}),
        (X, TIED, {"ties": "interval"}),
        (X, np.sign(A), {"kinds": ("ordinal", "ordinal")}),
        (A + B, np.sign(A), {"kinds": ("continuous", "ordinal")}),
        (A + B, A, {"kinds": ("continuous", "continuous")}),
    ],
)
def test_places_are_those_of_fit_also_in_a_batch_and_under_a_trace(x, y, options):
    y = np.where(np.arange(len(y)) % 50, y, np.nan)
    result = jc.fit(x, y, "gumbel_0", **options)
    found = jc.places(x, y, **options)
    logs = result.best.log_prob(*found)
    assert logs.sum() == pytest.approx(result.to_frame()["loglik"][0], abs=1e-7)
    assert logs.shape == x.shape and not logs[::50].any()
    with jax.enable_x64(True):
        traced = jax.jit(lambda x, y: jc.places(x, y, **options))(x, y)
    in_batch = [own[1] for own in jc.places(x, [y[::-1], y], **options)]
    for other in (traced, in_batch):
        np.testing.assert_allclose(jax.tree.leaves(other), jax.tree.leaves(found), atol=1e-12)


def test_a_column_that_is_not_traced_is_ranked_with_all_its_digits():
    for times in (1_700_000_000_000 + 10**9 * np.arange(6), 1.7e9 + np.arange(6)):
        points = jax.jit(lambda x, y=times: jc.places(x, y)[1].lower)(np.arange(6) % 2)
        np.testing.assert_allclose(points, np.arange(1, 7) / 7, rtol=1e-5)


def test_a_place_takes_any_series():
    assert jc.Place(pd.Series([0.1, 0.2], dtype="Float64")).lower == pytest.approx([0.1, 0.2])
