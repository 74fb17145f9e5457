"""Fit copulas to one pair by maximum likelihood."""

import jax

from jaxcop.engine.sizes import sizes_for
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.fitting.columns.advice import warn
from jaxcop.fitting.columns.ordinal import Levels, Merge
from jaxcop.fitting.columns.values import BadPair, Column
from jaxcop.fitting.likelihood import COLUMNS, fit_observed
from jaxcop.fitting.margins import MarginKind, MarginOption, check_margin
from jaxcop.fitting.observing import observe_pair
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.fitting.reading import MIXED, Kinds, Reading, Ties
from jaxcop.fitting.results import NO_WEIGHTED_BIC, Correlation, FitResult
from jaxcop.runtime.devices import in_float64

SEPARATION = (
    "so the likelihood rises toward perfect dependence. "
    "The fits are at_bound, with no standard errors."
)
IGNORED_TIES = (
    "which a margin other than ranks must take as points, so the fit may be biased. "
    "With ranks they are intervals."
)


def checked_choices(families: Families, criterion: str, weighted: bool) -> list[Choice]:
    """The candidates of a fit, once its criterion is known to suit it."""
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    if criterion == "bic" and weighted:
        raise ValueError(NO_WEIGHTED_BIC)
    return parse_families(families, with_independence=True)


def checked_margin(margin: MarginOption, reading: Reading) -> MarginKind:
    kind = check_margin(margin)
    if kind is not None and reading.kinds[1] == "ordinal":
        raise ValueError("margin is for a continuous y, but y is ordinal")
    if kind is not None and reading.ties == "interval":
        raise ValueError("ties='interval' needs margin='ranks': a law gives a value no width")
    return kind


@in_float64
def fit_pair(
    pair: Pair,
    families: Families = "simple",
    criterion: str = "aic",
    margin: MarginOption = "ranks",
) -> FitResult:
    """`fit` for a pair that has been read and checked."""
    choices = checked_choices(families, criterion, pair.sampling_weights is not None)
    observation = observe_pair(pair, checked_margin(margin, pair.reading))
    observed = observation.observed
    if faults := observation.y_margins.faults:
        raise BadPair("bad_margin", faults[0].replace("{y}", pair.y_name))

    cautions = []
    if observed.separated().item():
        order = f"no two rows order {pair.x_name} and {pair.y_name} against the trend"
        cautions.append(f"complete separation: {order}, {SEPARATION}")
    if observation.ignored_ties.item():
        cautions.append(f"{pair.y_name} has heavy ties, {IGNORED_TIES}")
    rivals = sum(bool(choice.family.parameters) for choice in choices)
    if observed.degrees_of_freedom().item() == 1 and rivals > 1:
        cautions.append("a 2 by 2 table cannot tell families apart: one parameter fits it exactly")
    for caution in cautions:
        warn(caution)

    return FitResult(
        fit_observed(observed, choices, criterion, sizes_for(1))[COLUMNS],
        criterion=criterion,
        n=pair.n,
        rows=len(pair.y),
        dropped=pair.dropped,
        interval_rows=observation.interval_rows.item(),
        levels=list(pair.levels),
        y_levels=list(pair.y_levels),
        margin=jax.tree.map(lambda leaf: leaf.reshape(()), observation.y_margins.laws),
        _names=(pair.x_name, pair.y_name),
        _observed=observed,
        _column_notes=[*pair.notes, *pair.cautions],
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
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
    margin: MarginOption = "ranks",
) -> FitResult:
    """Fit each candidate to the columns `x` and `y`, and rank them.

    Args:
        x: The first variable, by default an ordinal one.
        y: The second, by default a continuous one.
        families: Names, or "simple" or "all". Here those two include independence.
        weights: Whole numbers that count repeated rows.
        criterion: "aic" or "bic", which ranks the candidates.
        kinds: "ordinal" or "continuous", for x and for y.
        ties: Which tied values of a continuous variable are intervals. "auto" takes those that at
            least 10 rows and 1% of the rows hold, "interval" all, and "midrank" none. The others
            get their average rank.
        sampling_weights: Survey weights, on any scale.
        levels: The values of an ordinal x, lowest first.
        merge: A map from a level of x to the neighbour that absorbs it.
        y_levels: As `levels`, for an ordinal y.
        y_merge: As `merge`, for an ordinal y.
        margin: That of a continuous y: "ranks", a law to fit (`jc.Normal`, or "normal"), a law with
            its parameters, or a CDF.
    """
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    pair = read_pair(x, y, reading, weights, sampling_weights)
    return fit_pair(pair, families, criterion, margin)


def polyserial(
    x: Column,
    y: Column,
    weights: Column | None = None,
    *,
    ties: Ties = "auto",
    sampling_weights: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
) -> Correlation:
    """The polyserial correlation of the ordinal `x` with the normal scores of `y`.

    It is `fit` of the Gaussian copula, and takes the same arguments.
    """
    reading = Reading(ties=ties, levels=levels, merge=merge)
    return Correlation.of(fit_pair(read_pair(x, y, reading, weights, sampling_weights), "gaussian"))


def polychoric(
    x: Column,
    y: Column,
    weights: Column | None = None,
    *,
    sampling_weights: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
) -> Correlation:
    """The two-step polychoric correlation of two ordinal columns.

    It is `fit` of the Gaussian copula, and takes the same arguments. For a table of counts, give a
    row for each of its cells, with the counts as `weights`.
    """
    reading = Reading(
        kinds=("ordinal", "ordinal"), levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    return Correlation.of(fit_pair(read_pair(x, y, reading, weights, sampling_weights), "gaussian"))
