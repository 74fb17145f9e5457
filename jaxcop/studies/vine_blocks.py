"""The blocks of a study whose models have several predictors, and are projected onto vines."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, field_validator, model_validator

from jaxcop.copulas.copula import Copula
from jaxcop.kl.multivariate.discriminant import Discriminant
from jaxcop.kl.multivariate.model import ResponseModel, checked_names
from jaxcop.kl.multivariate.predictors import Predictors
from jaxcop.kl.multivariate.regression import Regression
from jaxcop.numerics.types import Floats
from jaxcop.runtime.arrays import require_definite
from jaxcop.studies.blocks import (
    LEAST_SHARE,
    ONE,
    ZERO,
    Block,
    CopulaSection,
    LinkName,
    MarginSection,
    Section,
    Values,
    entries_of,
    require_shares,
)
from jaxcop.studies.entries import Dirichlet, Entry, Grid
from jaxcop.studies.fields import IncreasingVector, PositiveVector, Vector, Weights
from jaxcop.vines.limit.tables import orders_of

# It becomes part of the names of columns and of terms.
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


class VineBlock(Block):
    """What the blocks of models with several predictors share."""

    order: list[str] | None = None

    def named_entries(self) -> Iterator[tuple[str, Entry]]:
        """Yield each entry, with the name of its column."""
        raise NotImplementedError

    def build(self, values: Values) -> ResponseModel:
        raise NotImplementedError

    def entries(self) -> dict[str, Entry]:
        return dict(self.named_entries())

    def columns(self, values: Values) -> dict[str, Floats]:
        """Split the values into columns. Only those of an entry that has several are numbered."""
        return {
            name: column
            for key, entry in self.entries().items()
            for name, column in zip(_column_names(key, entry), values[key].T, strict=True)
        }

    def check_first_model(self) -> None:
        """Its constructor checks all that does not vary from model to model."""
        names = [name for key, own in self.named_entries() for name in _column_names(key, own)]
        ((name, count),) = Counter(names).most_common(1)
        if count > 1:
            raise ValueError(f"two parameters would be called {name}; rename a predictor")
        orders_of(self.build(self.values((0,), np.arange(1))).names, self.order)


def _column_names(key: str, entry: Entry) -> list[str]:
    return [key] if entry.length is None else [f"{key}_{i}" for i in range(entry.length)]


def _matrices(correlations: Floats, size: int) -> Floats:
    """From rows of one number for all pairs, or of the upper triangle."""
    matrices = np.tile(np.eye(size), (len(correlations), 1, 1))
    row, column = np.triu_indices(size, 1)
    matrices[:, row, column] = matrices[:, column, row] = correlations
    return matrices


def _check_correlation(entry: Entry, size: int) -> None:
    pairs = math.comb(size, 2)
    if entry.length not in (None, pairs) or isinstance(entry, Dirichlet):
        raise ValueError(f"correlation must be one entry, or a list for the {pairs} pairs")
    rows = entry.extremes()
    if not isinstance(entry, Grid):
        # The positive definite matrices are a convex set, so a box lies in it if its corners do.
        rows = np.array(list(itertools.product(*zip(rows.min(0), rows.max(0), strict=True))))
    for matrix in _matrices(rows, size):
        require_definite("every matrix that correlation allows", matrix)


class PredictorSection(MarginSection):
    """A continuous predictor has a law, and an ordinal one the `shares` of its levels."""

    name: Name
    shares: Weights | None = None

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if self.shares is not None:
            require_shares("shares", self.shares)
            if (self.law, self.loc, self.scale) != ("normal", ZERO, ONE):
                raise ValueError("a predictor with shares is ordinal, and takes no law")
        return self

    def named_entries(self) -> Iterator[tuple[str, Entry]]:
        own = entries_of(self) if self.shares is None else {"shares": self.shares}
        return ((f"{self.name}_{key}", entry) for key, entry in own.items())


class Term(NamedTuple):
    """A coefficient times some predictors. It may count at one `level` of an `ordinal` only."""

    keyword: str
    factors: tuple[str, ...]
    ordinal: str | None = None
    level: int = 0


@dataclass(frozen=True)
class SumOfTerms:
    """The eta of a study. Its coefficients are keywords, with the names of their columns."""

    terms: tuple[Term, ...]

    def __call__(self, x: Mapping[str, Array], **coefficients: Array) -> Array:
        eta = jnp.zeros(())
        for keyword, factors, ordinal, level in self.terms:
            term = coefficients[keyword] * math.prod(x[name] for name in factors)
            eta += term if ordinal is None else jnp.where(x[ordinal] == level, term, 0)
        return eta


class RegressionBlock(VineBlock):
    """Regressions on several predictors, whose eta is a sum of `terms`."""

    kind: Literal["regression"]
    predictors: list[PredictorSection]
    correlation: Vector | None = None
    copula: CopulaSection | None = None
    terms: dict[str, Vector] = Field(min_length=1)
    link: LinkName | None = None
    cutpoints: IncreasingVector | None = None
    noise: MarginSection | None = None

    @field_validator("terms")
    @classmethod
    def _sort_terms(cls, terms: dict[str, Entry]) -> dict[str, Entry]:
        """The order of a table's keys has no meaning, and must not number the models."""
        return dict(sorted(terms.items()))

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        names = checked_names([own.name for own in self.predictors])
        if self.correlation is not None:
            _check_correlation(self.correlation, len(names))
        self.check_first_model()
        return self

    def named_entries(self) -> Iterator[tuple[str, Entry]]:
        for predictor in self.predictors:
            yield from predictor.named_entries()
        for prefix, section in {"copula": self.copula, "noise": self.noise}.items():
            for key, entry in entries_of(section).items() if section else ():
                yield f"{prefix}_{key}", entry
        for term, entry in self.terms.items():
            yield _key_of(term), entry
        yield from entries_of(self).items()

    def labels(self) -> dict[str, str]:
        response = {"law": self.noise.law} if self.noise else {"link": self.link or "probit"}
        return {"kind": self.kind, **response}

    def _eta(self) -> SumOfTerms:
        levels = {own.name: own.shares.length if own.shares else 0 for own in self.predictors}
        terms: list[Term] = []
        for term, entry in self.terms.items():
            factors = _factors_of(term)
            if not set(factors) <= set(levels):
                raise ValueError(
                    f"the term {term!r} must be one of {', '.join(levels)}, or several joined by *"
                )
            if entry.length is None:
                terms.append(Term(_key_of(term), factors))
                continue
            ordinal = [name for name in factors if levels[name]]
            if len(ordinal) != 1 or levels[ordinal[0]] != entry.length:
                raise ValueError(
                    f"the term {term!r} has a list, which needs one ordinal, and an entry for each of its levels"
                )
            others = tuple(name for name in factors if name not in ordinal)
            keywords = enumerate(_column_names(_key_of(term), entry))
            terms += [Term(keyword, others, ordinal[0], level) for level, keyword in keywords]
        return SumOfTerms(tuple(terms))

    def build(self, values: Values) -> ResponseModel:
        margins = {
            own.name: own.build(values, own.name)
            if own.shares is None
            else np.maximum(values[f"{own.name}_shares"], LEAST_SHARE)
            for own in self.predictors
        }
        correlation = copula = None
        if self.correlation is not None:
            correlation = _matrices(values["correlation"], len(margins))
        if self.copula is not None:
            copula = Copula(self.copula.family, values["copula_params"], self.copula.rotation)
        eta = self._eta()
        columns = self.columns(values)
        return Regression(
            Predictors(margins, correlation, copula=copula),
            eta,
            self.link,
            values.get("cutpoints"),
            self.noise.build(values, "noise") if self.noise else None,
            **{term.keyword: columns[term.keyword] for term in eta.terms},
        )


