"""The JSON of a fit."""

import math
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from jaxcop.api.result import FitResult
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.registry import is_registered
from jaxcop.copulas.stored import Discrete, Rotation
from jaxcop.laws.base import Law
from jaxcop.numerics.status import Status
from jaxcop.pairs.spline.copula import SPLINE
from jaxcop.pairs.spline.stored import StoredSpline
from jaxcop.pairs.stored_margin import StoredMargin
from jaxcop.results import SUCCESS_NAMES
from jaxcop.runtime.schema import Count, Stored, Versioned, blaming, require

_NOT_FINITE = {None: math.nan, "inf": math.inf, "-inf": -math.inf}


def _load_number(stored: object) -> object:
    return _NOT_FINITE.get(stored, stored) if isinstance(stored, str | None) else stored


def _store_number(number: float) -> float | str | None:
    return number if math.isfinite(number) else None if math.isnan(number) else str(number)


# JSON has no NaN or infinity: the first is null, and the second a text.
_Number: TypeAlias = Annotated[
    float, Field(allow_inf_nan=True), BeforeValidator(_load_number), PlainSerializer(_store_number)
]
StoredStatus: TypeAlias = Annotated[
    str, Field(pattern=f"^({'|'.join(status.name.lower() for status in Status)})$")
]


class _Candidates(Stored):
    """The table of a fit, by columns."""

    family: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1)
    rotation: list[Rotation]
    params: list[list[_Number]]
    se: list[list[_Number]]
    loglik: list[_Number]
    aic: list[_Number]
    bic: list[_Number]
    status: list[StoredStatus]
    tau: list[_Number]
    lower_tail: list[_Number]
    upper_tail: list[_Number]
    edf: list[_Number] | None = None  # only beside the spline

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, column in self.columns().items():
            require(len(column) == len(self.family), name, "have an entry for each family")
        named = set(zip(self.family, self.rotation, strict=True))
        require(len(named) == len(self.family), "family", "list a family once in each rotation")
        for i, family in enumerate(self.family):
            errors = np.array(self.se[i])
            fits = len(errors) == len(self.params[i]) and not (errors < 0).any()
            require(fits, f"se[{i}]", "have an error for each of params, and none negative")
            if self.status[i] not in SUCCESS_NAMES:
                continue
            require(math.isfinite(self.loglik[i]), f"loglik[{i}]", "be finite in a successful fit")
            # The user's own family may be registered later, before its copula is asked for.
            if is_registered(family):
                with blaming(f"params[{i}]"):
                    Copula(family, self.params[i])
        for name in ("tau", "lower_tail", "upper_tail"):
            require(not (np.abs(getattr(self, name)) > 1.001).any(), name, "lie between -1 and 1")
        return self

    def columns(self) -> dict[str, list[object]]:
        return {name: column for name, column in self if column is not None}


