"""Read a chunk of many pairs, setting aside those that cannot be fitted."""

from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcop.data.columns.ordinal import MOST_LEVELS, Levels, Merge, ordinal_codes
from jaxcop.data.columns.suspects import may_hold_codes, suspect_numbers
from jaxcop.data.columns.ties import may_split_ties
from jaxcop.data.columns.values import BadPair, name_of
from jaxcop.numerics.types import Flags, Integers
from jaxcop.pairs.device_ranks import observe_on_device
from jaxcop.pairs.margin_laws import MarginKind
from jaxcop.pairs.observing import Observation, observe
from jaxcop.pairs.pair import FEWEST_ROWS, MIXED, Pair, Reading, check_pair, frequency_faults
from jaxcop.pairs.pairing import ColumnList, FrameColumns, PairColumns
from jaxcop.pairs.samples import Samples
from jaxcop.runtime.devices import wide_blocks


def _is_numeric(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _rectangle(columns: ColumnList) -> np.ndarray | None:
    """The columns as a plain numeric array with a row for each, if they are that."""
    if isinstance(columns, FrameColumns):
        return (
            columns.frame.to_numpy(float).T
            if all(map(_is_numeric, set(columns.frame.dtypes)))
            else None
        )
    if isinstance(columns, list):
        # A subclass, such as a masked array, may hold more than its numbers show.
        alike = {
            (type(column), getattr(column, "shape", None), getattr(column, "dtype", None))
            for column in columns
        }
        if len(alike) > 1 or type(columns[0]) is not np.ndarray:
            return None
        columns = np.stack(columns)
    if type(columns) is np.ndarray and columns.ndim == 2 and _is_numeric(columns.dtype):
        # A device takes neither long doubles nor foreign bytes, and flushes float32's subnormals.
        plain = columns.dtype.kind != "f" and columns.dtype.isnative
        return columns if plain else np.asarray(columns, float)
    return None


def _distinct_counts(codes: np.ndarray) -> Integers:
    """The number of distinct codes in each row, not counting -1."""
    ordered = np.sort(codes, axis=1)
    return np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1) + (ordered[:, 0] >= 0)


def _codes(x: np.ndarray, levels: Levels, merge: Merge) -> tuple[np.ndarray, Flags]:
    """Codes in the order of the levels, with -1 where x is missing, and the rows that they suit."""
    plain, distinct = pd.factorize(x.ravel(), sort=True)
    kind = np.int16 if len(distinct) < 2**15 else np.int64
    plain = plain.astype(kind).reshape(x.shape)
    suited = np.ones(len(x), bool)
    if len(distinct) > MOST_LEVELS:
        suited = _distinct_counts(plain) <= MOST_LEVELS
    if levels is None and not merge:
        return plain, suited
    try:
        recoded = ordinal_codes(distinct, "x", levels, merge).codes
    except BadPair:
        return plain, np.zeros(len(x), bool)
    if levels is None:
        # Each pair has its own levels then, and `merge` may name one that it lacks.
        suited &= _distinct_counts(plain) == len(distinct)
    return np.append(recoded, -1).astype(kind)[plain], suited


def _dense_ranks(x: np.ndarray) -> Integers:
    """The position of each number among the distinct ones of its row, with -1 where it is missing."""
    order = np.argsort(x, axis=1)
    ordered = np.take_along_axis(x, order, axis=1)
    in_order = np.zeros(x.shape, np.int32)
    np.cumsum(ordered[:, 1:] != ordered[:, :-1], axis=1, out=in_order[:, 1:])
    ranks = np.empty_like(in_order)
    np.put_along_axis(ranks, order, in_order, axis=1)
    return np.where(np.isnan(x), -1, ranks)


def _has_suspects(columns: np.ndarray) -> Flags:
    """Which rows of the array hold a likely code for a missing answer."""
    found = may_hold_codes(columns)
    for i in np.flatnonzero(found):
        found[i] = bool(suspect_numbers(columns[i].astype(float), {}))
    return found


