"""Fit many pairs at once."""

from __future__ import annotations

import itertools
import warnings
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxcop.engine.sizes import FEW_TABLES, TILE, Sizes, sizes_for
from jaxcop.families.registry import Families
from jaxcop.fitting.chunks import Options, PairChunk, fit_chunk
from jaxcop.fitting.columns import Levels, Merge
from jaxcop.fitting.fit import SEPARATION, checked_choices
from jaxcop.fitting.likelihood import COLUMNS
from jaxcop.fitting.margins import MarginOption, check_margin
from jaxcop.fitting.rectangles import ManyColumns, PairColumns, column_lengths, column_list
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
    levels: Levels = None,
    merge: Merge = None,
    margin: MarginOption = "ranks",
    client: Client | str | None = None,
) -> ManyFits:
    """`fit` for each pair (xs[i], ys[i]). Lengths and numbers of categories may differ.

    `xs`, `ys` and `weights` are lists of columns, arrays with a row for each pair, or data frames
    with a column for each. `client` is a dask.distributed Client or a scheduler's address.
    """
    choices = checked_choices(families, criterion)
    kind = check_margin(margin)
    columns = PairColumns(
        column_list("xs", xs),
        column_list("ys", ys),
        None if weights is None else column_list("weights", weights),
    )
    count = len(columns.xs)
    weight_count = count if columns.weights is None else len(columns.weights)
    if not count == len(columns.ys) == weight_count:
        raise ValueError(
            "xs, ys and weights must hold the same number of pairs, "
            f"not {count}, {len(columns.ys)} and {weight_count}"
        )
    if not count:
        raise ValueError("xs must hold one column for each pair; for a single pair use fit")

    sizes = sizes_for(count)
    chunks = [
        PairChunk(part.start, columns.part(part))
        for part in _parts(column_lengths(columns.ys), sizes)
    ]
    task = partial(fit_chunk, Options(choices, criterion, levels, merge, kind, sizes))
    with connect(client) as cluster:
        if cluster is None:
            fits = map_chunks(task, chunks)
        else:
            fits = [finished.result for finished in as_finished(task, chunks, cluster)]

    if separated := sorted(i for part in fits for i in part.separated):
        warnings.warn(
            f"complete separation in {len(separated)} of the pairs, first {separated[:10]}, {SEPARATION}",
            stacklevel=3,
        )
    frame = in_order([frame for part in fits for frame in part.frames], "pair")
    errors = dict(sorted(item for part in fits for item in part.errors.items()))
    return ManyFits(frame.reindex(columns=["pair", *COLUMNS]), errors)


def _parts(lengths: Integers, sizes: Sizes) -> list[slice]:
    """Stretches of pairs that hold about equally many rows, and no more pairs than a chunk can."""
    most_rows = _MOST_PAGES * sizes.page_tiles * TILE
    # A short pair is charged for the room that it takes, and one more keeps rounding from overfilling.
    least = most_rows // (sizes.tables - 1) + 1
    charged = np.cumsum(np.maximum(lengths, least))
    parts = even_chunks(int(charged[-1]), most_rows, min(least * FEW_TABLES, most_rows))
    edges = np.unique([0, *np.searchsorted(charged, [part.stop for part in parts], "right")])
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]
