"""Fit one chunk of the pairs of `fit_many`, setting aside those that cannot be fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.engine.sizes import Sizes
from jaxcop.families.registry import Choice
from jaxcop.fitting.bulk import PairColumns, read_in_bulk
from jaxcop.fitting.columns import BadPair, name_of
from jaxcop.fitting.likelihood import fit_observed
from jaxcop.fitting.margins import MarginKind
from jaxcop.fitting.observing import Observation, observe
from jaxcop.fitting.pair import read_pair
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
    fitted: Sequence[int] = ()
    interval_rows: Sequence[int] = ()  # of each of those
    separated: Sequence[int] = ()
    ignored_ties: Sequence[int] = ()


def _read(
    columns: PairColumns, options: Options
) -> tuple[list[Samples], Integers, dict[int, BadPair]]:
    """The good pairs, their positions in the chunk, and the error of each other one."""
    parts, positions = read_in_bulk(columns, options.reading)
    # What cannot be read in bulk is read pair by pair, which also words the errors.
    pairs = {}
    bad = {}
    for i in np.setdiff1d(np.arange(len(columns.xs)), positions).tolist():
        try:
            x, y, *weights = columns.pair(i)
            pairs[i] = read_pair(x, y, options.reading, *weights)
        except BadPair as error:
            bad[i] = error
    if pairs:
        parts.append(Samples.of_pairs(list(pairs.values())))
    return parts, np.append(positions, np.array(list(pairs), int)), bad


def _observe(
    columns: PairColumns, options: Options
) -> tuple[Observation | None, Integers, dict[int, BadPair]]:
    """As `_read`, with the good pairs as cells. A pair may still turn out to have no margin."""
    parts, positions, bad = _read(columns, options)
    while len(positions):
        samples = Samples.join(parts)
        observation = observe(samples, options.reading, options.margin)
        faults = observation.y_margins.faults
        if not faults:
            return observation, positions, bad
        for sample, message in faults.items():
            i = int(positions[sample])
            bad[i] = BadPair("bad_margin", message.replace("{y}", name_of(columns.ys[i], "y")))
        kept = ~np.isin(np.arange(len(positions)), list(faults))
        parts = [samples.where(kept)]
        positions = positions[kept]
    return None, positions, bad


def fit_chunk(options: Options, chunk: PairChunk) -> ChunkFits:
    observation, positions, bad = _observe(chunk.columns, options)
    errors = {chunk.first + i: str(error) for i, error in bad.items()}
    rows = [
        {"pair": chunk.first + i, "rotation": 0, "params": [], "se": [], "status": error.status}
        for i, error in bad.items()
    ]
    failures = [pd.DataFrame(rows)] if rows else []
    if observation is None:
        return ChunkFits(failures, errors)

    numbers = chunk.first + positions
    frame = fit_observed(observation.observed, options.choices, options.criterion, options.sizes)
    return ChunkFits(
        [frame.assign(pair=numbers[frame["table"]]), *failures],
        errors,
        fitted=numbers.tolist(),
        interval_rows=observation.interval_rows.tolist(),
        separated=numbers[observation.observed.separated()].tolist(),
        ignored_ties=numbers[observation.ignored_ties].tolist(),
    )
