"""The JSON of an edge's spline, within that of its vine."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from jaxcop.runtime.schema import Stored, require
from jaxcop.vines.spline.basis import Basis
from jaxcop.vines.spline.copula import EdgeSpline

_Ends = Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(min_length=1)]


class _StoredBasis(Stored):
    starts: _Ends
    ends: _Ends

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(len(self.ends) == len(self.starts), "ends", "be as many as the starts")
        in_turn = np.column_stack([self.starts, self.ends]).ravel()
        increase = (np.diff(in_turn) >= 0).all() and (self.load().masses > 0).all()
        require(increase, "ends", "each lie between its start and the next")
        return self

    def load(self) -> Basis:
        return Basis(np.array(self.starts, float), np.array(self.ends, float))


class StoredEdgeSpline(Stored):
    u: _StoredBasis
    v: _StoredBasis
    density: list[list[PositiveFloat]]

    @staticmethod
    def of(spline: EdgeSpline) -> "StoredEdgeSpline":
        u, v = (
            _StoredBasis(starts=own.starts.tolist(), ends=own.ends.tolist())
            for own in (spline.u_basis, spline.v_basis)
        )
        return StoredEdgeSpline(u=u, v=v, density=spline.density.tolist())

    @model_validator(mode="after")
    def _check(self) -> Self:
        rows, columns = self.u.load().masses, self.v.load().masses
        shaped = list(map(len, self.density)) == [len(columns)] * len(rows)
        require(shaped, "density", "have a row for each function of u, and a column for each of v")
        margins = np.append(rows @ self.density, self.density @ columns)
        require(np.allclose(margins, 1, rtol=0, atol=1e-6), "density", "have uniform margins")
        return self

    def load(self, edf: float) -> EdgeSpline:
        return EdgeSpline(self.u.load(), self.v.load(), np.array(self.density, float), edf)
