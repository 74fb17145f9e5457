"""Fit many pairs at once."""

from __future__ import annotations

import itertools
import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.engine.sizes import FEW_TABLES, TILE, Sizes, sizes_for
from jaxcop.families.registry import Families
from jaxcop.fitting.bulk import ManyColumns, PairColumns, column_lengths, column_list
from jaxcop.fitting.chunks import Options, PairChunk, fit_chunk
from jaxcop.fitting.columns import Levels, Merge
from jaxcop.fitting.fit import IGNORED_TIES, SEPARATION, checked_choices, checked_margin
from jaxcop.fitting.likelihood import COLUMNS
from jaxcop.fitting.margins import MarginOption
from jaxcop.fitting.reading import MIXED, Kinds, Reading, Ties
from jaxcop.fitting.results import ManyFits
from jaxcop.numerics.types import Integers
from jaxcop.results.candidates import in_order
from jaxcop.runtime.cluster import as_finished, connect
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.threads import even_chunks, map_chunks

if TYPE_CHECKING:
    from distributed import Client

# The rows of a chunk fill about this many pages at most, unless one pair has more.
_MOST_PAGES = 5


@in_float64
def fit_many(
    xs: ManyColumns,
    ys: ManyColumns,
    families: Families = "simple",
    weights: ManyColumns | None = None,
    criterion: str = "aic",
    *,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    sampling_weights: ManyColumns | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
    margin: MarginOption = "ranks",
    client: Client | str | None = None,
) -> ManyFits:
    """`fit` for each pair (xs[i], ys[i]). Lengths and numbers of categories may differ.

    `xs`, `ys` and the weights are lists of columns, arrays with a row for each pair, or data frames
    with a column for each. `client` is a dask.distributed Client or a scheduler's address.
    """
    choices = checked_choices(families, criterion, sampling_weights is not None)
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    kind = checked_margin(margin, reading)
    columns = PairColumns(
        column_list("xs", xs),
        column_list("ys", ys),
        None if weights is None else column_list("weights", weights),
        None if sampling_weights is None else column_list("sampling_weights", sampling_weights),
    )
    count = len(columns.xs)
    for name, listed in columns._asdict().items():
        if listed is not None and len(listed) != count:
            raise ValueError(
                f"xs and {name} must hold the same number of pairs, not {count} and {len(listed)}"
            )
    if not count:
        raise ValueError("xs must hold one column for each pair; for a single pair use fit")

    sizes = sizes_for(count)
    chunks = [
        PairChunk(part.start, columns.part(part))
        for part in _parts(column_lengths(columns.ys), sizes)
    ]
    task = partial(fit_chunk, Options(choices, criterion, reading, kind, sizes))
    with connect(client) as cluster:
        if cluster is None:
            fits = map_chunks(task, chunks)
        else:
            fits = [finished.result for finished in as_finished(task, chunks, cluster)]

    if separated := sorted(i for part in fits for i in part.separated):
        warnings.warn(f"complete separation {_in_pairs(separated)}, {SEPARATION}", stacklevel=3)
    if tied := sorted(i for part in fits for i in part.ignored_ties):
        warnings.warn(f"y has heavy ties {_in_pairs(tied)}, {IGNORED_TIES}", stacklevel=3)
    interval_rows = np.zeros(count, np.int64)
    for part in fits:
        interval_rows[list(part.fitted)] = part.interval_rows
    frame = in_order([frame for part in fits for frame in part.frames], "pair")
    errors = dict(sorted(item for part in fits for item in part.errors.items()))
    return ManyFits(frame.reindex(columns=["pair", *COLUMNS]), errors, interval_rows, separated)


def _in_pairs(numbers: list[int]) -> str:
    return f"in {len(numbers)} of the pairs, first {numbers[:10]}"


def _parts(lengths: Integers, sizes: Sizes) -> list[slice]:
    """Stretches of pairs that hold about equally many rows, and no more pairs than a chunk can."""
    most_rows = _MOST_PAGES * sizes.page_tiles * TILE
    # A short pair is charged for the room that it takes, and one more keeps rounding from overfilling.
    least = most_rows // (sizes.tables - 1) + 1
    charged = np.cumsum(np.maximum(lengths, least))
    parts = even_chunks(int(charged[-1]), most_rows, min(least * FEW_TABLES, most_rows))
    edges = np.unique([0, *np.searchsorted(charged, [part.stop for part in parts], "right")])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]
