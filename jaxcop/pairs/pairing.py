"""Line up the columns that `fit_many` is given, so that each pair has its own, and name the pairs."""

import itertools
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
import pandas as pd

from jaxcop.data.columns.values import Column, index_caution, name_of
from jaxcop.numerics.types import Integers

# What users may pass: a list or a dict of columns, an array with a row for each pair, a data frame,
# or one column that all pairs share.
ManyColumns: TypeAlias = Iterable[Column] | Mapping[str, Column] | pd.DataFrame | Column


class FrameColumns(Sequence[Column]):
    """The columns of a data frame as a sequence, made into series only when one is asked for."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def __len__(self) -> int:
        return self.frame.shape[1]

    def __getitem__(self, index: int | slice) -> "Column | FrameColumns":  # type: ignore[override]
        chosen = self.frame.iloc[:, index]
        return FrameColumns(chosen) if isinstance(index, slice) else chosen


ColumnList: TypeAlias = Sequence[Column] | np.ndarray | jax.Array


def column_lengths(columns: ColumnList) -> Integers:
    if isinstance(columns, FrameColumns):
        return np.full(len(columns), len(columns.frame))
    if isinstance(columns, np.ndarray | jax.Array) and columns.ndim > 1:
        return np.full(len(columns), columns.shape[1])
    return np.array([_length(column) for column in columns])


def _length(column: Column) -> int:
    """0 for what is no column at all, which `check_pair` reports."""
    try:
        return len(cast("Sized", column))
    except TypeError:
        return 0


class PairColumns(NamedTuple):
    xs: ColumnList
    ys: ColumnList
    weights: ColumnList | None
    sampling_weights: ColumnList | None

    def part(self, pairs: slice) -> "PairColumns":
        return PairColumns._make(None if listed is None else listed[pairs] for listed in self)

    def on_host(self) -> "PairColumns":
        return PairColumns._make(
            np.asarray(own) if isinstance(own, jax.Array) else own for own in self
        )

    def pair(self, i: int) -> tuple[Column, Column, Column | None, Column | None]:
        weights = None if self.weights is None else self.weights[i]
        sampling_weights = None if self.sampling_weights is None else self.sampling_weights[i]
        return self.xs[i], self.ys[i], weights, sampling_weights


class _Argument(NamedTuple):
    """One argument of `fit_many`. A shared column is a list of one."""

    columns: ColumnList
    names: list[str]  # empty texts where there are none
    shared: bool = False
    keyed: bool = False  # whether it is a dict or a data frame


class LinedUp(NamedTuple):
    columns: PairColumns
    names: dict[str, list[str]]  # of each pair's "x" and "y", if any column has one
    cautions: list[str]


def line_up(
    xs: ManyColumns,
    ys: ManyColumns,
    weights: ManyColumns | None,
    sampling_weights: ManyColumns | None,
) -> LinedUp:
    """Dicts with the same keys are matched by key. All else is matched by position."""
    given = {"xs": xs, "ys": ys, "weights": weights, "sampling_weights": sampling_weights}
    keys = next((list(own) for own in given.values() if isinstance(own, Mapping)), [])
    arguments = {name: _argument(own, keys) for name, own in given.items() if own is not None}
    count = _count_pairs(arguments)
    listed = {name: _for_each_pair(own, count) for name, own in arguments.items()}
    columns = PairColumns._make(listed.get(name) for name in PairColumns._fields)

    names = {}
    if any(arguments["xs"].names) or any(arguments["ys"].names):
        for side in ("x", "y"):
            own = arguments[f"{side}s"]
            names[side] = [name or side for name in own.names] * (count if own.shared else 1)
    return LinedUp(columns, names, _cautions(arguments, count))


def _argument(given: ManyColumns, keys: list[str]) -> _Argument:
    if isinstance(given, pd.DataFrame):
        unnamed = isinstance(given.columns, pd.RangeIndex)
        return _Argument(
            FrameColumns(given), ["" if unnamed else str(name) for name in given], keyed=True
        )
    if isinstance(given, Mapping):
        order = keys if set(given) == set(keys) else list(given)
        return _Argument([given[key] for key in order], [str(key) for key in order], keyed=True)
    if not np.iterable(given) or isinstance(given, str):
        return _Argument([], [])

    if isinstance(given, jax.Array) and given.ndim == 2:
        # It stays on its device for as long as it can.
        return _Argument(given, [""] * len(given))
    listed: ColumnList
    if isinstance(given, np.ndarray):
        listed = given
    elif hasattr(given, "device"):
        listed = np.asarray(given)
    else:
        listed = cast("list[Column]", list(given))
    if len(listed) and all(map(pd.api.types.is_scalar, listed)):
        column = cast("Column", given if isinstance(given, Sized) else listed)
        return _Argument([column], [name_of(column, "")], shared=True)
    if isinstance(listed, np.ndarray) and listed.ndim > 1:
        return _Argument(listed, [""] * len(listed))
    return _Argument(listed, [name_of(column, "") for column in listed])


def is_one_column(given: ManyColumns) -> bool:
    """Whether an argument is a single column, as `fit` takes, and not one for each pair."""
    if isinstance(given, pd.DataFrame | np.ndarray) and given.ndim == 2 and given.shape[1] == 1:
        return True
    if isinstance(given, Mapping) or getattr(given, "ndim", 1) > 1:
        return False
    return not np.iterable(given) or np.ndim(cast("np.ndarray", next(iter(given), 0))) == 0


def _count_pairs(arguments: dict[str, _Argument]) -> int:
    leader = "ys" if arguments["xs"].shared else "xs"
    columns = arguments[leader].columns
    if arguments[leader].shared or not len(columns):
        raise ValueError("xs or ys must hold one column for each pair; for a single pair use fit")
    for name, own in arguments.items():
        if not own.shared and len(own.columns) != len(columns):
            raise ValueError(
                f"{leader} and {name} must hold the same number of pairs, "
                f"not {len(columns)} and {len(own.columns)}"
            )
        if own.shared and (length := _length(own.columns[0])) not in column_lengths(columns):
            raise ValueError(
                f"{name} is one column of {length} values, but no column of {leader} has as many. "
                "An array must have a row for each pair."
            )
    return len(columns)


def _for_each_pair(argument: _Argument, count: int) -> ColumnList:
    if not argument.shared:
        return argument.columns
    (column,) = argument.columns
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and not np.ma.isMaskedArray(column):
        # An array can be read in bulk.
        return np.broadcast_to(np.asarray(column), (count, _length(column)))
    return [column] * count


def _cautions(arguments: dict[str, _Argument], count: int) -> list[str]:
    """Warn where pairing by position goes against what the indexes or the names say."""
    cautions = []
    keyed = {name: own.names for name, own in arguments.items() if own.keyed}
    for (name, names), (other, other_names) in itertools.combinations(keyed.items(), 2):
        both = set(names) & set(other_names)
        moved = [a for a, b in zip(names, other_names, strict=True) if a != b and a in both]
        if moved:
            cautions.append(
                f"{name} and {other} have {moved[0]!r} in different places, but are paired by position."
            )
    indexed = any(not isinstance(own.columns, np.ndarray | jax.Array) for own in arguments.values())
    for pair in range(count if indexed else 0):
        members = {name: _with_index(own, pair) for name, own in arguments.items()}
        if caution := index_caution(members):
            return [*cautions, f"In pair {pair}, and perhaps in others, {caution}"]
    return cautions


def _with_index(argument: _Argument, pair: int) -> Column | pd.DataFrame | None:
    """What carries the index of this pair's column, if anything does."""
    if isinstance(argument.columns, FrameColumns):
        return argument.columns.frame
    if isinstance(argument.columns, np.ndarray | jax.Array):
        return None
    return argument.columns[0 if argument.shared else pair]
