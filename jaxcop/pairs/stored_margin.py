"""The JSON of a margin, as a fit and a vine hold it."""

import dataclasses
import math
from numbers import Real
from typing import Annotated, Literal, Self, TypeAlias, cast

import numpy as np
import pandas as pd
from pydantic import Field, PlainSerializer, PlainValidator, PositiveFloat, model_validator

from jaxcop.data.columns.spelling import Level, folded, level_text
from jaxcop.data.columns.typed import level_numbers
from jaxcop.data.columns.values import Notation
from jaxcop.laws.base import Law
from jaxcop.laws.built_in import LAWS
from jaxcop.pairs.margin import Margin
from jaxcop.runtime.schema import Count, Stored, blaming, require

_NOT_IN_FORMAT_1: dict[str, object] = {
    "decimal": None,
    "day_first": None,
    "open_ends": {},
    "missing": [],
    "labels": {},
}
_MOST_MERGES = 1000
_TIME_UNIT = r"^(datetime|timedelta)64\[([1-9]\d{0,5})?([YMWDhms]|[munpfa]s)\]$"


def _load_level(stored: object) -> Level:
    if isinstance(stored, dict) and isinstance(stored.get("date"), str):
        stored = pd.Timestamp(stored["date"])
    is_number = isinstance(stored, int | float) and abs(stored) < 1e308
    if not (is_number or isinstance(stored, str | pd.Timestamp)):
        raise ValueError("must be a finite number, a text or a date")
    return stored


def _store_level(level: Level) -> object:
    return {"date": level.isoformat()} if isinstance(level, pd.Timestamp) else level


def _plain(level: Level) -> Level:
    """A level that is no number, text or date is stored as text."""
    if isinstance(level, np.generic):
        level = level.item()
    if isinstance(level, str | int | pd.Timestamp):
        return level
    return float(level) if isinstance(level, Real) and math.isfinite(level) else level_text(level)


_Level: TypeAlias = Annotated[Level, PlainValidator(_load_level), PlainSerializer(_store_level)]
_TwoLevels: TypeAlias = Annotated[list[_Level], Field(min_length=2, max_length=2)]


class _StoredLaw(Stored):
    name: str
    params: dict[str, float]

    @staticmethod
    def of(law: object) -> "_StoredLaw":
        names = [name for name, kind in LAWS.items() if type(law) is kind]
        if not names:
            raise ValueError(
                "a margin that was given by a function cannot be saved; give it as a built-in law"
            )
        arguments = cast("Law", law).arguments
        params = {name: np.array(own, float).item() for name, own in arguments.items()}
        return _StoredLaw(name=names[0], params=params)

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(self.name in LAWS, "name", f"be one of {', '.join(LAWS)}")
        names = {field.name for field in dataclasses.fields(LAWS[self.name])}
        require(set(self.params) == names, "params", f"be {', '.join(sorted(names))}")
        with blaming("params"):
            self.load()
        return self

    def load(self) -> Law:
        return LAWS[self.name](**{name: np.array(own) for name, own in self.params.items()})


