"""Fit one chunk of the pairs of `fit_many`, setting aside those that cannot be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import Sizes
from jaxcop.families.registry import Choice
from jaxcop.fitting.bulk import read_in_bulk
from jaxcop.fitting.columns.values import BadPair, name_of
from jaxcop.fitting.likelihood import fit_observed
from jaxcop.fitting.margins import MarginKind
from jaxcop.fitting.observing import Observation, observe
from jaxcop.fitting.pair import Pair, check_pair
from jaxcop.fitting.pairing import PairColumns
from jaxcop.fitting.reading import Reading
from jaxcop.fitting.samples import Samples
from jaxcop.numerics.types import Integers


class Options(NamedTuple):
    """The checked options of `fit_many`."""

    choices: Sequence[Choice]
    criterion: str
    reading: Reading
    margin: MarginKind
    sizes: Sizes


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
    separated: Sequence[int] = ()
    ignored_ties: Sequence[int] = ()


class _ReadChunk(NamedTuple):
    """Pairs are numbered by their positions in the chunk."""

    parts: list[Samples]  # the good pairs
    positions: Integers  # of those
    singly: dict[int, Pair]  # those of them that could not be read in bulk
    bad: dict[int, BadPair]


def _read(columns: PairColumns, options: Options) -> _ReadChunk:
    parts, positions = read_in_bulk(columns, options.reading)
    # What cannot be read in bulk is read pair by pair, which also words the errors and warnings.
    pairs = {}
    bad = {}
    for i in np.setdiff1d(np.arange(len(columns.xs)), positions).tolist():
        try:
            x, y, *weights = columns.pair(i)
            pairs[i] = check_pair(x, y, options.reading, *weights)
        except BadPair as error:
            bad[i] = error
    if pairs:
        parts.append(Samples.of_pairs(list(pairs.values())))
    return _ReadChunk(parts, np.append(positions, np.array(list(pairs), int)), pairs, bad)


def _observe(columns: PairColumns, options: Options) -> tuple[Observation | None, _ReadChunk]:
    """Read the chunk, and make cells of its good pairs. One may still turn out to have no margin."""
    read = _read(columns, options)
    while len(read.positions):
        samples = Samples.join(read.parts)
        observation = observe(samples, options.reading, options.margin)
        faults = observation.y_margins.faults
        if not faults:
            return observation, read
        for sample, message in faults.items():
            i = int(read.positions[sample])
            read.bad[i] = BadPair("bad_margin", message.replace("{y}", name_of(columns.ys[i], "y")))
        kept = ~np.isin(np.arange(len(read.positions)), list(faults))
        read = read._replace(parts=[samples.where(kept)], positions=read.positions[kept])
    return None, read


def fit_chunk(options: Options, chunk: PairChunk) -> ChunkFits:
    observation, read = _observe(chunk.columns, options)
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
    frame = fit_observed(observation.observed, options.choices, options.criterion, options.sizes)
    return fits._replace(
        frames=[frame.assign(pair=numbers[frame["table"]]), *fits.frames],
        fitted=numbers.tolist(),
        interval_rows=observation.interval_rows.tolist(),
        separated=numbers[observation.observed.separated()].tolist(),
        ignored_ties=numbers[observation.ignored_ties].tolist(),
    )
