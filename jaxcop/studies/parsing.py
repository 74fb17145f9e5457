"""Read the value of a key of a study, as TOML or Python gives it, into an entry."""

import math
from typing import TypeAlias, TypeGuard

import numpy as np

from jaxcop.studies.entries import (
    Dirichlet,
    Entry,
    EntryList,
    Fixed,
    Grid,
    GridOfLists,
    Linspace,
    LogUniform,
    Steps,
    Uniform,
)

_List: TypeAlias = list[object] | tuple[object, ...] | np.ndarray

_SCALAR_FORMS = (
    "a number, {grid = [...]}, {linspace = [low, high, count]}, "
    "{uniform = [low, high]} or {loguniform = [low, high]}"
)


def parse_scalar(value: object) -> Entry:
    """Read an entry that gives each model one number."""
    if _is_number(value):
        return Fixed(float(value))
    if isinstance(value, dict) and len(value) == 1:
        match value:
            case {"grid": given}:
                return Grid(_numbers("grid", given))
            case {"linspace": given}:
                return _parse_linspace(given)
            case {"uniform": given}:
                return Uniform(*_interval("uniform", given))
            case {"loguniform": given}:
                return _parse_loguniform(given)
    raise ValueError(f"expected {_SCALAR_FORMS}, not {value!r}")


def parse_vector(value: object) -> Entry:
    """Read an entry that gives each model a number for each category, or one that all share."""
    if _is_list(value):
        return EntryList(tuple(map(parse_scalar, value)))
    if isinstance(value, dict) and len(value) == 1:
        match value:
            case {"steps": given} if _is_list(given):
                return Steps(tuple(map(parse_scalar, given)))
            case {"dirichlet": given} if _is_list(given):
                return _parse_dirichlet(given)
            case {"grid": given} if _is_list(given) and _is_list(given[0]):
                return _parse_grid_of_lists(given)
    return parse_scalar(value)


def _parse_linspace(given: object) -> Linspace:
    match _numbers("linspace", given):
        case (low, high, count) if count >= 2 and count.is_integer():
            return Linspace(low, high, int(count))
    raise ValueError(
        f"expected linspace = [low, high, count] with a whole count of 2 or more, not {given}"
    )


def _parse_loguniform(given: object) -> LogUniform:
    low, high = _interval("loguniform", given)
    if low <= 0:
        raise ValueError(f"expected loguniform to have a positive low end, not {given}")
    return LogUniform(low, high)


def _parse_dirichlet(given: _List) -> Dirichlet:
    concentrations = _numbers("dirichlet", given)
    if min(concentrations) <= 0:
        raise ValueError(f"expected dirichlet to hold positive numbers, not {given}")
    return Dirichlet(concentrations)


def _parse_grid_of_lists(given: _List) -> GridOfLists:
    rows = tuple(_numbers("grid", row) for row in given)
    if len({len(row) for row in rows}) > 1:
        raise ValueError("expected the lists of a grid to be of one length")
    return GridOfLists(rows)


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
