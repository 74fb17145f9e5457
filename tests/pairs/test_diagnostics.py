import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from experiments.paper_models import MODELS
from experiments.seeded import KINDS
from jaxcop.pairs.diagnostics.bootstrap import Resampler

X, Y = MODELS["E4"].sample(jax.random.key(0), 1000)
GAUSSIAN = jc.Copula("gaussian", 0.7)


def test_conditional_cdf_and_quantile():
    low, high = stats.norm.ppf([0.2, 0.7])

    def density(z):
        return stats.norm.pdf(z) * np.diff(stats.norm.cdf([low, high], 0.7 * z, 0.51**0.5))[0] / 0.5

    assert jc.conditional_cdf(GAUSSIAN, 0.2, 0.7, 0.4) == pytest.approx(
        integrate.quad(density, -9, stats.norm.ppf(0.4))[0]
    )
    q = np.array([0, 1e-6, 0.3, 0.999, 1])
    for copula in (jc.Copula("gumbel", 20, 90), jc.EmpiricalBeta.from_mixed(X, Y)):
        np.testing.assert_allclose(
            jc.conditional_cdf(copula, 0.2, 0.7, jc.conditional_quantile(copula, 0.2, 0.7, q)),
            q,
            atol=1e-10,
        )


def test_qq_under_independence_is_the_margin():
    frame = jc.conditional_qq(X, Y, jc.Copula("independence")).to_frame()
    assert list(frame) == ["level", "probability", "observed", "fitted"]
    for level, rows in frame.groupby("level"):
        np.testing.assert_allclose(
            rows["probability"], (np.arange(len(rows)) + 0.5) / (level == X).sum()
        )
        np.testing.assert_array_equal(rows["observed"], np.sort(Y[level == X]))
        np.testing.assert_allclose(
            rows["fitted"], np.quantile(Y, rows["probability"], method="weibull"), atol=1e-9
        )


def test_a_misfit_is_rejected_and_the_empirical_beta_copula_mends_it():
    verdict = jc.adequacy(X, Y, jc.fit(X, Y, "gaussian").best, replicates=99)
    assert verdict.refitted and verdict.p_value == 0.01 and not verdict.adequate
    parametric = verdict.qq.to_frame()
    assert not parametric["observed"].between(parametric["lower"], parametric["upper"]).all()
    beta = jc.conditional_qq(X, Y, jc.EmpiricalBeta.from_mixed(X, Y)).to_frame()
    miss = [(frame["observed"] - frame["fitted"]).abs().mean() for frame in (parametric, beta)]
    assert miss[1] < miss[0] / 3


def test_the_statistic_is_anderson_darling():
    verdict, cuts = (
        jc.adequacy(X, Y, GAUSSIAN, replicates=19),
        np.r_[0, np.cumsum(np.bincount(X))] / 1000,
    )
    t = np.sort(jc.conditional_cdf(GAUSSIAN, cuts[1], cuts[2], (stats.rankdata(Y) / 1001)[X == 1]))
    n = len(t)
    expected = -n - np.mean((2 * np.arange(1, n + 1) - 1) * (np.log(t) + np.log1p(-t[::-1])))
    assert (
        verdict.to_frame()["statistic"][1] == pytest.approx(expected, rel=5e-3)
        and not verdict.refitted
    )
    assert verdict.to_frame().equals(
        jc.adequacy(X[::-1], Y[::-1], GAUSSIAN, replicates=19).to_frame()
    )


@pytest.mark.parametrize("kind", ["mixed", "zeros", "ordinals", "continuous"])
def test_p_values_are_uniform_under_the_null(kind):
    u, v = np.moveaxis(
        jc.Copula("gaussian", np.full((80, 1), 0.8)).sample(jax.random.key(2), 150), -1, 0
    )
    xs = u if kind == "continuous" else np.digitize(u, [0.3, 0.7])
    ys = {"zeros": np.maximum(v, 0.7), "ordinals": np.floor(4 * v)}.get(kind, v)
    fits = jc.fit_many(xs, ys, "gaussian", **KINDS[kind])
    verdicts = [
        jc.adequacy(xs[i], ys[i], fits.copula(i), 19, seed=i, **KINDS[kind]) for i in range(80)
    ]
    p = np.array([verdict.p_value for verdict in verdicts])
    assert all(verdict.refitted for verdict in verdicts)
    assert p.mean() == pytest.approx(0.525, abs=0.1) and (p <= 0.1).mean() < 0.22