def _read_in_bulk(
    columns: PairColumns, reading: Reading, wanted: Flags
) -> tuple[list[Samples], Integers]:
    """The pairs that can be read in bulk and plainly pass the checks of `check_pair`, and their positions."""
    nothing: tuple[list[Samples], Integers] = [], np.zeros(0, int)
    arrays = [None if listed is None else _rectangle(listed) for listed in columns]
    x, y, weights, sampling_weights = arrays
    if x is None or y is None or not x.size or "nominal" in reading.kinds:
        return nothing
    for listed, array in zip(columns, arrays, strict=True):
        if listed is not None and (array is None or array.shape != x.shape):
            return nothing

    x_kind, y_kind = reading.kinds
    good = wanted & ~np.isinf(x).any(axis=1) & ~np.isinf(y).any(axis=1)
    good &= ~_has_suspects(x) & ~_has_suspects(y)
    good &= ~may_split_ties(x) & ~may_split_ties(y)
    if x_kind == "ordinal":
        codes, suited = _codes(x, reading.levels, reading.merge)
        good &= suited
    else:
        codes = _dense_ranks(np.asarray(x, float))
    if y_kind == "ordinal":
        y_codes, suited = _codes(y, reading.y_levels, reading.y_merge)
        y = np.where(y_codes < 0, np.nan, y_codes)
        good &= suited
    y = np.asarray(y, float)
    kept = (codes >= 0) & ~np.isnan(y)
    if weights is not None:
        weights = np.asarray(weights, float)
        good &= ~np.any(list(frequency_faults(weights).values()), axis=(0, 2))
        kept &= weights > 0
    if sampling_weights is not None:
        sampling_weights = np.asarray(sampling_weights, float)
        good &= ~((sampling_weights < 0) | np.isinf(sampling_weights)).any(axis=1)
        kept &= sampling_weights > 0
    if not kept.all():
        # Rows that are left out sort last.
        y = np.where(kept, y, np.inf)

    # On a CPU, NumPy sorts faster than XLA.
    order = np.argsort(y, axis=1)
    order += np.arange(0, y.size, y.shape[1])[:, None]
    sizes = np.count_nonzero(kept, axis=1)
    good &= sizes > 0
    if not (good.all() and kept.all()):
        order = order[good[:, None] & (np.arange(y.shape[1]) < sizes[:, None])]
    rows = order.ravel()
    if not len(rows):
        return nothing
    counts = np.ones(len(rows)) if weights is None else weights.ravel()[rows]
    sampling = None if sampling_weights is None else sampling_weights.ravel()[rows]
    samples = Samples(codes.ravel()[rows], y.ravel()[rows], counts, sizes[good], sampling)
    usable = samples.can_be_fitted(FEWEST_ROWS)
    if not usable.any():
        return nothing
    return [samples if usable.all() else samples.where(usable)], np.flatnonzero(good)[usable]


class ReadChunk(NamedTuple):
    """Pairs are numbered by their positions in the chunk."""

    parts: list[Samples]  # the good pairs
    positions: Integers  # of those
    singly: dict[int, Pair]  # those of them that could not be read in bulk
    bad: dict[int, BadPair]


def _read(columns: PairColumns, reading: Reading, wanted: Flags) -> ReadChunk:
    parts, positions = _read_in_bulk(columns, reading, wanted)
    # What cannot be read in bulk is read pair by pair, which also words the errors and warnings.
    pairs = {}
    bad = {}
    for i in np.setdiff1d(np.flatnonzero(wanted), positions).tolist():
        try:
            x, y, *weights = columns.pair(i)
            pairs[i] = check_pair(x, y, reading, *weights)
        except BadPair as error:
            bad[i] = error
    if pairs:
        parts.append(Samples.of_pairs(list(pairs.values())))
    return ReadChunk(parts, np.append(positions, np.array(list(pairs), int)), pairs, bad)


def observe_chunk(
    columns: PairColumns, reading: Reading, margin: MarginKind, taken: Integers | None = None
) -> tuple[Observation | None, ReadChunk]:
    """Read the chunk, less any pairs `taken`, and make cells of its good pairs."""
    columns = columns.on_host()
    read = _read(
        columns, reading, ~np.isin(np.arange(len(columns.xs)), [] if taken is None else taken)
    )
    # A pair may still turn out to have no margin.
    while len(read.positions):
        samples = Samples.join(read.parts)
        observation = observe(samples, reading.kinds, reading.ties, margin)
        faults = observation.y_margins.faults
        if not faults:
            return observation, read
        for sample, message in faults.items():
            i = int(read.positions[sample])
            read.bad[i] = BadPair("bad_margin", message.replace("{y}", name_of(columns.ys[i], "y")))
        kept = ~np.isin(np.arange(len(read.positions)), list(faults))
        read = read._replace(parts=[samples.where(kept)], positions=read.positions[kept])
    return None, read


def observe_plain_pairs(
    columns: PairColumns, reading: Reading, margin: MarginKind
) -> tuple[Observation | None, ReadChunk]:
    """The same for those pairs that a GPU can rank for itself."""
    xs, ys, *weights = columns
    options = margin, reading.levels, reading.merge, *weights
    observation, positions = None, np.zeros(0, int)
    if wide_blocks() and tuple(reading.kinds) == MIXED and all(own is None for own in options):
        x, y = (own if _is_real_array(own) else _rectangle(own) for own in (xs, ys))
        if x is not None and y is not None and x.shape == y.shape and x.size:
            observation, positions = observe_on_device(x, y, reading.ties)
    return observation, ReadChunk([], positions, {}, {})


def _is_real_array(columns: ColumnList) -> TypeGuard[jax.Array]:
    return isinstance(columns, jax.Array) and not jnp.iscomplexobj(columns)
