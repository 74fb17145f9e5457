"""The [[models]] blocks of a study. Each describes a set of models of one kind."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from jaxcop.copulas.copula import Copula, label
from jaxcop.kl.copula_model import CopulaModel
from jaxcop.kl.mixture import Mixture
from jaxcop.kl.regression import OrdinalRegression
from jaxcop.laws.base import Law
from jaxcop.laws.batch import Batch
from jaxcop.laws.built_in import LAWS
from jaxcop.laws.model import Model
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

LawName = Literal[
    "normal", "student", "skew_normal", "extreme_value", "logistic", "laplace", "log_gamma"
]
LinkName = Literal["probit", "logit", "cloglog", "loglog"]
# The law that each shape parameter belongs to.
_LAW_OF_SHAPE = {"df": "student", "skew": "skew_normal", "alpha": "log_gamma"}
# For each key of a block, a matrix with a row for each model.
Values: TypeAlias = dict[str, Floats]

ZERO = Fixed(0.0)
ONE = Fixed(1.0)
# A Dirichlet draw with small parameters can round to a single category, which is no mixture.
_LEAST_WEIGHT = 1e-300
# Two cutpoints that are closer than this could not be told apart.
LEAST_SHARE = 1e-12


class Section(BaseModel):
    """A table of a study file. It cannot be changed, and an unknown key in it is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def entries_of(section: Section) -> dict[str, Entry]:
    return {key: value for key, value in section if isinstance(value, Entry)}


def _check_shape_keys(section: Section, laws: Sequence[str]) -> None:
    """Require each shape parameter if one of the laws has it, and refuse it if none has."""
    for key, law in _LAW_OF_SHAPE.items():
        given = getattr(section, key) is not None
        if law in laws and not given:
            raise ValueError(f"{key} is needed by the {law} law")
        if given and law not in laws:
            raise ValueError(f"{key} is not used by the {' or '.join(dict.fromkeys(laws))} law")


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
    def build(self, values: Values) -> Batch:
        """Make the batch of models that has these values."""

    @property
    def count(self) -> int:
        """The number of models."""
        return self.draws * math.prod(leaf.grid_size for leaf in self._leaves().values())

    def entries(self) -> dict[str, Entry]:
        """Return the entry of each key that sets a parameter of the models."""
        return entries_of(self)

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
    """Mixtures: the continuous variable follows the law `component` within each category.

    With a law for each category, a shape such as `df` is used by those laws that have it.
    """

    kind: Literal["mixture"]
    component: LawName | list[LawName] = "normal"
    weights: Weights
    loc: Vector = ZERO
    scale: PositiveVector = ONE
    df: PositiveVector | None = None
    skew: Vector | None = None
    alpha: PositiveVector | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_shape_keys(self, self._laws)
        categories = self.weights.length
        if isinstance(self.component, list) and len(self.component) != categories:
            raise ValueError(
                f"component has {len(self.component)} laws, but weights has {categories} values"
            )
        for key, entry in self.entries().items():
            if entry.length is not None and entry.length != categories:
                raise ValueError(f"{key} has {entry.length} values, but weights has {categories}")
        return self

    @property
    def _laws(self) -> Sequence[str]:
        return self.component if isinstance(self.component, list) else [self.component]

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": ",".join(self._laws)}

    def values(self, seed: tuple[int, ...], index: Integers) -> Values:
        """Return the parameters, with a value that all categories share repeated for each."""
        values = super().values(seed, index)
        shape = values["weights"].shape
        return {key: np.broadcast_to(rows, shape) for key, rows in values.items()}

    def build(self, values: Values) -> Model:
        weights = np.maximum(values["weights"], _LEAST_WEIGHT)
        parameters = {key: rows for key, rows in values.items() if key != "weights"}
        if isinstance(self.component, str):
            return Mixture(weights, LAWS[self.component](**parameters))
        laws = []
        for category, law in enumerate(self.component):
            keys = [key for key in parameters if _LAW_OF_SHAPE.get(key, law) == law]
            laws.append(LAWS[law](**{key: parameters[key][:, category] for key in keys}))
        return Mixture(weights, laws)


class MarginSection(Section):
    """The law of a continuous variable of a regression."""

    law: LawName = "normal"
    loc: Scalar = ZERO
    scale: PositiveScalar = ONE
    df: PositiveScalar | None = None
    skew: Scalar | None = None
    alpha: PositiveScalar | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        _check_shape_keys(self, [self.law])
        return self

    def build(self, values: Values, prefix: str) -> Law:
        """Make the batch of laws whose parameters have this prefix among the values."""
        return LAWS[self.law](**{key: values[f"{prefix}_{key}"][:, 0] for key in entries_of(self)})


class OrdinalRegressionBlock(Block):
    """Ordinal regressions of the category on the continuous variable."""

    kind: Literal["ordinal_regression"]
    link: LinkName = "probit"
    margin: MarginSection = MarginSection()
    slope: Scalar
    intercepts: IncreasingVector

    def entries(self) -> dict[str, Entry]:
        """Return the margin's entries, under names such as margin_df, and then the block's own."""
        margin = {f"margin_{key}": entry for key, entry in entries_of(self.margin).items()}
        return margin | entries_of(self)

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": self.margin.law, "link": self.link}

    def columns(self, values: Values) -> dict[str, Floats]:
        """Split the values into columns. Only the intercepts are several, and so numbered."""
        scalars = {key: rows[:, 0] for key, rows in values.items() if key != "intercepts"}
        intercepts = super().columns({"intercepts": values["intercepts"]})
        return scalars | intercepts

    def build(self, values: Values) -> Model:
        margin = self.margin.build(values, "margin")
        return OrdinalRegression(margin, values["slope"][:, 0], values["intercepts"], self.link)


class CopulaSection(Section):
    """Copulas of one family and rotation."""

    family: str
    rotation: Literal[0, 90, 180, 270] = 0
    params: Vector

    @model_validator(mode="after")
    def _check_params(self) -> Self:
        # Each range of a parameter is an interval, so its extremes stand for all that lies between.
        for params in self.params.extremes():
            Copula(self.family, params, self.rotation)
        return self


def require_shares(key: str, entry: Entry) -> None:
    if not (entry.extremes() > 0).all():
        raise ValueError(f"{key} must be positive")


class CopulaBlock(CopulaSection, Block):
    """Copulas that are cut into categories of the given `shares`."""

    kind: Literal["copula"]
    shares: Weights

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        require_shares("shares", self.shares)
        return self

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind, "law": label(self.family, self.rotation)}

    def build(self, values: Values) -> Model:
        shares = np.maximum(values["shares"], LEAST_SHARE)
        return CopulaModel(Copula(self.family, values["params"], self.rotation), shares)
