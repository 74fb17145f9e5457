"""Fit copulas to one pair, or to pseudo-observations, by maximum likelihood."""

from __future__ import annotations

import numpy as np

from jaxcop.api.correlation import Correlation, correlation_of
from jaxcop.api.result import FitResult
from jaxcop.copulas.cells import Cells
from jaxcop.copulas.place import Place
from jaxcop.copulas.registry import Families
from jaxcop.data.columns.advice import warn
from jaxcop.data.columns.ordinal import LevelOptions, Levels, Merge
from jaxcop.data.columns.values import BadPair, Column, index_caution, name_of, numbers
from jaxcop.numerics.types import Floats
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.margin_laws import MarginOption
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import (
    MIXED,
    Kinds,
    Pair,
    Reading,
    Ties,
    UsableRows,
    read_pair,
    scaled_weights,
    usable_rows,
)
from jaxcop.pairs.ranking import (
    IGNORED_TIES,
    SEPARATION,
    checked_comparison,
    checked_margin,
    rank,
)
from jaxcop.pairs.sparse import sparse_cautions
from jaxcop.pairs.spline.estimation import spline_cautions
from jaxcop.pairs.surveyed import LEAST_EFFECT, under_design, with_design_effect
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small

# Beyond these limits, 95% intervals covered under 93% in simulations.
_FEW_OTHER_ROWS = 50
_FEW_EFFECTIVE_ROWS = 200
_UNEVEN = 1.5
_TOO_SMALL = "so the standard errors may be too small."


def _sample_notes(cells: Cells, n: int, interval_rows: int) -> list[str]:
    notes = []
    if cells.separated().item():
        notes.append("The columns are completely separated, so the fits are on a bound.")
    if interval_rows:
        notes.append(
            f"{interval_rows:,} of the {n:,} rows hold a tied value that is taken as an interval."
        )
        others = round(n * (1 - max(cells.x_places.width.max(), cells.y_places.width.max())))
        if others < _FEW_OTHER_ROWS:
            notes.append(f"One value holds all but {others} of the rows, {_TOO_SMALL}")
    if cells.square is not None:
        design_effect = cells.design_effects().item()
        notes.append(
            f"The sampling weights have a design effect of {design_effect:.2f}. "
            "The standard errors and the AIC allow for them; there is no BIC."
        )
        worth = n / design_effect
        if design_effect > _UNEVEN and worth < _FEW_EFFECTIVE_ROWS:
            notes.append(f"The sample is worth only about {worth:.0f} rows, {_TOO_SMALL}")
    return notes


def _design_notes(pair: Pair, charged: Cells) -> list[str]:
    if pair.design is None:
        return []
    note, _ = pair.design.remarks(pair.row_weights)
    effect = charged.design_effects().item()
    size = f"about {effect:.2f}" if effect > 1.001 * LEAST_EFFECT else f"at most {LEAST_EFFECT}"
    return [note, f"In all, the design effect on the dependence is {size}."]


@in_float64
def fit_pair(
    pair: Pair,
    families: Families = "simple",
    criterion: str = "aic",
    margin: MarginOption = "ranks",
    choosing: bool = True,
) -> FitResult:
    """`fit` for a checked pair. Sparse levels are warned of if the user is `choosing` a family."""
    comparison = checked_comparison(families, criterion, pair.is_survey, pair.kinds)
    margin_kind = checked_margin(margin, pair.kinds, pair.ties)
    observation = observe_pair(pair, margin_kind)
    cells = observation.cells
    if faults := observation.y_margins.faults:
        raise BadPair("bad_margin", faults[0].replace("{y}", pair.y.name))

    cautions = []
    if cells.separated().item():
        order = f"no two rows order {pair.x.name} and {pair.y.name} against the trend"
        cautions.append(f"complete separation: {order}, {SEPARATION}")
    if observation.ignored_ties.item():
        cautions.append(f"{pair.y.name} has heavy ties, {IGNORED_TIES}")
    rivals = sum(bool(choice.family.parameters) for choice in comparison.choices)
    if cells.degrees_of_freedom().item() == 1 and rivals > 1:
        cautions.append("a 2 by 2 table cannot tell families apart: one parameter fits it exactly")
    fitted_law = observation.y_margins.only_law
    x, y = Margin.of_pair(pair, fitted_law if isinstance(margin_kind, type) else margin_kind)
    sparse = []
    if choosing:
        sparse = sparse_cautions(x, LevelOptions()) + sparse_cautions(y, LevelOptions("y_"))
    for caution in cautions + sparse:
        warn(caution)

    charged = with_design_effect(pair, cells)
    frame, splines = rank(charged, comparison)
    if pair.design is not None:
        with hasty_if(is_small(rows=len(cells.x), costly=comparison.costly)):
            frame = under_design(frame, pair, charged)
    spline = splines[0] if splines else None
    doubts = [] if spline is None else spline_cautions(spline, pair.n)
    for doubt in doubts:
        warn(doubt)
    interval_rows = observation.interval_rows.item()
    return FitResult(
        frame[comparison.columns],
        criterion=criterion,
        n=pair.n,
        rows=len(pair.weights),
        dropped=pair.dropped,
        interval_rows=interval_rows,
        design_effect=cells.design_effects().item(),
        notes=[
            *pair.notes,
            *pair.cautions,
            *sparse,
            *doubts,
            *_sample_notes(cells, pair.n, interval_rows),
            *_design_notes(pair, charged),
        ],
        margin=fitted_law,
        _names=(pair.x.name, pair.y.name),
        _discrete=tuple(cells.discrete()[0].tolist()),
        _spline=spline,
        _marginals=(x, y),
        _sample=charged,
        _pair=pair,
    )