class StoredFit(Versioned):
    VERSION = 2

    criterion: Literal["aic", "bic"]
    n: Count
    rows: Count
    dropped: Count
    interval_rows: Count
    design_effect: float = Field(gt=0.999)
    notes: list[str]
    names: list[str] = Field(min_length=2, max_length=2)
    discrete: Discrete
    candidates: _Candidates
    spline: StoredSpline | None
    margins: Annotated[list[StoredMargin], Field(min_length=2, max_length=2)] | None
    margin_fitted: bool

    @staticmethod
    def of(result: FitResult) -> "StoredFit":
        return StoredFit(
            format_version=StoredFit.VERSION,
            criterion="bic" if result.criterion == "bic" else "aic",
            n=result.n,
            rows=result.rows,
            dropped=result.dropped,
            interval_rows=result.interval_rows,
            design_effect=result.design_effect,
            notes=result.notes,
            names=list(result._names),
            discrete=list(result._discrete),
            candidates=result.to_frame().to_dict("list"),
            spline=None if result._spline is None else StoredSpline.of(result._spline),
            margins=[StoredMargin.of(margin) for margin in result._marginals or ()] or None,
            margin_fitted=result.margin is not None,
        )

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, fields: dict[str, object]) -> dict[str, object]:
        margins = fields.get("margins")
        if fields.get("format_version") != 1 or not isinstance(margins, list):
            return fields
        return fields | {"margins": list(map(StoredMargin.upgraded, margins))}

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(0 < self.rows <= self.n, "rows", "be from 1 to n")
        require(self.interval_rows <= self.n, "interval_rows", "be at most n")
        has_law = self.margins is not None and self.margins[1].law is not None
        require(has_law or not self.margin_fitted, "margin_fitted", "be false unless y has a law")
        self._check_ranking()
        self._check_spline()
        for i, margin in enumerate(self.margins or []):
            path = f"margins[{i}]"
            require(margin.name == self.names[i], f"{path}.name", f"equal names[{i}]")
            require(sum(margin.rows) == self.n, f"{path}.rows", "add up to n")
            require(i == 1 or margin.law is None, f"{path}.law", "be null for x")
            wide = bool(margin.intervals)
            require(wide == self.discrete[i], f"{path}.intervals", f"agree with discrete[{i}]")
            tied = 0 if margin.levels else sum(margin.rows[at] for at in margin.intervals)
            rule = "be given, since the intervals hold more than interval_rows"
            require(tied <= self.interval_rows, f"{path}.levels", rule)
            if self.format_version > 1:
                margin.require_merges(path)
        return self

    def _check_ranking(self) -> None:
        table = self.candidates
        success = np.isin(table.status, SUCCESS_NAMES)
        loglik, aic, bic = (np.array(own)[success] for own in (table.loglik, table.aic, table.bic))
        # With sampling weights there is no BIC.
        if not np.isnan(bic).all():
            expected = (aic / 2 + loglik) * math.log(self.n) - 2 * loglik
            agree = np.allclose(bic, expected, rtol=1e-5, atol=1e-3)
            require(agree, "candidates.bic", "agree with aic, loglik and n")
        merit = aic if self.criterion == "aic" else bic
        in_order = np.array_equal(merit, np.sort(merit), equal_nan=True)
        require(in_order, f"candidates.{self.criterion}", "increase, since it is the criterion")

    def _check_spline(self) -> None:
        listed = SPLINE in self.candidates.family
        if self.spline is None:
            # Without the column edf, it is a family that the user registered under that name.
            require(self.candidates.edf is None, "spline", "be given beside candidates.edf")
            return
        require(listed, "candidates.family", "list the spline")
        require(self.candidates.edf is not None, "candidates.edf", "be given beside the spline")
        row = self.candidates.family.index(SPLINE)
        loglik = self.spline.copulas[0].loglik
        same = loglik is None or math.isclose(loglik, self.candidates.loglik[row], rel_tol=1e-9)
        require(same, f"candidates.loglik[{row}]", "be that of the spline")
        require(not self.spline.batch, "spline.batch", "be false")
        levels = self.margins[0] if self.margins and self.margins[0].levels else None
        require(levels is not None, "margins", "have the levels of x, for the spline")
        if levels and (shares := self.spline.copulas[0].shares):
            own = np.diff(levels.load().cutpoints)
            agree = len(own) == len(shares) and np.allclose(own, shares, rtol=1e-6)
            require(agree, "spline.copulas[0].shares", "be those of margins[0]")

    def load(self) -> FitResult:
        margins = None if self.margins is None else (self.margins[0].load(), self.margins[1].load())
        law = margins[1].law if margins and self.margin_fitted else None
        return FitResult(
            pd.DataFrame(self.candidates.columns()),
            criterion=self.criterion,
            n=self.n,
            rows=self.rows,
            dropped=self.dropped,
            interval_rows=self.interval_rows,
            design_effect=self.design_effect,
            notes=self.notes,
            margin=law if isinstance(law, Law) else None,
            _names=(self.names[0], self.names[1]),
            _discrete=tuple(self.discrete),
            _spline=None if self.spline is None else self.spline.load(),
            _marginals=margins,
            _sample=None,
            _pair=None,
        )
