"""Read a continuous column as numbers, and say what may be amiss in it."""

from typing import NamedTuple

from jaxcop.fitting.columns.suspects import code_cautions, suspect_numbers
from jaxcop.fitting.columns.ties import split_tie_cautions
from jaxcop.fitting.columns.values import Column, label_numbers, numbers
from jaxcop.numerics.types import Floats


class ContinuousValues(NamedTuple):
    values: Floats  # NaN where one is missing
    cautions: list[str]


def continuous_values(column: Column, name: str) -> ContinuousValues:
    """Read a continuous column, which messages call `name`."""
    values = numbers(column, name)
    suspects = suspect_numbers(values, label_numbers(column))
    cautions = code_cautions(name, suspects) + split_tie_cautions(name, values)
    return ContinuousValues(values, cautions)