def fit(
    x: Column,
    y: Column,
    families: Families = "simple",
    weights: Column | None = None,
    criterion: str = "aic",
    *,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
    margin: MarginOption = "ranks",
) -> FitResult:
    """Fit copula families to two columns by maximum likelihood, and rank them.

    The columns are lists, arrays, or pandas or polars series, of one length. Rows with a missing
    value are dropped.

    Args:
        x: The first variable, by default an ordinal one.
        y: The second, by default a continuous one.
        families: Names such as "gumbel" or "bb1_180", "spline", or the groups "simple" and "all",
            which here include independence. Give a list, or join them with commas. The simple
            families are gaussian, student, clayton, gumbel, frank, joe, plackett, bb1, bb6, bb7,
            bb8 and bb10; "all" adds tawn and skew_normal.
        weights: Whole numbers that count repeated rows.
        criterion: "aic" or "bic", which ranks the candidates.
        kinds: "ordinal", "nominal" or "continuous", for x and for y. The levels of a nominal column
            are ordered by their link with the other column, and the criterion is charged for that.
        ties: Which tied values of a continuous variable are intervals. "auto" takes those that at
            least 10 rows and 1% of the rows hold, "interval" all, and "midrank" none. The others
            get their average rank.
        sampling_weights: Survey weights, on any scale.
        strata: The label of each row's stratum in a survey.
        clusters: That of its cluster, at the first stage. The same label in two strata is two clusters.
        levels: The values of an ordinal x, lowest first.
        merge: A map from a level of x to the neighbour that absorbs it.
        y_levels: As `levels`, for an ordinal y.
        y_merge: As `merge`, for an ordinal y.
        margin: That of a continuous y: "ranks", a law to fit (`jc.Normal`, or "normal"), a law with
            its parameters, or a CDF.

    Returns:
        A row for each candidate, which is a family in one rotation, with the best first.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> result = jc.fit(x, y, "gaussian,gumbel")
        >>> result.to_frame()[["family", "rotation", "loglik", "tau"]].round(2)
             family  rotation  loglik   tau
        0    gumbel         0 -619.07  0.64
        1  gaussian         0 -635.88  0.64
        2    gumbel       180 -647.41  0.66
    """
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    pair = read_pair(x, y, reading, weights, sampling_weights, strata, clusters)
    return fit_pair(pair, families, criterion, margin)


def polyserial(
    x: Column,
    y: Column,
    weights: Column | None = None,
    *,
    ties: Ties = "auto",
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
) -> Correlation:
    """Estimate the polyserial correlation of an ordinal column with the normal scores of a continuous one.

    It is `fit` of the Gaussian copula, so it does not change under an increasing transformation of `y`.

    Args:
        x: The ordinal column, of shape (rows,).
        y: The continuous column.
        weights: As in `fit`.
        ties: As in `fit`.
        sampling_weights: As in `fit`.
        strata: As in `fit`.
        clusters: As in `fit`.
        levels: As in `fit`.
        merge: As in `fit`.

    Returns:
        The correlation and its standard error.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> found = jc.polyserial(x, y)
        >>> print(f"{found.rho:.3f} +- {found.se:.3f}")
        0.842 +- 0.015
    """
    reading = Reading(ties=ties, levels=levels, merge=merge)
    pair = read_pair(x, y, reading, weights, sampling_weights, strata, clusters)
    return correlation_of(fit_pair(pair, "gaussian", choosing=False))


