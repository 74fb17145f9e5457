"""The types of the keys of a block: how each is read into an entry, checked and written."""

import math
from typing import Annotated, TypeAlias, TypeGuard

import numpy as np
from pydantic import AfterValidator, PlainSerializer, PlainValidator

from jaxcop.studies import entries
from jaxcop.studies.entries import Entry

_List: TypeAlias = list[object] | tuple[object, ...] | np.ndarray

_SCALAR_FORMS = (
    "a number, {grid = [...]}, {linspace = [low, high, count]}, "
    "{uniform = [low, high]} or {loguniform = [low, high]}"
)


def _parse_scalar(value: object) -> Entry:
    """Read an entry that gives each model one number."""
    if _is_number(value):
        return entries.Fixed(float(value))
    if isinstance(value, dict) and len(value) == 1:
        match value:
            case {"grid": given}:
                return entries.Grid(_numbers("grid", given))
            case {"linspace": given}:
                return _parse_linspace(given)
            case {"uniform": given}:
                return entries.Uniform(*_interval("uniform", given))
            case {"loguniform": given}:
                return _parse_loguniform(given)
    raise ValueError(f"expected {_SCALAR_FORMS}, not {value!r}")


def _parse_vector(value: object) -> Entry:
    """Read an entry that gives each model a number for each category, or one that all share."""
    if _is_list(value):
        return entries.EntryList(tuple(map(_parse_scalar, value)))
    if isinstance(value, dict) and len(value) == 1:
        match value:
            case {"steps": given} if _is_list(given):
                return entries.Steps(tuple(map(_parse_scalar, given)))
            case {"dirichlet": given} if _is_list(given):
                return _parse_dirichlet(given)
            case {"grid": given} if _is_list(given) and _is_list(given[0]):
                return _parse_grid_of_lists(given)
    return _parse_scalar(value)


def _parse_linspace(given: object) -> entries.Linspace:
    match _numbers("linspace", given):
        case (low, high, count) if count >= 2 and count.is_integer():
            return entries.Linspace(low, high, int(count))
    raise ValueError(
        f"expected linspace = [low, high, count] with a whole count of 2 or more, not {given}"
    )


def _parse_loguniform(given: object) -> entries.LogUniform:
    low, high = _interval("loguniform", given)
    if low <= 0:
        raise ValueError(f"expected loguniform to have a positive low end, not {given}")
    return entries.LogUniform(low, high)


def _parse_dirichlet(given: _List) -> entries.Dirichlet:
    concentrations = _numbers("dirichlet", given)
    if min(concentrations) <= 0:
        raise ValueError(f"expected dirichlet to hold positive numbers, not {given}")
    return entries.Dirichlet(concentrations)


def _parse_grid_of_lists(given: _List) -> entries.Grid:
    rows = tuple(_numbers("grid", row) for row in given)
    if len({len(row) for row in rows}) > 1:
        raise ValueError("expected the lists of a grid to be of one length")
    return entries.Grid(rows)


def _interval(form: str, given: object) -> tuple[float, float]:
    """Read the two ends of a range. An error names the `form` that they were given for."""
    match _numbers(form, given):
        case (low, high) if low < high:
            return low, high
    raise ValueError(f"expected {form} = [low, high] with low < high, not {given}")


def _numbers(form: str, given: object) -> tuple[float, ...]:
    """Read a list of finite numbers. An error names the `form` that it was given for."""
    if _is_list(given):
        numbers = tuple(float(item) for item in given if _is_number(item))
        if len(numbers) == len(given):
            return numbers
    raise ValueError(f"expected {form} to hold a list of finite numbers, not {given!r}")


def _is_number(value: object) -> TypeGuard[float]:
    """Whether the value is a finite number. Python counts True as one, but a study does not."""
    if isinstance(value, bool):
        return False
    return isinstance(value, int | float | np.number) and math.isfinite(value)


def _is_list(value: object) -> TypeGuard[_List]:
    """Whether the value is a list, tuple or array with at least one item."""
    return isinstance(value, list | tuple | np.ndarray) and len(value) > 0


def _as_written(entry: Entry) -> object:
    return entry.source()


def _require_positive(entry: Entry) -> Entry:
    if not (entry.extremes() > 0).all():
        raise ValueError(f"expected positive values, not {entry.source()}")
    return entry


def _require_weights(entry: Entry) -> Entry:
    rows = entry.extremes()
    none_negative = (rows >= 0).all()
    sum_to_one = np.allclose(rows.sum(axis=1), 1, rtol=0, atol=1e-6)
    two_categories = ((rows > 0).sum(axis=1) >= 2).all()
    if not (none_negative and sum_to_one and two_categories):
        raise ValueError(
            "expected two or more weights that are not negative and sum to 1, "
            f"a grid of such lists, or {{dirichlet = [...]}}, not {entry.source()}"
        )
    return entry


def _require_increasing(entry: Entry) -> Entry:
    gaps = np.diff(entry.extremes())
    if isinstance(entry, entries.Dirichlet) or not (gaps > 0).all():
        raise ValueError(
            "expected values that always increase (for ranges that overlap, "
            f"use {{steps = [first, gap, ...]}}), not {entry.source()}"
        )
    return entry


# One number for each model.
Scalar = Annotated[Entry, PlainValidator(_parse_scalar), PlainSerializer(_as_written)]
PositiveScalar = Annotated[Scalar, AfterValidator(_require_positive)]

# A number for each category of each model.
Vector = Annotated[Entry, PlainValidator(_parse_vector), PlainSerializer(_as_written)]
PositiveVector = Annotated[Vector, AfterValidator(_require_positive)]
IncreasingVector = Annotated[Vector, AfterValidator(_require_increasing)]
Weights = Annotated[Vector, AfterValidator(_require_weights)]
