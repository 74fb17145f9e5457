"""The JSON of a spline copula."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from jaxcop.pairs.spline.basis import KNOTS
from jaxcop.pairs.spline.copula import SplineCopula, spline_batch, unfitted
from jaxcop.pairs.spline.curves import Curves
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.schema import Stored, Versioned, require

_AtKnots = Annotated[list[float], Field(min_length=len(KNOTS), max_length=len(KNOTS))]
_share_error = in_float64(traceable()(Curves.share_error))


class _Member(Stored):
    """The copula of one data set. One that could not be fitted has only its status."""

    status: str = Field(pattern="^[a-z_]+$")
    edf: NonNegativeFloat | None = None
    loglik: float | None = None
    shares: list[Annotated[float, Field(gt=0, le=1)]] | None = None
    logits: list[_AtKnots] | None = None

    @staticmethod
    def of(copula: SplineCopula) -> "_Member":
        if np.isnan(copula.edf):
            return _Member(status=str(copula.status))
        shares, logits = map(np.asarray, copula.curves)
        return _Member(
            status=str(copula.status),
            edf=float(copula.edf),
            loglik=float(copula.loglik),
            shares=shares[shares > 0].tolist(),
            logits=logits[shares > 0].tolist(),
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model_fields_set == {"status"} and self.status != "converged":
            return self
        for name in ("edf", "loglik", "shares", "logits"):
            require(getattr(self, name) is not None, name, "be given for a fitted copula")
        curves = self.load().curves
        require(abs(float(curves.shares.sum()) - 1) < 1e-6, "shares", "add up to 1")
        require(len(curves.logits) == len(curves.shares), "logits", "have a row for each share")
        rule = "integrate to the shares, or the two do not make a copula"
        require(float(_share_error(curves)) < 1e-6, "logits", rule)
        return self

    def load(self) -> SplineCopula:
        if self.shares is None:
            return unfitted(self.status)
        curves = Curves(np.array(self.shares, float), np.array(self.logits, float))
        edf, loglik = np.array([self.edf, self.loglik], float)
        return SplineCopula(curves, edf, loglik, (self.status,))


class StoredSpline(Versioned):
    family: Literal["spline"]
    knots: _AtKnots
    batch: bool
    copulas: list[_Member] = Field(min_length=1)

    @staticmethod
    def of(copula: SplineCopula) -> "StoredSpline":
        members = [copula[i] for i in range(len(copula.status))] if copula.batch_shape else [copula]
        return StoredSpline(
            format_version=StoredSpline.VERSION,
            family="spline",
            knots=KNOTS.tolist(),
            batch=bool(copula.batch_shape),
            copulas=list(map(_Member.of, members)),
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(
            np.allclose(self.knots, KNOTS, rtol=0, atol=1e-12), "knots", "be those of the format"
        )
        require(self.batch or len(self.copulas) == 1, "copulas", "hold one, unless it is a batch")
        return self

    def load(self) -> SplineCopula:
        batch = spline_batch([member.load() for member in self.copulas])
        return batch if self.batch else batch[0]
