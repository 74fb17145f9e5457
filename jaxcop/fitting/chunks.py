"""Read a chunk of many pairs, setting aside those that cannot be fitted."""

from typing import NamedTuple

import numpy as np

from jaxcop.fitting.bulk import read_in_bulk
from jaxcop.fitting.columns.values import BadPair, name_of
from jaxcop.fitting.margins import MarginKind
from jaxcop.fitting.observing import Observation, observe
from jaxcop.fitting.pair import Pair, check_pair
from jaxcop.fitting.pairing import PairColumns
from jaxcop.fitting.reading import Reading
from jaxcop.fitting.samples import Samples
from jaxcop.numerics.types import Integers


class ReadChunk(NamedTuple):
    """Pairs are numbered by their positions in the chunk."""

    parts: list[Samples]  # the good pairs
    positions: Integers  # of those
    singly: dict[int, Pair]  # those of them that could not be read in bulk
    bad: dict[int, BadPair]


def _read(columns: PairColumns, reading: Reading) -> ReadChunk:
    parts, positions = read_in_bulk(columns, reading)
    # What cannot be read in bulk is read pair by pair, which also words the errors and warnings.
    pairs = {}
    bad = {}
    for i in np.setdiff1d(np.arange(len(columns.xs)), positions).tolist():
        try:
            x, y, *weights = columns.pair(i)
            pairs[i] = check_pair(x, y, reading, *weights)
        except BadPair as error:
            bad[i] = error
    if pairs:
        parts.append(Samples.of_pairs(list(pairs.values())))
    return ReadChunk(parts, np.append(positions, np.array(list(pairs), int)), pairs, bad)


def observe_chunk(
    columns: PairColumns, reading: Reading, margin: MarginKind
) -> tuple[Observation | None, ReadChunk]:
    """Read the chunk, and make cells of its good pairs. One may still turn out to have no margin."""
    read = _read(columns, reading)
    while len(read.positions):
        samples = Samples.join(read.parts)
        observation = observe(samples, reading, margin)
        faults = observation.y_margins.faults
        if not faults:
            return observation, read
        for sample, message in faults.items():
            i = int(read.positions[sample])
            read.bad[i] = BadPair("bad_margin", message.replace("{y}", name_of(columns.ys[i], "y")))
        kept = ~np.isin(np.arange(len(read.positions)), list(faults))
        read = read._replace(parts=[samples.where(kept)], positions=read.positions[kept])
    return None, read
