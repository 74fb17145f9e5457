"""Fit one chunk of the pairs of `fit_many`, setting aside those that cannot be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import Sizes
from jaxcop.engine.warmup import compiling_ahead
from jaxcop.families.registry import Choice
from jaxcop.fitting.columns import BadPair, Levels, Merge, name_of
from jaxcop.fitting.dependence import compile_measures
from jaxcop.fitting.likelihood import fit_tables
from jaxcop.fitting.margins import MarginKind, margins_of
from jaxcop.fitting.pair import read_pair
from jaxcop.fitting.rectangles import PairColumns, read_rectangle
from jaxcop.fitting.samples import Samples
from jaxcop.fitting.tabulation import SampleTables
from jaxcop.numerics.types import Integers


class Options(NamedTuple):
    """The checked options of `fit_many`."""

    choices: Sequence[Choice]
    criterion: str
    levels: Levels
    merge: Merge
    margin: MarginKind
    sizes: Sizes


class PairChunk(NamedTuple):
    first: int  # the position of its first pair in the user's input
    columns: PairColumns


class ChunkFits(NamedTuple):
    """Pairs are numbered by their positions in the user's input."""

    frames: list[pd.DataFrame]
    errors: dict[int, str]
    separated: list[int]


def _read(
    columns: PairColumns, options: Options
) -> tuple[list[Samples], Integers, dict[int, BadPair]]:
    """The good pairs, their positions in the chunk, and the error of each other one."""
    parts, positions = read_rectangle(columns, options.levels, options.merge)
    # What cannot be read in bulk is read pair by pair, which also words the errors.
    pairs = {}
    bad = {}
    for i in np.setdiff1d(np.arange(len(columns.xs)), positions).tolist():
        try:
            pairs[i] = read_pair(*columns.pair(i), options.levels, options.merge)
        except BadPair as error:
            bad[i] = error
    if pairs:
        parts.append(Samples.of_pairs(list(pairs.values())))
    return parts, np.append(positions, np.array(list(pairs), int)), bad


def fit_chunk(options: Options, chunk: PairChunk) -> ChunkFits:
    parts, positions, bad = _read(chunk.columns, options)
    frames = []
    separated = []
    samples = Samples.join(parts) if parts else None
    while samples is not None and len(positions):
        values = samples.values()
        margins = margins_of(values, options.margin)
        if not margins.faults:
            with compiling_ahead(options.choices, options.sizes, compile_measures):
                tables = SampleTables(samples.cells(values), margins.odds, options.sizes)
                frame = fit_tables(tables, margins.estimate, options.choices, options.criterion)
            frames.append(frame.assign(pair=chunk.first + positions[frame["table"]]))
            separated = (chunk.first + positions[tables.cells.separated()]).tolist()
            break
        # The other pairs are taken again without those that have no margin.
        for sample, message in margins.faults.items():
            i = int(positions[sample])
            bad[i] = BadPair(
                "bad_margin", message.replace("{y}", name_of(chunk.columns.ys[i], "y"))
            )
        kept = ~np.isin(np.arange(len(positions)), list(margins.faults))
        samples = samples.where(kept)
        positions = positions[kept]
    if bad:
        rows = [
            {"pair": chunk.first + i, "rotation": 0, "params": [], "se": [], "status": error.status}
            for i, error in bad.items()
        ]
        frames.append(pd.DataFrame(rows))
    return ChunkFits(frames, {chunk.first + i: str(error) for i, error in bad.items()}, separated)
