import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc


def test_pair_plots_show_the_data_and_keep_names_as_text():
    levels = ["$x_1$", r"$\broken$", "lone"]
    codes = np.r_[np.arange(60) % 2, 2]
    x = pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True), name="cost in $")
    y = pd.Series(codes + np.random.default_rng(0).normal(size=61), name="pay")
    copula = jc.fit(x, y, "gaussian").best
    table = jc.adequacy(x, y, copula, 19).qq
    figure, given = plt.subplots(1, 4)
    assert (
        jc.plot_qq(table, axes=given) == list(given[:3])
        and jc.plot_normal_scores(x, y, copula, ax=given[3]) is given[3]
    )
    figure.canvas.draw()
    assert given[0].get_title().startswith(r"cost in \$ = \$x_1\$")
    np.testing.assert_array_equal(
        given[1].collections[1].get_offsets(), table.to_frame()[["fitted", "observed"]][30:60]
    )
    plain = jc.plot_normal_scores(x, y, ax=plt.subplots()[1])
    np.testing.assert_array_equal(
        plain.collections[0].get_offsets(), np.transpose(jc.latent_scores(x, y))
    )
    with pytest.raises(ValueError, match="3 axes are needed"):
        jc.plot_qq(table, axes=given[:2])
    plt.close("all")


@pytest.mark.parametrize("family", ["gaussian", "spline"])
@pytest.mark.parametrize(
    "kinds", [("ordinal", "continuous"), ("continuous", "ordinal"), ("ordinal", "ordinal")]
)
def test_the_filled_scores_are_a_sample_of_a_true_copula(family, kinds):
    u, v = np.asarray(jc.Copula("gaussian", 0.7).sample(0, 2000)).T
    copula = jc.fit(np.digitize(u, [0.3, 0.7]), v, family).best
    sample = np.asarray(copula.sample(1, 2000)).T
    x, y = (
        np.digitize(own, [0.3, 0.7]) if kind == "ordinal" else own
        for own, kind in zip(sample, kinds, strict=True)
    )
    ax = jc.plot_normal_scores(x, y, copula, kinds=kinds)
    filled = stats.norm.cdf(np.array(ax.collections[0].get_offsets())).T
    plt.close(ax.figure)
    for uniform in (*filled, copula.hfunc1(*filled), copula.hfunc2(*filled)):
        assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_a_map_on_a_grid_holds_the_minima():
    winners = pd.DataFrame(
        {
            "a": [0, 0, 1, 1],
            "b": [0, 1, 0, 1],
            "kl": [1e-3, 2e-3, 5e-3, 0.1],
            "family": "joe",
            "rotation": [0, 0, 0, 180],
        }
    )
    by_kl, by_family = jc.plot_map(winners, "a", "b")
    np.testing.assert_array_equal(by_kl.collections[0].get_array(), [[1e-3, 5e-3], [2e-3, 0.1]])
    assert by_family.get_legend_handles_labels()[1] == ["joe", "joe_180"]
    plt.close(by_kl.figure)
