"""Maps of a sweep over two parameters, with a row of panels for each block of its study."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxcop.numerics.types import Floats
from jaxcop.reporting.style import (
    LIGHT_GREY,
    MARKERS,
    AxesLike,
    distinct_colours,
    footnote,
    literal,
    panels,
    subtitle,
    tidy,
)
from jaxcop.reporting.winners import (
    LEAST_KL,
    BlockRows,
    blocks_of,
    blocks_with,
    first_few,
    settings,
)
from jaxcop.results import ALL_VERDICTS, GOOD, POOR, verdicts
from jaxcop.studies.summary import LABELS, candidate_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection
    from matplotlib.colors import Normalize

_LEAST_TICKS = 4
_MOST_TICKS = 8
# Sums of steps that should be equal, such as 0.1 + 0.2 and 0.3, agree to this many digits.
_DIGITS = 12
# More blocks than this share one row of panels.
MOST_BLOCKS = 12
_PANEL = (5.6, 4.4)
# A map names each winner that holds this share of its points, or a cell of a grid. The rest are "other".
_VISIBLE_SHARE = 0.003
_MOST_CELLS_VISIBLE = 2500
_LEGEND_ROWS = 20


def positions(values: pd.Series) -> Floats:
    """Where each value lies on its axis. Texts stand at 0, 1, ... in the order of the alphabet."""
    if pd.api.types.is_numeric_dtype(values):
        mantissas, exponents = np.frexp(values.to_numpy(float))
        return np.ldexp(mantissas.round(_DIGITS), exponents)
    return pd.factorize(values, sort=True)[0].astype(float)


def _scale_axis(ax: "Axes", side: Literal["x", "y"], values: pd.Series) -> None:
    """Give one axis of a panel the scale and the ticks that suit these values."""
    axis, set_scale = (ax.xaxis, ax.set_xscale) if side == "x" else (ax.yaxis, ax.set_yscale)
    distinct = np.unique(positions(values))
    if not pd.api.types.is_numeric_dtype(values):
        axis.set_ticks(distinct, [literal(text) for text in pd.factorize(values, sort=True)[1]])
    elif len(distinct) < 3:
        axis.set_ticks(distinct)
    elif _is_geometric(distinct):
        if distinct[0] > 0:
            set_scale("log")
        else:
            # Slopes are often negative. The linear part of this scale ends short of every cell.
            set_scale("symlog", linthresh=distinct[-1] ** 2 / -distinct[0])
        ticks = _geometric_ticks(distinct)
        axis.set_ticks(ticks, [f"{tick:.4g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
        axis.set_ticks([], minor=True)


def _cell_edges(axis: "Axis", centres: Floats) -> Floats:
    """The edges of cells that meet halfway between increasing centres, on the scale of the axis."""
    scale = axis.get_transform()
    scaled = scale.transform(centres)
    middles = (scaled[:-1] + scaled[1:]) / 2
    edges = np.r_[2 * scaled[0] - middles[0], middles, 2 * scaled[-1] - middles[-1]]
    return scale.inverted().transform(edges)


def _is_geometric(distinct: Floats) -> bool:
    """Whether increasing values are spread far more evenly in their logarithms, as 1, 2, 5, 10 are."""
    if distinct[0] * distinct[-1] <= 0:
        return False
    # The allowance keeps rounding from deciding for values that are even on both scales.
    return _unevenness(np.log(np.abs(distinct))) + 1e-6 < _unevenness(distinct) / 2


def _unevenness(ordered: Floats) -> float:
    """How far a value lies from its place in an even grid, at most, as a share of the range."""
    shares = (ordered - ordered[0]) / (ordered[-1] - ordered[0])
    return float(np.abs(shares - np.linspace(0, 1, len(ordered))).max())


def _geometric_ticks(distinct: Floats) -> Floats:
    """The values themselves if they are few, and else the roundest numbers among them."""
    if len(distinct) <= _MOST_TICKS:
        return distinct
    least, most = np.sort(np.abs(distinct[[0, -1]]))
    decades = 10 ** np.arange(np.floor(np.log10(least)), np.log10(most) + 1)
    for multiples in ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
        ticks = np.outer(decades, multiples).ravel()
        ticks = ticks[(ticks >= least) & (ticks <= most)]
        if len(ticks) >= _LEAST_TICKS:
            return np.sign(distinct[0]) * ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
    return distinct[:: math.ceil(len(distinct) / _LEAST_TICKS)]


class _Map(NamedTuple):
    """What one row of panels shows."""

    name: str  # of its block, or empty
    # The columns are x, y, models, kl, verdicts_differ, candidate and candidates_differ.
    points: pd.DataFrame
    verdicts: list[str]  # that occur among its models
    others: list[str]  # the settings that vary too
    continuous: bool  # whether there are models between its points, as there are not between links

    @property
    def is_grid(self) -> bool:
        across, up = self.points[["x", "y"]].nunique()
        return bool(across > 1 and up > 1 and len(self.points) == across * up)

    @property
    def marker_area(self) -> float:
        return float(np.clip(16000 / len(self.points), 2, 120))


def plot_map(winners: pd.DataFrame, x: str, y: str, axes: "AxesLike | None" = None) -> "list[Axes]":
    """Map the minimum KL and the closest family over two parameters of a sweep.

    Each block of the study gets a row of two panels, on one scale of colours. Models at the same
    point show their largest KL and their most frequent winner, and a cross marks where their
    verdicts differ. Geometric values get a logarithmic axis.

    Args:
        winners: The table from `winners()` of a sweep.
        x: The column to lay across, such as "loc_1".
        y: The column to lay upwards.
        axes: Two panels to draw on, which all the blocks then share, as over 12 blocks do. By
            default a new figure is made.

    Returns:
        The two axes of the first row. Their `figure` holds any others.

    Examples:
        >>> loc = [0, {"grid": [1, 2]}, {"grid": [3, 4]}]
        >>> block = {"kind": "mixture", "weights": [0.3, 0.3, 0.4], "loc": loc}
        >>> finished = jc.sweep(jc.Study(families="gaussian", models=[block]), "grid")
        >>> axes = jc.plot_map(finished.winners(), "loc_1", "loc_2")
    """
    for name in (x, y):
        if name not in winners:
            raise ValueError(
                f"there is no parameter {name!r}; the columns are {', '.join(winners.columns)}"
            )
    blocks = blocks_of(winners)
    shown = blocks_with(blocks, x, y)
    absent = [block.short_name for block in blocks if not block.has(x, y)]
    # A map over a label, such as the link, is itself the comparison of the blocks.
    over_labels = x in LABELS or y in LABELS
    if len(shown) > 1 and (axes is not None or len(shown) > MOST_BLOCKS or over_labels):
        together = f"{len(shown)} blocks together"
        shown = [BlockRows(together, together, winners)]
    all_axes = draw_maps(shown, x, y, axes)
    if absent:
        note = f"Not shown, for lack of {x} or {y}: {first_few(absent)}"
        footnote(all_axes[-2], note)
    return all_axes[:2]


def draw_maps(
    blocks: list[BlockRows], x: str, y: str, axes: "AxesLike | None" = None
) -> "list[Axes]":
    """Draw a row of two panels for each of the blocks, which have x and y. Return them all."""
    from matplotlib.colors import LogNorm

    maps = [_map_of(block, x, y) for block in blocks]
    # The rows share their colours, and the scale reaches past both thresholds to show their marks.
    kl = pd.concat([own.points["kl"] for own in maps])
    scale = LogNorm(np.fmin(kl.min(), GOOD / 1.5), np.fmax(kl.max(), POOR * 1.5))
    marks = _marks(maps)
    all_axes = panels(2 * len(maps), axes, _PANEL, most_across=2)
    rows = zip(blocks, maps, all_axes[::2], all_axes[1::2], strict=True)
    for block, own, kl_ax, family_ax in rows:
        placed = block.rows.dropna(subset=[x, y])
        for ax in (kl_ax, family_ax):
            _scale_axis(ax, "x", placed[x])
            _scale_axis(ax, "y", placed[y])
            tidy(ax, xlabel=literal(x), ylabel=literal(y))
        _draw_kl(kl_ax, own, scale)
        _draw_winners(family_ax, own, marks)
    return all_axes


def _map_of(block: BlockRows, x: str, y: str) -> _Map:
    """Gather the models of each point.

    The largest KL stands for them, so a point that looks good is good in every model. A median of
    good and poor models could be borderline, which none of them is.
    """
    rows = block.rows.dropna(subset=[x, y])
    models = pd.DataFrame(
        {
            "x": positions(rows[x]),
            "y": positions(rows[y]),
            "kl": rows["kl"].clip(lower=LEAST_KL).to_numpy(),
            "verdict": verdicts(rows["kl"].to_numpy()),
            "candidate": candidate_names(rows).to_numpy(),
        }
    )
    at_point = models.groupby(["x", "y"])
    points = pd.DataFrame(
        {
            "models": at_point.size(),
            "kl": at_point["kl"].max(),
            "verdicts_differ": at_point["verdict"].nunique() > 1,
            "candidates_differ": at_point["candidate"].nunique() > 1,
        }
    )
    by_frequency = models.value_counts(["x", "y", "candidate"]).reset_index()
    most_frequent = by_frequency.drop_duplicates(["x", "y"]).drop(columns="count")
    occurring = set(models["verdict"])
    return _Map(
        name=block.name,
        points=most_frequent.join(points, on=["x", "y"]),
        verdicts=[verdict for verdict in ALL_VERDICTS if verdict in occurring],
        others=[name for name in settings(rows) if name not in (x, y) and rows[name].nunique() > 1],
        continuous=all(is_numeric_dtype(rows[name]) and name not in LABELS for name in (x, y)),
    )


def _pooling_notes(own: _Map, summary: str) -> list[str]:
    """Name the block, and say what else varies. `summary` is what a point shows of its models."""
    notes = [own.name] if own.name else []
    if (own.points["models"] > 1).any():
        notes.append(f"{summary} over {first_few(own.others) or 'the models at each point'}")
    elif own.others:
        notes.append(f"the models also differ in {first_few(own.others)}")
    return notes


def _draw_kl(ax: "Axes", own: _Map, scale: "Normalize") -> None:
    """Colour the points by KL: as cells with contours if they fill a grid, and else as dots."""
    coloured: Collection
    if own.is_grid:
        coloured = _draw_cells(ax, own, scale)
    else:
        # Where dots overlap, a good one must not cover a poor one.
        dots = own.points.sort_values("kl")
        coloured = ax.scatter(
            dots["x"], dots["y"], c=dots["kl"], s=own.marker_area, norm=scale, linewidths=0
        )
    bar = ax.figure.colorbar(coloured, ax=ax, label=f"minimum KL (marks at {GOOD} and {POOR})")
    for threshold, style in ((GOOD, "-"), (POOR, "--")):
        bar.ax.axhline(threshold, color="white", linestyle=style)

    notes = _pooling_notes(own, "largest")
    if own.points["verdicts_differ"].any():
        _cross(ax, own.points[own.points["verdicts_differ"]], own.marker_area / 3)
        notes.append("a cross marks a point whose models differ in verdict")
    # A panel with one verdict has no contour to tell it by.
    ax.set_title(f"Minimum KL: {', '.join(own.verdicts)}")
    subtitle(ax, notes)


def _draw_cells(ax: "Axes", own: _Map, scale: "Normalize") -> "Collection":
    from matplotlib.patheffects import withStroke

    grid = own.points.pivot(index="y", columns="x", values="kl")
    across = _cell_edges(ax.xaxis, grid.columns.to_numpy())
    up = _cell_edges(ax.yaxis, grid.index.to_numpy())
    cells = ax.pcolormesh(across, up, grid, norm=scale)
    if own.continuous:
        # Near a perfect fit KL grows like a square, so its root is what interpolates well.
        roots = np.sqrt([GOOD, POOR])
        lines = ax.contour(
            grid.columns, grid.index, np.sqrt(grid), roots, colors="white", linestyles=["-", "--"]
        )
        # White alone is lost on the yellow end of the scale.
        lines.set_path_effects([withStroke(linewidth=2.8, foreground="black")])
    return cells


def _cross(ax: "Axes", points: pd.DataFrame, area: float) -> None:
    """White with a black edge shows on every colour."""
    ax.scatter(
        points["x"], points["y"], area, "white", marker="X", edgecolors="black", linewidths=0.5
    )


def _marks(maps: list[_Map]) -> dict[str, tuple[str, str]]:
    """A colour and a shape for each candidate that wins a visible region, the same in every row."""
    visible: list[str] = []
    for own in maps:
        counts = own.points["candidate"].value_counts()
        each_is_visible = own.is_grid and len(own.points) <= _MOST_CELLS_VISIBLE
        visible.extend(counts.index[each_is_visible | (counts >= _VISIBLE_SHARE * len(own.points))])
    names = list(dict.fromkeys(visible))
    colours = distinct_colours(len(names))
    return {name: (colours[rank], MARKERS[rank % len(MARKERS)]) for rank, name in enumerate(names)}


def _draw_winners(ax: "Axes", own: _Map, marks: dict[str, tuple[str, str]]) -> None:
    """Mark each point by its winner."""
    points = own.points
    names = points["candidate"].where(points["candidate"].isin(marks), "other")
    for name, (colour, marker) in (marks | {"other": (LIGHT_GREY, ".")}).items():
        won = points[names == name]
        if not won.empty:
            ax.scatter(
                won["x"], won["y"], own.marker_area, color=colour, marker=marker, lw=0, label=name
            )
    # The markers of the legend keep one size, however small those on the map are.
    legend_scale = (36 / own.marker_area) ** 0.5
    ax.legend(
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        markerscale=legend_scale,
        ncols=1 + names.nunique() // _LEGEND_ROWS,
        fontsize="small",
    )
    notes = _pooling_notes(own, "most frequent")
    if contested := points["candidates_differ"].sum():
        notes.append(f"others win too at {contested:,} of {len(points):,} points")
    ax.set_title("Closest family")
    subtitle(ax, notes)
