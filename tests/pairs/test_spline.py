import json

import jax
import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

import jaxcop as jc
from experiments import truths
from jaxcop.numerics.linear import positive_inverse

pytestmark = pytest.mark.filterwarnings("ignore:.*few rows")

E4 = truths.of_mixture("E4")
X, Y = E4.sample(0, 1000)


@pytest.fixture(scope="module")
def spline():
    return jc.SplineCopula.from_mixed(X, Y)


def probabilities(copula, v):
    """P(level | v) from the stored form, by SciPy."""
    fields = json.loads(copula.to_json())
    knots = np.array(fields["knots"])
    curve = interpolate.CubicSpline(
        knots, np.transpose(fields["copulas"][0]["logits"]), bc_type="natural"
    )
    z = special.ndtri(np.asarray(v))
    inner = np.clip(z, knots[0], knots[-1])
    return special.softmax(curve(inner) + (z - inner)[..., None] * curve(inner, 1), axis=-1)


def integral(copula, lower, upper):
    return integrate.quad_vec(lambda v: probabilities(copula, v), lower, upper, epsabs=1e-12)[0]


def test_the_inverse_of_a_positive_matrix():
    for size in (3, 41):
        root = np.random.default_rng(size).normal(size=(size, 2 * size))
        with jax.enable_x64(True):
            found = jax.jit(positive_inverse)(root @ root.T)
        np.testing.assert_allclose(found, np.linalg.inv(root @ root.T), atol=1e-13)


def test_it_is_the_copula_that_its_stored_form_describes(spline):
    shares = np.bincount(X) / len(X)
    cuts = spline.cutpoints
    np.testing.assert_allclose(np.diff(cuts), shares, atol=1e-15)
    np.testing.assert_allclose(integral(spline, 0, 1), shares, atol=1e-9)

    v = np.array([1e-12, 0.03, 0.5, 0.9, 1 - 1e-9])
    p = probabilities(spline, v)
    np.testing.assert_allclose(
        spline.log_cell(cuts[:-1], cuts[1:], v[:, None]), np.log(p), atol=1e-6
    )
    u = cuts[1] + 0.25 * shares[1]
    np.testing.assert_allclose(spline.hfunc2(u, v), p @ [1, 0.25, 0], atol=1e-7)
    np.testing.assert_allclose(spline.pdf(u, v), p[:, 1] / shares[1], rtol=1e-6)
    masses = integral(spline, 0, 0.6)
    assert spline.cdf(u, 0.6) == pytest.approx(masses @ [1, 0.25, 0], abs=1e-9)
    assert spline.hfunc1(u, 0.6) == pytest.approx(masses[1] / shares[1], abs=1e-9)
    grid = np.linspace(0, 1, 11)
    np.testing.assert_allclose(
        spline.cdf([grid, 0 * grid + 1], [0 * grid + 1, grid]), [grid, grid], atol=1e-12
    )
    assert jc.conditional_quantile(
        spline, cuts[1], cuts[2], masses[1] / shares[1]
    ) == pytest.approx(0.6)


def test_its_samples_follow_it(spline):
    u, v = spline.sample(1, 20_000).T
    assert min(stats.kstest(own, "uniform").pvalue for own in (u, v, spline.hfunc2(u, v))) > 0.01


def test_the_likelihood_takes_ties_as_intervals(spline):
    v = stats.rankdata(Y) / 1001
    assert spline.loglik == pytest.approx(
        np.log(probabilities(spline, v)[np.arange(1000), X]).sum()
    )

    floor = np.quantile(Y, 0.6)
    tied = jc.SplineCopula.from_mixed(X, np.maximum(Y, floor))
    in_tie = integral(tied, 0, 0.6) / 0.6
    terms = np.where(floor >= Y, in_tie[X], probabilities(tied, v)[np.arange(1000), X])
    assert tied.loglik == pytest.approx(np.log(terms).sum())
    np.testing.assert_allclose(in_tie, np.bincount(X[floor >= Y]) / 600, atol=0.01)


