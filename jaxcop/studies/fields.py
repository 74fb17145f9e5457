"""The types of the keys of a block: how pydantic reads, checks and writes each entry."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, PlainSerializer, PlainValidator

from jaxcop.studies.entries import Dirichlet, Entry
from jaxcop.studies.parsing import parse_scalar, parse_vector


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
    if isinstance(entry, Dirichlet) or not (gaps > 0).all():
        raise ValueError(
            "expected values that always increase (for ranges that overlap, "
            f"use {{steps = [first, gap, ...]}}), not {entry.source()}"
        )
    return entry


# One number for each model.
Scalar = Annotated[Entry, PlainValidator(parse_scalar), PlainSerializer(_as_written)]
PositiveScalar = Annotated[Scalar, AfterValidator(_require_positive)]

# A number for each category of each model.
Vector = Annotated[Entry, PlainValidator(parse_vector), PlainSerializer(_as_written)]
PositiveVector = Annotated[Vector, AfterValidator(_require_positive)]
IncreasingVector = Annotated[Vector, AfterValidator(_require_increasing)]
Weights = Annotated[Vector, AfterValidator(_require_weights)]