def polychoric(
    x: Column,
    y: Column,
    weights: Column | None = None,
    *,
    sampling_weights: Column | None = None,
    strata: Column | None = None,
    clusters: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
) -> Correlation:
    """Estimate the two-step polychoric correlation of two ordinal columns.

    It is `fit` of the Gaussian copula, with the cutpoints at the cumulative shares of the levels.

    Args:
        x: The first column, of shape (rows,).
        y: The second.
        weights: Whole numbers that count repeated rows. For a table of counts, give a row for each of
            its cells, and the counts here.
        sampling_weights: As in `fit`.
        strata: As in `fit`.
        clusters: As in `fit`.
        levels: As in `fit`.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.

    Returns:
        The correlation and its standard error.

    Examples:
        >>> found = jc.polychoric([0, 0, 1, 1], [0, 1, 0, 1], weights=[20, 9, 7, 30])
        >>> print(f"{found.rho:.3f} +- {found.se:.3f}")
        0.716 +- 0.118
    """
    reading = Reading(
        kinds=("ordinal", "ordinal"), levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    pair = read_pair(x, y, reading, weights, sampling_weights, strata, clusters)
    return correlation_of(fit_pair(pair, "gaussian", choosing=False))


@in_float64
def fit_uniforms(
    u: Column,
    v: Column,
    u_lower: Column | None = None,
    v_lower: Column | None = None,
    families: Families = "simple",
    weights: Column | None = None,
    criterion: str = "aic",
    *,
    sampling_weights: Column | None = None,
) -> FitResult:
    """Fit copula families to pseudo-observations, and rank them.

    Use it when you have the margins already. The standard errors take them as known.

    Args:
        u: The first variable on the uniform scale, of shape (rows,).
        v: The second.
        u_lower: For each row, the lower end of an interval that reaches up to u. Where it equals u,
            or is not given, u is a point.
        v_lower: The same for v.
        families: As in `fit`, but without "spline".
        weights: As in `fit`.
        criterion: As in `fit`.
        sampling_weights: As in `fit`.

    Returns:
        The candidates, best first. The result has no margins, so it cannot predict or be tested.

    Examples:
        >>> u, v = jc.Copula("gumbel", 2).sample(0, 300).T
        >>> jc.fit_uniforms(u, v, families="gumbel").best.params.round(2)
        array([1.91])
    """
    comparison = checked_comparison(
        families, criterion, sampling_weights is not None, ("continuous", "continuous")
    )
    columns = {"u": u, "v": v, "u_lower": u_lower, "v_lower": v_lower, "weights": weights}
    caution = index_caution(columns | {"sampling_weights": sampling_weights})
    if caution:
        warn(caution)
    named = []
    for name, upper, lower in (("u", u, u_lower), ("v", v, v_lower)):
        uppers = numbers(upper, name)
        lowers = uppers if lower is None else numbers(lower, f"{name}_lower")
        if len(lowers) == len(uppers):
            _check_places(name, lowers, uppers)
        named += [(name if lower is None else f"{name}_lower", lowers), (name, uppers)]
    rows = usable_rows(named, weights, sampling_weights)
    u_lower, u_upper, v_lower, v_upper = (column[rows.kept] for _, column in named)
    cells = _cells_of({"u": (u_lower, u_upper), "v": (v_lower, v_upper)}, rows)
    frame, _ = rank(cells, comparison)
    n = int(rows.weights.sum())
    return FitResult(
        frame[comparison.columns],
        criterion=criterion,
        n=n,
        rows=len(rows.weights),
        dropped=rows.dropped,
        interval_rows=int(rows.weights @ ((u_lower < u_upper) | (v_lower < v_upper))),
        design_effect=cells.design_effects().item(),
        notes=([caution] if caution else []) + _sample_notes(cells, n, 0),
        margin=None,
        _names=(name_of(u, "u"), name_of(v, "v")),
        _discrete=tuple(cells.discrete()[0].tolist()),
        _spline=None,
        _marginals=None,
        _sample=cells,
        _pair=None,
    )


def _check_places(name: str, lower: Floats, upper: Floats) -> None:
    faults = {
        f"{name} must lie between 0 and 1": (upper < 0) | (upper > 1),
        f"{name}_lower must lie between 0 and {name}": (lower < 0) | (lower > upper),
        f"{name} must lie strictly between 0 and 1 where it is a point": (lower == upper)
        & ((upper == 0) | (upper == 1)),
    }
    for rule, wrong in faults.items():
        if wrong.any():
            i = wrong.argmax()
            found = f"{upper[i]:g}" if lower[i] == upper[i] else f"{lower[i]:g} to {upper[i]:g}"
            raise BadPair("bad_uniforms", f"{rule}, but position {i} has {found}")


def _cells_of(ends: dict[str, tuple[Floats, Floats]], rows: UsableRows) -> Cells:
    for name, (lower, upper) in ends.items():
        if not (np.ptp(lower) or np.ptp(upper)):
            raise BadPair("constant_uniforms", f"{name} is constant: every value is {upper[0]:g}")
    weight = scaled_weights(rows.weights, rows.sampling_weights, np.array([len(rows.weights)]))
    square = None if rows.sampling_weights is None else weight**2 / rows.weights
    return Cells.of_places([(Place(*ends["u"]), Place(*ends["v"]))], weight, square)