@pytest.mark.parametrize("kind", ["zeros", "ordinals", "continuous"])
def test_the_wrong_tail_is_rejected_in_every_kind_of_pair(kind):
    u, v = np.asarray(jc.Copula("clayton", 3).sample(jax.random.key(3), 1000)).T
    x = u if kind == "continuous" else np.floor(4 * u)
    y = {"zeros": np.maximum(v, 0.3), "ordinals": np.floor(4 * v)}.get(kind, v)
    copula = jc.fit(x, y, "gumbel_0", **KINDS[kind]).best
    verdict = jc.adequacy(x, y, copula, 39, **KINDS[kind])
    table = verdict.qq.to_frame()
    assert verdict.p_value == 1 / 40 and verdict.to_frame()["n"].sum() == 1000
    assert not table["observed"].between(table["lower"], table["upper"]).all()


def test_the_qq_table_puts_the_right_share_on_a_tied_value():
    y = np.maximum(Y, np.quantile(Y, 0.6))
    cuts = np.r_[0, np.cumsum(np.bincount(X))] / 1000
    shares = jc.conditional_cdf(GAUSSIAN, cuts[:-1], cuts[1:], np.mean(y == y.min()))
    frame = jc.conditional_qq(X, y, GAUSSIAN).to_frame()
    tied = (frame["fitted"] == y.min()).groupby(frame["level"]).sum()
    np.testing.assert_array_equal(tied, np.round(shares * np.bincount(X)))
    ordinal = jc.conditional_qq(X, np.floor(Y / 4), GAUSSIAN, kinds=("ordinal", "ordinal"))
    assert set(ordinal.to_frame()["fitted"]) <= set(np.floor(Y / 4))


def test_a_two_by_two_table_is_never_rejected_by_rounding():
    options = {"weights": [2000, 300, 500, 1200], "kinds": ("ordinal", "ordinal")}
    pair = [0, 0, 1, 1], [0, 1, 0, 1]
    verdict = jc.adequacy(*pair, jc.fit(*pair, "gaussian", **options).best, 19, **options)
    assert verdict.p_value == 1 and "no power" in repr(verdict)
    wrong_sign = jc.fit(*pair, "gumbel_90", **options).best
    assert not jc.adequacy(*pair, wrong_sign, 19, **options).adequate


@pytest.mark.filterwarnings("ignore:complete separation")
def test_a_perfect_fit_to_a_separated_table_is_not_rejected():
    options = {"weights": [20, 9, 7, 30, 4], "kinds": ("ordinal", "ordinal")}
    pair = [0, 0, 1, 1, 2], [0, 1, 1, 2, 2]
    for copula in (jc.fit(*pair, "gaussian", **options).best, jc.Copula("gaussian", 0.9998)):
        verdict = jc.adequacy(*pair, copula, 39, **options)
        assert verdict.p_value == 1 and "little power" in repr(verdict)
    with pytest.raises(ValueError, match="the weights add up to"):
        jc.adequacy(*pair, GAUSSIAN, weights=[1e11] * 5)


def test_a_continuous_x_is_cut_into_ranges_that_keep_ties_whole():
    x = 1e6 + np.maximum(np.arange(100), 59)
    frame = jc.conditional_qq(x, Y[:100], GAUSSIAN, kinds=("continuous", "continuous")).to_frame()
    assert frame["level"].value_counts(sort=False).to_dict() == {
        "1000059": 60,
        "1000060 to 1000069": 10,
        "1000070 to 1000089": 20,
        "1000090 to 1000099": 10,
    }


def test_a_replicate_that_equals_the_pair_ties_with_it_though_refits_vary(monkeypatch):
    # So few rows make many a replicate this very table.
    x, y = np.repeat([[0, 0, 1, 1, 1], [0, 1, 0, 1, 2]], [3, 1, 1, 1, 2], axis=1)
    copula = jc.fit(x, y, "gaussian").best
    steady = jc.adequacy(x, y, copula, replicates=99).p_value
    refit, rng = Resampler.refit, np.random.default_rng(0)

    def as_on_a_gpu(sampler, positions):
        fits = refit(sampler, positions)
        return fits._replace(params=fits.params + 1e-6 * rng.normal(size=fits.params.shape))

    monkeypatch.setattr(Resampler, "refit", as_on_a_gpu)
    assert [jc.adequacy(x, y, copula, replicates=99).p_value for _ in range(3)] == [steady] * 3
