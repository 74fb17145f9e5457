"""Laws, links and models beyond the paper's, against a separate computation in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcop as jc


def skewed_laplace(z, tilt):
    """Not normalised, and with a kink that moves with its parameter."""
    return 3 - jnp.where(z > tilt, tilt * (z - tilt), (tilt - z) / tilt)


def two_humps(z):
    return jax.nn.logsumexp(jnp.array([-0.5 * (z + 2) ** 2, -2 * (z - 3) ** 2 + jnp.log(2)]))


def gamma_3(z):
    return jnp.where(z > 0, 2 * jnp.log(jnp.where(z > 0, z, 1)) - z, -jnp.inf)


TWO_HUMPS = stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=3, sigma=0.5)])
LAWS = {
    "logistic": (lambda: jc.Logistic(1, 2), stats.logistic(1, 2)),
    "laplace": (lambda: jc.Laplace(1, 2), stats.laplace(1, 2)),
    "log-gamma": (lambda: jc.LogGamma([[0.05], [40]], 1, 2), stats.loggamma([[0.05], [40]], 1, 2)),
    "kinked": (
        lambda: jc.CustomLaw(skewed_laplace, tilt=[[0.3], [2]]),
        stats.laplace_asymmetric([[0.3], [2]], [[0.3], [2]]),
    ),
    "cauchy": (lambda: jc.CustomLaw(lambda z: -jnp.log1p(z * z), 1, 2), stats.cauchy(1, 2)),
    "bounded": (lambda: jc.CustomLaw(gamma_3), stats.gamma(3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_has_its_density_and_both_tails(name):
    make, reference = LAWS[name]
    law = make()
    y = reference.ppf(np.array([1e-11, 1e-3, 0.3, 0.6, 0.99, 1 - 1e-9]))
    np.testing.assert_allclose(law.logpdf(y), reference.logpdf(y), atol=1e-9)
    np.testing.assert_allclose(law.cdf(y), reference.cdf(y), rtol=1e-7, atol=1e-15)
    np.testing.assert_allclose(1 - law.cdf(y), reference.sf(y), atol=1e-10)


def gaussian_minimum(joint, cdf, shares, breaks):
    """The least KL to a Gaussian copula. `joint(y)` is the density of each category at the points y."""
    points, weights = np.polynomial.legendre.leggauss(30)
    edges = np.unique([*np.linspace(-60, 60, 481), *breaks])
    y = ((edges[1:] + edges[:-1]) / 2 + np.diff(edges) / 2 * points[:, None]).ravel()
    density = np.array(joint(y))
    mass = density * (np.diff(edges) / 2 * weights[:, None]).ravel()
    z = special.ndtri(cdf(y).clip(1e-300, 1 - 1e-16))
    shares = mass.sum(axis=1) if shares is None else shares
    cuts = special.ndtri(np.cumsum([0, *shares]).clip(0, 1) / np.sum(shares))[:, None]

    def kl(rho):
        t = (cuts - rho * z) / np.sqrt(1 - rho**2)
        fitted = np.where(
            t[:-1] < 0, np.diff(special.ndtr(t), axis=0), -np.diff(special.ndtr(-t), axis=0)
        )
        ratio = density / density.sum(axis=0).clip(1e-300) / fitted.clip(1e-300)
        return special.xlogy(mass, ratio.clip(1e-300)).sum()

    return optimize.minimize_scalar(kl, bounds=(-0.98, 0.98), options={"xatol": 1e-9}).fun


def mixture_minimum(weights, laws, breaks=()):
    return gaussian_minimum(
        lambda y: [w * law.pdf(y) for w, law in zip(weights, laws, strict=True)],
        lambda y: sum(w * law.cdf(y) for w, law in zip(weights, laws, strict=True)),
        weights,
        breaks,
    )


def assert_minimum(model, expected):
    found = jc.project(model, "gaussian").winners()
    assert set(found["status"]) == {"converged"}
    np.testing.assert_allclose(found["kl"], expected, atol=1e-7, rtol=0)


def test_mixtures_with_kinks():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([2, 2, 2], 12)
    loc = np.sort(rng.normal(0, 1.5, (12, 3)))
    scale = rng.uniform(0.3, 1.5, (12, 3))
    expected = [
        mixture_minimum(w, list(map(stats.laplace, m, s)), m)
        for w, m, s in zip(weights, loc, scale, strict=True)
    ]
    assert_minimum(jc.Mixture(weights, jc.Laplace(loc, scale)), expected)


def test_a_custom_law_projects_samples_and_has_a_gradient():
    def model(tilt):
        return jc.Mixture([0.4, 0.6], jc.CustomLaw(skewed_laplace, [0, 1.3], tilt=tilt))

    def laws(tilts):
        return [
            stats.laplace_asymmetric(tilt, loc + tilt)
            for loc, tilt in zip([0, 1.3], tilts, strict=True)
        ]

    def minimum(tilts):
        return mixture_minimum([0.4, 0.6], laws(tilts), np.add([0, 1.3], tilts))

    tilts = np.array([[0.7, 1.2], [1.0, 0.6]])
    assert_minimum(model(tilts), list(map(minimum, tilts)))
    x, y = model(tilts[0]).sample(0, 2000)
    assert (
        min(stats.kstest(y[x == j], law.cdf).pvalue for j, law in enumerate(laws(tilts[0]))) > 0.01
    )

    def cdf(tilt):
        return stats.laplace_asymmetric.cdf(1.5, tilt, tilt)

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda tilt: jc.CustomLaw(skewed_laplace, tilt=tilt).cdf(1.5)))(
            0.7
        )
    assert slope == pytest.approx((cdf(0.7 + 1e-5) - cdf(0.7 - 1e-5)) / 2e-5, abs=1e-7)


def test_a_law_for_each_category():
    laws = [jc.LogGamma(2, -1), jc.CustomLaw(two_humps), jc.Laplace([2, 3], 0.7)]
    model = jc.Mixture([0.2, 0.3, 0.5], laws)
    references = [[stats.loggamma(2, -1), TWO_HUMPS, stats.laplace(loc, 0.7)] for loc in (2, 3)]
    assert_minimum(model, [mixture_minimum([0.2, 0.3, 0.5], own) for own in references])
    x, y = model[1].sample(0, 3000)
    assert (
        min(stats.kstest(y[x == j], law.cdf).pvalue for j, law in enumerate(references[1])) > 0.001
    )
    assert repr(model[0]) == (
        "Mixture(weights=[0.2, 0.3, 0.5], components=[LogGamma(alpha=2, loc=-1, scale=1), "
        "CustomLaw(logpdf='two_humps', loc=0, scale=1), Laplace(loc=2, scale=0.7)])"
    )
    alike = jc.Mixture([0.5, 0.5], [jc.Normal(0, 1), jc.Normal(1, 2)])
    assert repr(alike) == "Mixture(weights=[0.5, 0.5], components=Normal(loc=[0, 1], scale=[1, 2]))"


@pytest.mark.parametrize(("link", "law"), [("cloglog", stats.gumbel_l), ("loglog", stats.gumbel_r)])
def test_the_asymmetric_links(link, law):
    def conditional(y):
        with np.errstate(over="ignore"):
            return np.diff(law.cdf(np.array([-np.inf, -1, 0.5, np.inf])[:, None] - 1.2 * y), axis=0)

    model = jc.OrdinalRegression(jc.Laplace(0.3), -1.2, [-1, 0.5], link)
    margin = stats.laplace(0.3)
    assert_minimum(
        model, gaussian_minimum(lambda y: margin.pdf(y) * conditional(y), margin.cdf, None, [0.3])
    )
    x, y = model.sample(0, 20_000)
    np.testing.assert_allclose(np.bincount(x) / 20_000, conditional(y).mean(axis=1), atol=0.01)


def test_a_copula_cut_into_categories():
    shares = [0.2, 0.5, 0.3]

    def conditional(z, theta):
        v = special.ndtr(z).clip(1e-30)
        up_to = [(1 + v**theta * (u**-theta - 1)) ** (-1 - 1 / theta) for u in (0.2, 0.7)]
        return np.diff([0 * v, *up_to, 0 * v + 1], axis=0)

    def minimum(theta):
        return gaussian_minimum(
            lambda z: stats.norm.pdf(z) * conditional(z, theta), special.ndtr, shares, []
        )

    model = jc.CopulaModel(jc.Copula("clayton", [[1], [6]]), shares)
    assert_minimum(model, [minimum(1), minimum(6)])
    itself = jc.project(model, "gaussian,clayton_0").winners()
    assert itself["kl"].max() < 1e-8 and np.allclose(
        itself["params"].tolist(), [[1], [6]], atol=1e-3
    )
    x, y = model[1].sample(0, 20_000)
    for rows in (y < 0, y > 0):
        found = np.bincount(x[rows], minlength=3) / rows.sum()
        np.testing.assert_allclose(found, conditional(y[rows], 6).mean(axis=1), atol=0.012)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.CustomLaw(lambda z: 0.0 * z), "does not fall fast enough"),
        (lambda: jc.CustomLaw(lambda z, p: -p * jnp.log1p(z * z), p=[1, 0.5]), "at p = 0.5"),
        (lambda: jc.CustomLaw(lambda z: jnp.log(z) - z), "NaN"),
        (lambda: jc.CustomLaw(lambda z: -jnp.log(jnp.abs(z)) - z * z), "unbounded"),
        (lambda: jc.CustomLaw(stats.norm.logpdf), "jax.numpy"),
        (lambda: jc.CustomLaw(two_humps, cdf=jax.nn.sigmoid), "cdf is not the integral"),
        (lambda: jc.Mixture([0.5, 0.5], [jc.Normal()]), "there are 1 components"),
        (lambda: jc.CopulaModel(jc.Copula("frank", 2), [0.5, 0.5, 0]), "be positive"),
    ],
)
def test_what_cannot_be_a_model_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_new_models_in_a_study():
    blocks = [
        {
            "kind": "mixture",
            "component": ["laplace", "log_gamma"],
            "weights": [0.5, 0.5],
            "alpha": 2,
        },
        {
            "kind": "ordinal_regression",
            "link": "loglog",
            "margin": {"law": "logistic"},
            "slope": 1,
            "intercepts": [0],
        },
        {
            "kind": "copula",
            "family": "bb1",
            "params": [{"grid": [1, 2]}, 1.5],
            "shares": [0.4, 0.6],
        },
    ]
    models, parameters = jc.Study(models=blocks).expand()
    assert list(parameters["law"]) == ["laplace,log_gamma", "logistic", "bb1", "bb1"]
    assert "LogGamma(alpha=2" in repr(models[0][0]) and models[1].link == "loglog"
    assert (
        repr(models[2][1])
        == "CopulaModel(family='bb1', params=[2, 1.5], rotation=0, shares=[0.4, 0.6])"
    )
    for block, change, message in [
        (
            blocks[0],
            {"component": ["laplace", "gamma"]},
            r"^models\[0\].component\[1\]: Input should[^\n]*$",
        ),
        (blocks[0], {"component": "gamma"}, r"^models\[0\].component: Input should[^\n]*$"),
        (blocks[2], {"params": [1, {"uniform": [0.5, 2]}]}, "delta of bb1"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.Study(models=[block | change])
