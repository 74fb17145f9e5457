"""Fit one chunk of the pairs of `fit_many`."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jaxcop.fitting.chunks import observe_chunk
from jaxcop.fitting.margins import MarginKind
from jaxcop.fitting.pairing import PairColumns
from jaxcop.fitting.reading import Reading
from jaxcop.nonparametric.spline.estimation import SplineFit
from jaxcop.ranking.candidates import Candidates, rank


class Options(NamedTuple):
    """The checked options of `fit_many`."""

    candidates: Candidates
    reading: Reading
    margin: MarginKind


class PairChunk(NamedTuple):
    first: int  # the position of its first pair in the user's input
    columns: PairColumns


class ChunkFits(NamedTuple):
    """Pairs are numbered by their positions in the user's input."""

    frames: list[pd.DataFrame]
    errors: dict[int, str]
    notes: dict[int, list[str]]
    cautions: dict[int, list[str]]
    fitted: Sequence[int] = ()
    interval_rows: Sequence[int] = ()  # of each of those
    discrete: Sequence[Sequence[bool]] = ()  # the same: whether x, and y, has intervals
    splines: Sequence[SplineFit] = ()  # the same, if the spline is a candidate
    separated: Sequence[int] = ()
    ignored_ties: Sequence[int] = ()


def fit_chunk(options: Options, chunk: PairChunk) -> ChunkFits:
    observation, read = observe_chunk(chunk.columns, options.reading, options.margin)
    rows = [
        {"pair": chunk.first + i, "rotation": 0, "params": [], "se": [], "status": error.status}
        for i, error in read.bad.items()
    ]
    fits = ChunkFits(
        frames=[pd.DataFrame(rows)] if rows else [],
        errors={chunk.first + i: str(error) for i, error in read.bad.items()},
        notes={chunk.first + i: pair.notes for i, pair in read.singly.items()},
        cautions={chunk.first + i: pair.cautions for i, pair in read.singly.items()},
    )
    if observation is None:
        return fits

    numbers = chunk.first + read.positions
    frame, splines = rank(observation.cells, options.candidates)
    return fits._replace(
        frames=[frame.assign(pair=numbers[frame["problem"]]), *fits.frames],
        fitted=numbers.tolist(),
        interval_rows=observation.interval_rows.tolist(),
        discrete=observation.cells.discrete().tolist(),
        splines=splines,
        separated=numbers[observation.cells.separated()].tolist(),
        ignored_ties=numbers[observation.ignored_ties].tolist(),
    )
