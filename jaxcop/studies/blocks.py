"""The [[models]] blocks of a study."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from jaxcop.kl.mixture import Mixture
from jaxcop.kl.model import Model
from jaxcop.kl.regression import OrdinalRegression
from jaxcop.laws.base import LAWS
from jaxcop.studies.entries import Entry, Place, parse_scalar, parse_vector


def _rule(holds: Any, expected: str) -> AfterValidator:
    def check(entry: Entry) -> Entry:
        if not holds(entry, entry.extremes()):
            raise ValueError(f"expected {expected}, not {entry.source()}")
        return entry

    return AfterValidator(check)


Scalar = Annotated[Entry, PlainValidator(parse_scalar), PlainSerializer(Entry.source)]
Vector = Annotated[Entry, PlainValidator(parse_vector), PlainSerializer(Entry.source)]
LawName = Literal["normal", "student", "skew_normal", "extreme_value"]
_POSITIVE = _rule(lambda _, rows: (rows > 0).all(), "positive values")
_SHARES = _rule(
    lambda _, rows: (
        (rows >= 0).all() and np.allclose(rows.sum(1), 1, 0, 1e-6) and ((rows > 0).sum(1) > 1).all()
    ),
    "two or more weights that are not negative and sum to 1, a grid of such lists, or {dirichlet = [...]}",
)
_INCREASING = _rule(
    lambda entry, rows: (np.diff(rows) > 0).all() and entry.form != "dirichlet",
    "values that always increase (for ranges that overlap, use {steps = [first, gap, ...]})",
)
_ZERO, _ONE = parse_scalar(0), parse_scalar(1)


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def _check_shape_keys(law: str, given: Any) -> None:
    for key, owner in (("df", "student"), ("skew", "skew_normal")):
        if (getattr(given, key) is None) == (law == owner):
            raise ValueError(
                f"{key} is {'needed' if law == owner else 'not used'} by the {law} law"
            )


def _entries(section: BaseModel) -> dict[str, Entry]:
    return {key: value for key, value in section if isinstance(value, Entry)}


class Block(Strict):
    """Model i of a block is draw i // G at point i % G of its G grid points; the last grid moves fastest."""

    draws: int = Field(1, ge=1, strict=True)

    def entries(self) -> dict[str, Entry]:
        return _entries(self)

    def labels(self) -> dict[str, str]:
        raise NotImplementedError

    def build(self, values: dict[str, np.ndarray]) -> Model:
        raise NotImplementedError

    def _leaves(self) -> dict[str, Entry]:
        return {
            name: leaf
            for key, entry in self.entries().items()
            for name, leaf in entry.leaves(key).items()
        }

    @model_validator(mode="after")
    def _draws_need_randomness(self) -> Self:
        if self.draws > 1 and not any(leaf.is_random for leaf in self._leaves().values()):
            raise ValueError("draws is given, but no entry is random")
        return self

    @property
    def count(self) -> int:
        return self.draws * math.prod(leaf.grid_size for leaf in self._leaves().values())

    def values(self, seed: tuple[int, ...], index: np.ndarray) -> dict[str, np.ndarray]:
        on_grid = {}
        for name, leaf in reversed(self._leaves().items()):
            index, on_grid[name] = np.divmod(index, leaf.grid_size)
        return {
            key: entry.values(key, Place(seed, index, on_grid))
            for key, entry in self.entries().items()
        }

    def columns(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            f"{key}_{i}": column for key, rows in values.items() for i, column in enumerate(rows.T)
        }


class MixtureBlock(Block):
    kind: Literal["mixture"]
    component: LawName = "normal"
    weights: Annotated[Vector, _SHARES]
    loc: Vector = _ZERO
    scale: Annotated[Vector, _POSITIVE] = _ONE
    df: Annotated[Vector, _POSITIVE] | None = None
    skew: Vector | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_shape_keys(self.component, self)
        for key, entry in self.entries().items():
            if entry.length not in (None, self.weights.length):
                raise ValueError(
                    f"{key} has {entry.length} values, but weights has {self.weights.length}"
                )
        return self

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": self.component}

    def values(self, seed: tuple[int, ...], index: np.ndarray) -> dict[str, np.ndarray]:
        values = super().values(seed, index)
        return {key: np.broadcast_to(rows, values["weights"].shape) for key, rows in values.items()}

    def build(self, values: dict[str, np.ndarray]) -> Model:
        law = LAWS[self.component](
            **{key: rows for key, rows in values.items() if key != "weights"}
        )
        # A Dirichlet draw with small parameters can round to a single category.
        return Mixture(np.maximum(values["weights"], 1e-300), law)


class MarginSection(Strict):
    law: LawName = "normal"
    loc: Scalar = _ZERO
    scale: Annotated[Scalar, _POSITIVE] = _ONE
    df: Annotated[Scalar, _POSITIVE] | None = None
    skew: Scalar | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_shape_keys(self.law, self)
        return self


class RegressionBlock(Block):
    kind: Literal["ordinal_regression"]
    link: Literal["probit", "logit"] = "probit"
    margin: MarginSection = MarginSection()
    slope: Scalar
    intercepts: Annotated[Vector, _INCREASING]

    def entries(self) -> dict[str, Entry]:
        return {f"margin_{key}": entry for key, entry in _entries(self.margin).items()} | _entries(
            self
        )

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": self.margin.law, "link": self.link}

    def columns(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        single = {key: rows[:, 0] for key, rows in values.items() if key != "intercepts"}
        return single | super().columns({"intercepts": values["intercepts"]})

    def build(self, values: dict[str, np.ndarray]) -> Model:
        law = LAWS[self.margin.law](
            **{key: values[f"margin_{key}"][:, 0] for key in _entries(self.margin)}
        )
        return OrdinalRegression(law, values["slope"][:, 0], values["intercepts"], self.link)