def test_it_approaches_the_truth_and_follows_the_weights(spline):
    def kl(copula, y, weights=None):
        order = np.argsort(y)
        up_to = np.cumsum(np.ones(len(y)) if weights is None else weights[order])
        return E4.kl(probabilities(copula, np.interp(E4.y, y[order], up_to / (up_to[-1] + 1))))

    x, y = E4.sample(1, 60_000)
    assert kl(spline, Y) < 0.01 and kl(jc.SplineCopula.from_mixed(x, y), y) < 3e-4
    chance = np.where((x == 1) & (y > 3), 0.25, 1)
    drawn = np.random.default_rng(0).random(len(x)) < chance
    x, y, weights = x[drawn], y[drawn], 1 / chance[drawn]
    assert kl(jc.SplineCopula.from_mixed(x, y, sampling_weights=weights), y, weights) < 6e-4
    assert kl(jc.SplineCopula.from_mixed(x, y), y) > 0.03

    counts = 1 + np.arange(1000) % 3
    repeated = jc.SplineCopula.from_mixed(X.repeat(counts), Y.repeat(counts))
    assert jc.SplineCopula.from_mixed(X, Y, counts).loglik == pytest.approx(repeated.loglik)


@pytest.mark.parametrize(
    "x",
    [
        np.arange(300) // 100,
        np.r_[np.arange(299) % 2, 2],
        np.r_[1, np.zeros(299)],
        np.arange(4) // 2,
    ],
    ids=["separated", "a lone top row", "a lone row of two levels", "four rows"],
)
def test_it_stays_finite_and_proper(x):
    copula = jc.SplineCopula.from_mixed(x, np.arange(len(x)))
    cuts = copula.cutpoints
    assert copula.status == "converged" and np.isfinite(copula.loglik)
    assert np.isfinite(copula.log_cell(cuts[:-1], cuts[1:], np.array([[0], [0.5], [1]]))).all()
    np.testing.assert_allclose(integral(copula, 0, 1), np.diff(cuts), atol=1e-7)


def test_a_batch_is_its_members_and_a_bad_one_spoils_no_other(spline):
    with pytest.warns(UserWarning, match="data set 1 was not fitted"):
        batch = jc.SplineCopula.from_mixed([X, 0 * X, X[:400] > 0], [Y, Y, Y[:400]])
    for copulas in (batch, jc.SplineCopula.from_json(batch.to_json())):
        assert copulas.status == ["converged", "one_category", "converged"]
        values = copulas.hfunc2(0.4, np.array([0.2, 0.7]))
        np.testing.assert_allclose(values[0], spline.hfunc2(0.4, np.array([0.2, 0.7])), atol=1e-12)
        assert np.isnan(values[1]).all() and len(copulas[2].cutpoints) == 3
    assert np.isnan(batch.sample(0, 2)).all(axis=2).tolist() == [
        [False] * 2,
        [True] * 2,
        [False] * 2,
    ]


def test_a_fit_that_exact_shares_spoil_is_warned_of():
    with pytest.warns(UserWarning, match="worse than independence"):
        jc.SplineCopula.from_mixed([0, 1, 1, 2, 3, 3, 3, 4, 5, 6], [1.5] * 8 + [1.7, 1.8])


def test_damaged_json_is_refused(spline):
    fields = json.loads(spline.to_json())
    fields["copulas"][0]["logits"][0][7] += 1
    with pytest.raises(ValueError, match="do not make a copula"):
        jc.SplineCopula.from_json(json.dumps(fields))
    with pytest.raises(ValueError, match="newer jaxcop"):
        jc.SplineCopula.from_json(json.dumps(fields | {"format_version": 2}))


def test_it_is_ranked_with_the_families_by_its_edf(spline):
    result = jc.fit(X, Y, "gaussian,spline", criterion="bic")
    first, second = result.to_frame().itertuples()
    assert (first.family, second.edf, result.best.loglik) == ("spline", 1, spline.loglik)
    assert first.aic == pytest.approx(2 * spline.edf - 2 * spline.loglik)
    assert first.bic == pytest.approx(np.log(1000) * spline.edf - 2 * spline.loglik)
    gaussian = truths.of_copula(jc.Copula("gaussian", 0.6), truths.SHARES[3]).sample(0, 1000)
    many = jc.fit_many([X, gaussian[0]], [Y, gaussian[1]], "gaussian,spline")
    assert [many.copula(i).family for i in (0, 1)] == ["spline", "gaussian"]
    screening = jc.screen({"x": X, "y": Y}, "gaussian,spline")
    assert screening.to_frame()["judged"][0] == screening.qq("x", "y", "gaussian").label
    assert screening.qq("x", "y").label == "spline" and screening.to_frame()["kl"][0] > 0.05
    with pytest.raises(ValueError, match="ordinal x"):
        jc.fit(Y, Y, "spline", kinds=("continuous", "continuous"))
