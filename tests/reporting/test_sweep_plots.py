"""The pictures of a sweep, from tables that are made by hand."""

import itertools
import os
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from matplotlib.text import Text

import jaxcop as jc
from jaxcop.reporting import files, sweep_report
from jaxcop.results import verdicts
from jaxcop.studies.summary import summarise

GOOD, POOR = 0.001, 0.015  # Their median is borderline.
FINISHED = Path(__file__).parents[1] / "released" / "b2411c1" / "finished"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def block(number, kl, family="joe", **settings):
    """The winners at every combination of the settings, of which a and b have defaults."""
    grids = {
        name: np.atleast_1d(values)
        for name, values in ({"a": [0, 1], "b": [0, 1]} | settings).items()
    }
    rows = pd.DataFrame(itertools.product(*grids.values()), columns=list(grids))
    rows = rows.assign(block=number, kl=kl, family=family, rotation=0, status="stalled")
    return rows.assign(verdict=verdicts(rows["kl"].to_numpy()))


def links():
    return pd.concat([block(0, GOOD, link="logit"), block(1, POOR, "bb1", link="cloglog")])


def kl_panels(ax):
    return [own for own in ax.figure.axes if own.get_title().startswith("Minimum KL")]


def cells(ax):
    return ax.collections[0].get_array()


def crosses(ax):
    marks = [own for own in ax.collections[1:] if isinstance(own, PathCollection)]
    return [point for own in marks for point in own.get_offsets().tolist()]


def words(ax):
    return " ".join(text.get_text() for text in ax.texts).replace("\n", " ")


def test_each_block_has_its_panels_on_one_scale():
    by_kl, by_family = jc.plot_map(links(), "a", "b")
    logit, cloglog = kl_panels(by_kl)
    assert logit is by_kl and by_family.get_legend_handles_labels()[1] == ["joe"]
    assert (cells(logit) == GOOD).all() and (cells(cloglog) == POOR).all()
    assert (words(logit), words(cloglog)) == ("block 0: logit", "block 1: cloglog")
    assert (logit.get_title(), cloglog.get_title()) == ("Minimum KL: good", "Minimum KL: poor")
    assert logit.collections[0].get_clim() == cloglog.collections[0].get_clim()
    families = [ax for ax in by_kl.figure.axes if ax.get_title() == "Closest family"]
    assert len({tuple(ax.collections[0].get_facecolor()[0]) for ax in families}) == 2


def test_blocks_are_named_by_what_sets_them_apart_even_if_their_numbers_agree():
    joined = pd.concat([block(0, GOOD, law="normal", c=1.5), block(0, POOR, law="laplace", c=2.0)])
    names = [words(ax) for ax in kl_panels(jc.plot_map(joined, "a", "b")[0])]
    assert names == ["block 0: laplace, c = 2", "block 0: normal, c = 1.5"]


def test_given_axes_show_the_worst_block_and_mark_where_the_others_differ():
    figure, given = plt.subplots(1, 3)
    assert jc.plot_map(links(), "a", "b", given) == list(given[:2])
    assert (cells(given[0]) == POOR).all() and len(crosses(given[0])) == 4
    assert "2 blocks together" in words(given[0]) and "differ in verdict" in words(given[0])
    assert "others win too at 4 of 4 points" in words(given[1]) and not given[2].has_data()
    with pytest.raises(ValueError, match="2 axes are needed, but 1"):
        jc.plot_map(links(), "a", "b", figure.axes[2])


@pytest.mark.parametrize(("odd", "shown"), [(POOR, POOR), (np.nan, GOOD)])
def test_one_model_in_three_is_not_hidden_by_the_others(odd, shown):
    winners = block(0, [GOOD] * 11 + [odd], c=[1, 2, 3])
    by_kl, _ = jc.plot_map(winners, "a", "b")
    assert cells(by_kl)[1, 1] == shown and crosses(by_kl) == [[1, 1]]
    assert "largest over c" in words(by_kl) and by_kl.get_title() != "Minimum KL: good"


