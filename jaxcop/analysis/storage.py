"""The parts of a result as JSON values, and back."""

import math
import sys
from collections.abc import Mapping
from typing import TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd

from jaxcop.fitting.columns.spelling import Level, level_text
from jaxcop.fitting.marginal import Marginal
from jaxcop.laws.base import Law
from jaxcop.laws.registry import LAWS

FORMAT_VERSION = 1

StoredLevel: TypeAlias = str | float | dict[str, str]
_Cell: TypeAlias = str | float | list[float | None] | None


class StoredLaw(TypedDict):
    name: str
    params: dict[str, float]


class StoredMarginal(TypedDict):
    name: str
    values: list[float]
    rows: list[float]
    weight: list[float] | None  # None if it equals `rows`
    intervals: list[int]  # the positions of the values that are intervals
    levels: list[StoredLevel]
    merged: list[list[StoredLevel]]
    time_unit: str | None
    law: StoredLaw | None


def store_marginal(marginal: Marginal) -> StoredMarginal:
    weighted = not np.array_equal(marginal.weight, marginal.rows)
    return StoredMarginal(
        name=marginal.name,
        values=marginal.values.tolist(),
        rows=marginal.rows.astype(np.int64).tolist(),
        weight=marginal.weight.tolist() if weighted else None,
        intervals=np.flatnonzero(marginal.is_interval).tolist(),
        levels=list(map(store_level, marginal.levels)),
        merged=[list(map(store_level, ends)) for ends in marginal.merged],
        time_unit=marginal.time_unit,
        law=None if marginal.law is None else _store_law(marginal.law),
    )


def load_marginal(stored: StoredMarginal) -> Marginal:
    values = np.array(stored["values"], float)
    rows = np.array(stored["rows"], float)
    weight = rows if stored["weight"] is None else np.array(stored["weight"], float)
    one_each = len(values) == len(rows) == len(weight) and len(stored["levels"]) in (0, len(values))
    if not (one_each and (np.diff(values) > 0).all() and (rows > 0).all() and (weight > 0).all()):
        raise ValueError(f"the stored margin of {stored['name']} is damaged")
    law = stored["law"]
    return Marginal(
        name=stored["name"],
        values=values,
        rows=rows,
        weight=weight,
        is_interval=np.isin(np.arange(len(values)), stored["intervals"]),
        levels=list(map(load_level, stored["levels"])),
        merged=[(load_level(level), load_level(joined)) for level, joined in stored["merged"]],
        time_unit=stored["time_unit"],
        law=None if law is None else _load_law(law),
    )


def store_level(level: Level) -> StoredLevel:
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, pd.Timestamp):
        return {"date": level.isoformat()}
    return level if isinstance(level, str | int | float) else level_text(level)


def load_level(stored: StoredLevel) -> Level:
    return pd.Timestamp(stored["date"]) if isinstance(stored, dict) else stored


def _store_law(law: object) -> StoredLaw:
    names = [name for name, kind in LAWS.items() if type(law) is kind]
    if not names:
        raise ValueError(
            "a margin that was given by a function cannot be saved; give it as a built-in law"
        )
    arguments = cast("Law", law).arguments
    return StoredLaw(
        name=names[0], params={name: np.array(own, float).item() for name, own in arguments.items()}
    )


def _load_law(stored: StoredLaw) -> Law:
    params = {name: np.array(value, float) for name, value in stored["params"].items()}
    return LAWS[stored["name"]](**params)


def store_table(frame: pd.DataFrame) -> dict[str, list[_Cell]]:
    """By columns. JSON has no NaN or infinity: the first is null, and the second a text.

    Among standard errors, an infinite one is the largest float.
    """
    return {name: list(map(_store_cell, frame[name].tolist())) for name in frame}


def _store_cell(cell: _Cell) -> _Cell:
    if isinstance(cell, list):
        return [
            None if entry is None or math.isnan(entry) else min(entry, sys.float_info.max)
            for entry in cell
        ]
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else str(cell)
    return cell


def load_table(stored: Mapping[str, list[_Cell]]) -> pd.DataFrame:
    columns: dict[str, object] = {}
    for name, cells in stored.items():
        if name in ("params", "se"):
            columns[name] = [np.array(cell, float).tolist() for cell in cells]
        else:
            columns[name] = (
                cells if name in ("family", "rotation", "status") else np.array(cells, float)
            )
    return pd.DataFrame(columns)