class StoredMargin(Stored):
    """The fields of `Margin` and of its `Notation`."""

    name: str
    values: list[float] = Field(min_length=2)
    rows: list[Count]
    weight: list[PositiveFloat] | None  # None if it equals `rows`
    intervals: list[Count]  # the positions of the values that are intervals
    levels: list[_Level]
    merged: list[_TwoLevels] = Field(max_length=_MOST_MERGES)
    time_unit: Annotated[str, Field(pattern=_TIME_UNIT)] | None
    law: _StoredLaw | None
    decimal: Literal[".", ","] | None
    day_first: bool | None
    open_ends: dict[str, float]
    missing: list[_Level]
    labels: dict[str, _Level]
    nominal: bool = False  # written only if it is true

    @staticmethod
    def of(margin: Margin) -> "StoredMargin":
        notation = margin.notation
        stored = StoredMargin(
            name=margin.name,
            values=margin.values.tolist(),
            rows=margin.rows.astype(np.int64).tolist(),
            weight=None if np.array_equal(margin.weight, margin.rows) else margin.weight.tolist(),
            intervals=np.flatnonzero(margin.is_interval).tolist(),
            levels=list(map(_plain, margin.levels)),
            merged=[list(map(_plain, ends)) for ends in notation.merged.items()],
            time_unit=notation.time_unit,
            law=None if margin.law is None else _StoredLaw.of(margin.law),
            decimal=cast("Literal['.', ','] | None", notation.decimal),
            day_first=notation.day_first,
            open_ends=dict(notation.open_ends),
            missing=list(map(_plain, notation.missing)),
            labels={str(label): _plain(code) for label, code in notation.labels.items()},
        )
        return stored.model_copy(update={"nominal": True}) if margin.nominal else stored

    @staticmethod
    def upgraded(fields: object) -> object:
        """Add to a margin of format 1 what that did not record."""
        return _NOT_IN_FORMAT_1 | fields if isinstance(fields, dict) else fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.values)
        require((np.diff(self.values) > 0).all(), "values", "increase")
        require(len(self.rows) == count, "rows", "be as many as the values")
        require(min(self.rows) > 0, "rows", "be positive")
        if self.weight is not None:
            require(len(self.weight) == count, "weight", "be as many as the values")
            # Each row's weight is rounded, by far less than this.
            same_sum = math.isclose(sum(self.weight), sum(self.rows), rel_tol=1e-4)
            require(same_sum, "weight", "add up as the rows do")
        if self.levels:
            self._check_ordinal()
        else:
            self._check_continuous()
        return self

    def _check_ordinal(self) -> None:
        count = len(self.values)
        require(len(self.levels) == count, "levels", "be as many as the values")
        require(len(set(self.levels)) == count, "levels", "be distinct")
        numbered = self.values == level_numbers(self.levels).tolist()
        require(
            numbered, "values", "be the levels if those are increasing numbers, or else 1, 2, ..."
        )
        require(self.intervals == list(range(count)), "intervals", "list every level")
        require(self.law is None, "law", "be null for an ordinal variable")
        require(self.time_unit is None, "time_unit", "be null for an ordinal variable")

    def _check_continuous(self) -> None:
        require(not self.nominal, "nominal", "be false for a variable without levels")
        require(not self.merged, "merged", "be empty for a variable without levels")
        if self.time_unit is not None:
            counts = all(value.is_integer() and abs(value) <= 2**63 for value in self.values)
            require(counts, "values", "be whole counts of the time_unit")
        if self.intervals:
            require(self.law is None, "intervals", "be empty beside a law")
            require(max(self.intervals) < len(self.rows), "intervals", "be positions of values")
            # Every rule for ties takes the values that have at least some number of rows.
            fewest = max(2, min(self.rows[i] for i in self.intervals))
            tied = [i for i, rows in enumerate(self.rows) if rows >= fewest]
            require(self.intervals == tied, "intervals", "list the most tied values, in order")

    def load(self) -> Margin:
        rows = np.array(self.rows, float)
        return Margin(
            name=self.name,
            values=np.array(self.values, float),
            rows=rows,
            weight=rows if self.weight is None else np.array(self.weight, float),
            is_interval=np.isin(np.arange(len(rows)), self.intervals),
            levels=self.levels,
            notation=Notation(
                decimal=self.decimal,
                day_first=self.day_first,
                open_ends=self.open_ends,
                missing=self.missing,
                labels=cast("dict[Level, float | str]", self.labels),
                merged=self._merges(),
                time_unit=self.time_unit,
            ),
            law=None if self.law is None else self.law.load(),
            nominal=self.nominal,
        )

    def _merges(self) -> dict[Level, Level]:
        """Format 1 holds a fit's merges as the user wrote them, in any spelling and perhaps in chains."""
        merged: dict[Level, Level] = {}
        ends_in = {folded(level): level for level in self.levels}
        for level, joined in self.merged * len(self.merged):
            if level not in self.levels and folded(joined) in ends_in:
                merged[level] = joined if joined in self.levels else ends_in[folded(joined)]
                ends_in.setdefault(folded(level), merged[level])
        return merged

    def require_merges(self, path: str) -> None:
        """But for a fit in format 1, a level that was merged away leads straight to a fitted one."""
        lead = all(
            level not in self.levels and joined in self.levels for level, joined in self.merged
        )
        require(lead, f"{path}.merged", "lead from other levels to the fitted ones")