def test_a_good_dot_does_not_cover_a_poor_one():
    winners = block(0, [POOR, GOOD, POOR, GOOD], a=[0.3, 0.1 + 0.2, 1, 1.0001], b=0)
    by_kl, _ = jc.plot_map(winners, "a", "b")
    assert cells(by_kl).tolist() == [GOOD, POOR, POOR] and crosses(by_kl) == [[0.3, 0]]


def test_many_blocks_share_a_row_and_say_so():
    winners = pd.concat([block(number, GOOD if number < 44 else POOR) for number in range(45)])
    by_kl, _ = jc.plot_map(winners, "a", "b")
    assert kl_panels(by_kl) == [by_kl] and "45 blocks together" in words(by_kl)
    assert (cells(by_kl) == POOR).all() and len(crosses(by_kl)) == 4
    bars = jc.plot_sweep(winners.replace("good", "borderline"))[0].figure.axes[2]
    assert bars.get_yticklabels()[-1].get_text() == "block 44" and "40 of 45" in words(bars)


def test_a_block_without_the_parameters_is_named():
    winners = pd.concat([block(0, GOOD), block(1, POOR).drop(columns="b")])
    by_kl, _ = jc.plot_map(winners, "a", "b")
    assert (cells(by_kl) == GOOD).all() and "for lack of a or b: block 1" in words(by_kl)


def test_a_map_over_a_label_compares_the_blocks():
    by_kl, _ = jc.plot_map(links(), "link", "a")
    assert [tick.get_text() for tick in by_kl.get_xticklabels()] == ["cloglog", "logit"]
    assert cells(by_kl).tolist() == [[POOR, GOOD]] * 2 and len(by_kl.collections) == 1


@pytest.mark.parametrize(
    "values", [[1, 2, 4], [0.01, 0.1, 1, 10], [-8, -4, -2, -1], [2**-50, 2**-48, 2**-46]]
)
def test_a_geometric_grid_has_cells_of_one_width(values):
    by_kl, by_family = jc.plot_map(block(0, GOOD, a=values), "a", "b")
    by_kl.figure.canvas.draw()
    edges = by_kl.transData.transform(by_kl.collections[0].get_coordinates()[0])[:, 0]
    np.testing.assert_allclose(np.diff(edges), by_kl.bbox.width / len(values))
    assert by_kl.get_xticks().tolist() == values and by_kl.get_yscale() == "linear"
    assert by_family.get_xscale() == by_kl.get_xscale() != "linear"


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([1, 2, 5, 10], "log"),
        (np.exp(np.random.default_rng(0).uniform(-2, 2, 100)), "log"),
        (np.random.default_rng(0).uniform(0.1, 2, 100), "linear"),
        ([1, 2, 3], "linear"),
        ([1, 100], "linear"),
        ([0, 1, 10, 100], "linear"),
        ([-1, 1, 10, 100], "linear"),
    ],
)
def test_only_geometric_values_get_a_logarithmic_axis(values, scale):
    assert jc.plot_map(block(0, GOOD, b=values), "a", "b")[0].get_yscale() == scale


@pytest.mark.parametrize(
    ("values", "ticks"),
    [(np.geomspace(0.15, 6, 20), [0.2, 0.5, 1, 2, 5]), ([3], [3])],
)
def test_ticks_are_round(values, ticks):
    assert jc.plot_map(block(0, GOOD, a=values), "a", "b")[0].get_xticks().tolist() == ticks


def test_an_overview_of_failed_fits_says_so():
    wins, _ = jc.plot_sweep(block(0, np.nan))
    assert "unknown" in wins.get_legend_handles_labels()[1]


def test_names_stay_text():
    name = r"$\broken$"
    winners = links().rename(columns={"a": name}).replace("logit", name)
    for axes in (jc.plot_map(winners, name, "b"), jc.plot_sweep(winners)):
        axes[0].figure.canvas.draw()
        texts = [text.get_text() for text in axes[0].figure.findobj(Text)]
        assert r"block 0: \$\broken\$" in texts


