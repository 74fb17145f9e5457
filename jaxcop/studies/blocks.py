"""The [[models]] blocks of a study. Each describes a set of models of one kind."""

import math
from abc import abstractmethod
from typing import Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from jaxcop.kl.mixture import Mixture
from jaxcop.kl.model import Model
from jaxcop.kl.regression import OrdinalRegression
from jaxcop.laws.registry import LAWS
from jaxcop.numerics.types import Floats, Integers
from jaxcop.studies.entries import Entry, Fixed, RandomEntry, Selection
from jaxcop.studies.fields import (
    IncreasingVector,
    PositiveScalar,
    PositiveVector,
    Scalar,
    Vector,
    Weights,
)

LawName = Literal["normal", "student", "skew_normal", "extreme_value"]
# For each key of a block, a matrix with a row for each model.
Values: TypeAlias = dict[str, Floats]

_ZERO = Fixed(0.0)
_ONE = Fixed(1.0)
# A Dirichlet draw with small parameters can round to a single category, which is no mixture.
_LEAST_WEIGHT = 1e-300


class Section(BaseModel):
    """A table of a study file. It cannot be changed, and an unknown key in it is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def _entries_of(section: Section) -> dict[str, Entry]:
    return {key: value for key, value in section if isinstance(value, Entry)}


def _check_shape_keys(law: str, df: Entry | None, skew: Entry | None) -> None:
    """Require `df` and `skew` for the laws that have them, and refuse them for the others."""
    _check_presence("df", df, law, needed=law == "student")
    _check_presence("skew", skew, law, needed=law == "skew_normal")


def _check_presence(key: str, entry: Entry | None, law: str, needed: bool) -> None:
    if needed and entry is None:
        raise ValueError(f"{key} is needed by the {law} law")
    if not needed and entry is not None:
        raise ValueError(f"{key} is not used by the {law} law")


class Block(Section):
    """A set of models: every one of `draws` random draws, at every point of the block's grids.

    With G grid points in all, model i is draw i // G at point i % G. The last grid moves fastest.
    """

    draws: int = Field(1, ge=1, strict=True)

    @model_validator(mode="after")
    def _check_draws(self) -> Self:
        any_random = any(isinstance(leaf, RandomEntry) for leaf in self._leaves().values())
        if self.draws > 1 and not any_random:
            raise ValueError("draws is given, but no entry is random")
        return self

    @abstractmethod
    def labels(self) -> dict[str, str]:
        """Return the columns of text that describe the block's models in a sweep's results."""

    @abstractmethod
    def build(self, values: Values) -> Model:
        """Make the batch of models that has these values."""

    @property
    def count(self) -> int:
        """The number of models."""
        return self.draws * math.prod(leaf.grid_size for leaf in self._leaves().values())

    def entries(self) -> dict[str, Entry]:
        """Return the entry of each key that sets a parameter of the models."""
        return _entries_of(self)

    def values(self, seed: tuple[int, ...], index: Integers) -> Values:
        """Return the parameters of the models that `index` numbers, from 0 within this block."""
        # The index is a number whose digits are the grid points. What is left over is the draw.
        remaining = index
        grid_point = {}
        for name, leaf in reversed(self._leaves().items()):
            remaining, grid_point[name] = np.divmod(remaining, leaf.grid_size)
        selection = Selection(seed=seed, draw=remaining, grid_point=grid_point)
        return {key: entry.values(key, selection) for key, entry in self.entries().items()}

    def columns(self, values: Values) -> dict[str, Floats]:
        """Split the values into the columns of a sweep's results, such as loc_0 and loc_1."""
        columns = {}
        for key, rows in values.items():
            for category, column in enumerate(rows.T):
                columns[f"{key}_{category}"] = column
        return columns

    def _leaves(self) -> dict[str, Entry]:
        """Return every entry that varies on its own, with lists opened into their items."""
        leaves: dict[str, Entry] = {}
        for key, entry in self.entries().items():
            leaves.update(entry.leaves(key))
        return leaves


class MixtureBlock(Block):
    """Mixtures: the continuous variable follows the law `component` within each category."""

    kind: Literal["mixture"]
    component: LawName = "normal"
    weights: Weights
    loc: Vector = _ZERO
    scale: PositiveVector = _ONE
    df: PositiveVector | None = None
    skew: Vector | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_shape_keys(self.component, self.df, self.skew)
        categories = self.weights.length
        for key, entry in self.entries().items():
            if entry.length is not None and entry.length != categories:
                raise ValueError(f"{key} has {entry.length} values, but weights has {categories}")
        return self

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": self.component}

    def values(self, seed: tuple[int, ...], index: Integers) -> Values:
        """Return the parameters, with a value that all categories share repeated for each."""
        values = super().values(seed, index)
        shape = values["weights"].shape
        return {key: np.broadcast_to(rows, shape) for key, rows in values.items()}

    def build(self, values: Values) -> Model:
        weights = np.maximum(values["weights"], _LEAST_WEIGHT)
        parameters = {key: rows for key, rows in values.items() if key != "weights"}
        return Mixture(weights, LAWS[self.component](**parameters))


class MarginSection(Section):
    """The law of the continuous variable in an ordinal regression."""

    law: LawName = "normal"
    loc: Scalar = _ZERO
    scale: PositiveScalar = _ONE
    df: PositiveScalar | None = None
    skew: Scalar | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_shape_keys(self.law, self.df, self.skew)
        return self


class RegressionBlock(Block):
    """Ordinal regressions of the category on the continuous variable."""

    kind: Literal["ordinal_regression"]
    link: Literal["probit", "logit"] = "probit"
    margin: MarginSection = MarginSection()
    slope: Scalar
    intercepts: IncreasingVector

    def entries(self) -> dict[str, Entry]:
        """Return the margin's entries, under names such as margin_df, and then the block's own."""
        margin = {f"margin_{key}": entry for key, entry in _entries_of(self.margin).items()}
        return margin | _entries_of(self)

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": self.margin.law, "link": self.link}

    def columns(self, values: Values) -> dict[str, Floats]:
        """Split the values into columns. Only the intercepts are several, and so numbered."""
        scalars = {key: rows[:, 0] for key, rows in values.items() if key != "intercepts"}
        intercepts = super().columns({"intercepts": values["intercepts"]})
        return scalars | intercepts

    def build(self, values: Values) -> Model:
        parameters = {key: values[f"margin_{key}"][:, 0] for key in _entries_of(self.margin)}
        margin = LAWS[self.margin.law](**parameters)
        return OrdinalRegression(margin, values["slope"][:, 0], values["intercepts"], self.link)
