"""Notice levels with very few rows, and suggest how to merge them."""

import numpy as np

from jaxcop.data.columns.advice import merge_option
from jaxcop.data.columns.ordinal import LevelOptions
from jaxcop.data.columns.suspects import suspect_levels
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.pair import Pair

# A level is sparse if it has fewer rows than this, and under this fraction of an equal share.
_FEW_ROWS = 10
_OF_EQUAL_SHARE = 0.25
_MOST_NAMED = 6


def _fewest_rows(counts: np.ndarray) -> float:
    return min(_FEW_ROWS, _OF_EQUAL_SHARE * counts.mean())


def has_sparse_levels(pair: Pair) -> bool:
    """Whether an ordinal x has any."""
    return bool(pair.x.levels) and pair.counts.min() < _fewest_rows(pair.counts)


def sparse_cautions(margin: Margin, options: LevelOptions) -> list[str]:
    """Return the warning, if any level is sparse. Its advice keeps the user's own merges."""
    name, levels, counts = margin.name, margin.levels, margin.rows
    fewest = _fewest_rows(counts)
    sparse = np.flatnonzero(counts < fewest)
    if not (levels and len(sparse)):
        return []
    listed = ", ".join(f"{counts[i]:g} at {levels[i]!r}" for i in sparse[:_MOST_NAMED])
    if len(sparse) > _MOST_NAMED:
        listed += ", ..."
    caution = f"{name} has levels with few rows: {listed}. So few can sway a fit, and decide which family wins."
    joins = _joins(counts, fewest)
    # A code for a missing answer must be dropped, which another warning says, and not merged.
    if (
        margin.nominal
        or len(levels) - len(joins) < 2
        or suspect_levels(levels, counts.astype(int), {})
    ):
        return [caution]
    suggested = dict(margin.notation.merged)
    suggested |= {levels[level]: levels[neighbour] for level, neighbour in sorted(joins.items())}
    given = merge_option(f"{options.prefix}merge", suggested, name if options.by_column else None)
    return [f"{caution} To merge them with their neighbours, give {given}"]


def _joins(counts: np.ndarray, fewest: float) -> dict[int, int]:
    """Join the smallest group to its smaller neighbour, until none is sparse.

    A group is named after its largest level. The result maps each other level to that one.
    """
    groups = [[level] for level in range(len(counts))]
    while len(groups) > 1:
        sizes = [counts[group].sum() for group in groups]
        smallest = int(np.argmin(sizes))
        if sizes[smallest] >= fewest:
            break
        beside = [i for i in (smallest - 1, smallest + 1) if 0 <= i < len(groups)]
        first = min(smallest, min(beside, key=sizes.__getitem__))
        groups[first : first + 2] = [groups[first] + groups[first + 1]]
    heads = [max(group, key=counts.__getitem__) for group in groups]
    return {
        level: head
        for group, head in zip(groups, heads, strict=True)
        for level in group
        if level != head
    }