def test_the_overview_has_the_verdicts_of_each_block(tmp_path):
    wins, _ = jc.plot_sweep(pd.concat([links(), block(2, np.nan, link="probit")]))
    wins.figure.savefig(tmp_path / "overview.png")
    bars = wins.figure.axes[2]
    names = [tick.get_text() for tick in bars.get_yticklabels()]
    assert names == ["block 2: probit", "block 1: cloglog", "block 0: logit"]
    widths = {own.get_label(): own.datavalues.tolist() for own in bars.containers}
    assert widths == {
        "good": [0, 0, 100],
        "borderline": [0, 0, 0],
        "poor": [0, 100, 0],
        "unknown": [100, 0, 0],
    }
    assert sum(own.datavalues.sum() for own in wins.containers) == pytest.approx(100)
    figure, given = plt.subplots(1, 2)
    assert jc.plot_sweep(links(), given) == figure.axes and "2 blocks together" in words(given[0])


def test_the_report_maps_each_block_that_it_can_and_names_the_rest(tmp_path):
    other = block(2, POOR).rename(columns={"a": "c", "b": "d"})
    lone = block(3, POOR, a=0, b=0).drop(columns="b")
    winners = pd.concat([links(), other, lone], ignore_index=True)
    sweep = SimpleNamespace(
        winners=lambda most: winners,
        _worst=lambda count: winners[:0],
        study=SimpleNamespace(
            parameter_names=lambda: list("abcd"), models=range(4), count=len(winners)
        ),
    )
    for name in ("map_3.png", "worst_1.png", "map_of_mine.png"):
        (tmp_path / name).touch()
    written = sweep_report.write_sweep_report(tmp_path, sweep, "", None)
    assert set(os.listdir(tmp_path)) == {*written, "map_of_mine.png"}
    assert written == ["report.html", "summary.png", "map.png", "map_2.png"]
    page = (tmp_path / "report.html").read_text()
    assert "Over a and b" in page and "Over c and d" in page and "On no map here: block 3." in page
    assert (
        plt.imread(tmp_path / "map.png").shape[0] == 2 * plt.imread(tmp_path / "map_2.png").shape[0]
    )
    with pytest.raises(ValueError, match="two parameters of the same models"):
        sweep_report.write_sweep_report(tmp_path, sweep, "", ("a", "c"))


def test_a_sample_keeps_a_small_block_whole():
    sweep = jc.Sweep(FINISHED)
    sizes = sweep.winners()["block"].value_counts()
    sampled = sweep._winners_by_block(sizes.min())["block"].value_counts()
    assert sampled[sizes.idxmin()] == sizes.min() and sampled.sum() < sizes.sum()


def test_the_worst_models_are_not_those_of_a_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_report, "_MOST_PLOTTED", 3)
    for module in (sweep_report, files):
        monkeypatch.setattr(module, "save_figure", lambda axes, path: "")
    monkeypatch.setattr(sweep_report, "plot_model", lambda model, copula: None)
    sweep = jc.Sweep(FINISHED)
    sweep_report.write_sweep_report(tmp_path, sweep, "", None)
    listed = re.findall(r"<h3>Model (\d+)", (tmp_path / "report.html").read_text())
    assert list(map(int, listed)) == sweep.winners().nlargest(3, "kl")["model"].tolist()


def test_a_printed_sweep_has_a_line_for_each_block():
    printed = repr(jc.Sweep(FINISHED))
    assert "block 0 (mixture): 8 poor;" in printed
    assert "block 1 (ordinal_regression): 4 good;" in printed


def test_a_poor_block_is_printed_however_many_are_borderline():
    regression = {"kind": "ordinal_regression", "link": "logit", "slope": -1, "intercepts": [0]}
    study = jc.Study(models=[regression | {"margin": {"law": "normal"}}] * 30)
    rows = pd.concat([block(number, 0.005 if number < 29 else POOR) for number in range(30)])
    text = summarise([rows.assign(model=range(120))], 120, study.models)
    assert "block 29: 4 poor; joe is closest to 4" in text and "the worst 20 of 30" in text