def _factors_of(term: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in term.split("*"))


def _key_of(term: str) -> str:
    return "term_" + "*".join(_factors_of(term))


class ClassSection(Section):
    """The normal law of the predictors in one class. Unless it has its own, it takes the block's spread."""

    loc: Vector
    scale: PositiveVector | None = None
    correlation: Vector | None = None


class DiscriminantBlock(VineBlock):
    """Models of discriminant analysis."""

    kind: Literal["discriminant"]
    predictors: list[Name]
    weights: Weights
    classes: list[ClassSection]
    scale: PositiveVector = ONE
    correlation: Vector = ZERO

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        size = len(checked_names(self.predictors))
        require_shares("weights", self.weights)
        if len(self.classes) != self.weights.length:
            raise ValueError(
                f"there are {len(self.classes)} classes, but weights has {self.weights.length} values"
            )
        for key, entry in self.named_entries():
            if key.endswith("correlation"):
                _check_correlation(entry, size)
            elif key != "weights" and entry.length not in (None, size):
                raise ValueError(
                    f"{key} has {entry.length} values, but there are {size} predictors"
                )
        self.check_first_model()
        return self

    def named_entries(self) -> Iterator[tuple[str, Entry]]:
        yield from entries_of(self).items()
        for number, section in enumerate(self.classes):
            for key, entry in entries_of(section).items():
                yield f"class{number}_{key}", entry

    def labels(self) -> dict[str, str]:
        return {"kind": self.kind}

    def build(self, values: Values) -> ResponseModel:
        size = len(self.predictors)

        def of_classes(key: str) -> Sequence[Floats]:
            keys = (f"class{number}_{key}" for number in range(len(self.classes)))
            return [values[own if own in values else key] for own in keys]

        loc, scale = (
            np.stack([own * np.ones(size) for own in of_classes(key)], axis=1)
            for key in ("loc", "scale")
        )
        correlation = np.stack([_matrices(own, size) for own in of_classes("correlation")], axis=1)
        covariance = scale[..., None] * correlation * scale[..., None, :]
        weights = np.maximum(values["weights"], LEAST_SHARE)
        return Discriminant(weights, loc, covariance, self.predictors)
