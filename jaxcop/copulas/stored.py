"""The JSON of a copula: ours, and that of pyvinecopulib."""

from abc import abstractmethod
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, JsonValue, model_validator

from jaxcop.copulas import vinecopulib
from jaxcop.copulas.copula import Copula, fitted_to
from jaxcop.copulas.registry import get_family
from jaxcop.runtime.schema import Count, Stored, Versioned, blaming, require

Rotation = Annotated[Count, Field(le=270, multiple_of=90)]
# For each of two variables, whether it has values that are intervals.
Discrete = Annotated[list[bool], Field(min_length=2, max_length=2)]


class CopulaFile(Stored):
    """Either of the two forms."""

    @classmethod
    def _model_for(cls, fields: dict[str, object]) -> type["CopulaFile"]:
        if "knots" in fields:
            raise ValueError("it is a spline copula; read it with SplineCopula.from_json")
        return _Bicop if fields.keys() & {"fam", "par"} else StoredCopula

    @abstractmethod
    def load(self) -> Copula: ...


class StoredCopula(Versioned, CopulaFile):
    format_version: Count = 1  # JSON that is written by hand may leave it out.
    family: str
    rotation: Rotation
    params: JsonValue  # lists of numbers, to any depth for a batch
    discrete: Discrete = Field(default=[False, False])

    @staticmethod
    def of(copula: Copula, discrete: tuple[bool, bool]) -> "StoredCopula":
        stored = StoredCopula(
            format_version=StoredCopula.VERSION,
            family=copula.family,
            rotation=copula.rotation,
            params=np.asarray(copula.params).tolist(),
        )
        return stored.model_copy(update={"discrete": list(discrete)}) if any(discrete) else stored

    @model_validator(mode="after")
    def _check(self) -> Self:
        with blaming("family"):
            get_family(self.family)
        with blaming("params"):
            self.load()
        return self

    def load(self) -> Copula:
        params = np.array(self.params, object)
        is_number = (type(value) in (int, float) and abs(value) < 1e308 for value in params.flat)
        require(all(is_number), "params", "be a regular array of finite numbers")
        return fitted_to(Copula(self.family, params.astype(float), self.rotation), self.discrete)


class _Matrix(Stored):
    data: list[float] | None


class _Bicop(CopulaFile):
    """The keys of vinecopulib's JSON that make the copula: family, rotation, parameters and types."""

    fam: str
    rot: Rotation
    par: _Matrix
    vt: list[Literal["c", "d"]] = Field(default=["c", "c"], min_length=2, max_length=2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        with blaming("fam"):
            vinecopulib.family_named(self.fam)
        with blaming("par.data"):
            self.load()
        return self

    def load(self) -> Copula:
        member = vinecopulib.decode(self.fam, self.par.data or [], self.rot)
        return fitted_to(Copula(*member), [kind == "d" for kind in self.vt])
