"""A study: which models to project onto which families."""

import difflib
import os
import tomllib
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from jaxcop.laws.batch import Batch
from jaxcop.pairs.ranking import candidates_of
from jaxcop.runtime.schema import field_path
from jaxcop.studies.blocks import (
    CopulaBlock,
    CopulaSection,
    MarginSection,
    MixtureBlock,
    OrdinalRegressionBlock,
    Section,
)
from jaxcop.studies.vine_blocks import (
    ClassSection,
    DiscriminantBlock,
    PredictorSection,
    RegressionBlock,
    VineBlock,
)
from jaxcop.vines.limit.tables import NO_SPLINE

MOST_MODELS = 100_000_000

AnyBlock = Annotated[
    MixtureBlock | OrdinalRegressionBlock | CopulaBlock | RegressionBlock | DiscriminantBlock,
    Field(discriminator="kind"),
]
_BLOCK_KINDS: dict[str, type[Section]] = {
    "mixture": MixtureBlock,
    "ordinal_regression": OrdinalRegressionBlock,
    "copula": CopulaBlock,
    "regression": RegressionBlock,
    "discriminant": DiscriminantBlock,
}
# The sections, by the name that stands before one of their keys in the location of an error.
_SECTIONS: dict[str, type[Section]] = _BLOCK_KINDS | {
    "margin": MarginSection,
    "noise": MarginSection,
    "predictors": PredictorSection,
    "classes": ClassSection,
}


class FitCount(NamedTuple):
    """The number of fits in an exhaustive search of a study."""

    least: int  # If the sign of the dependence is clear in every model.
    most: int  # If it is in doubt in every model, so that the rotations of both signs are tried.


class Study(Section):
    """The models of a sweep, and the families to project them onto.

    The keyword arguments are the keys of a study file, which the manual's page on formats describes.
    A mistake in them raises a ValueError that names the key. Models are numbered from 0, block
    after block.

    Attributes:
        models: A list of blocks. Each is a dict that gives a kind of model, and a value, a grid or
            a random law for each of its parameters.
        families: As in `project`.
        strategy: As in `project`, for models of two variables.
        rule: The same.
        seed: The seed of the random parameters.

    Examples:
        >>> block = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, {"grid": [1, 2, 3]}]}
        >>> jc.Study(families="gaussian", models=[block]).count
        3
    """

    format_version: Literal[1] = 1
    seed: int = Field(0, ge=0, strict=True)
    families: list[str] = Field(["simple"])
    strategy: Literal["exhaustive", "five_step"] = "exhaustive"
    rule: Literal["sinh", "legendre", "hermite"] = "sinh"
    models: list[AnyBlock] = Field(min_length=1)

    def __init__(self, /, **keys: object) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise ValueError(_explain(error)) from None

    @field_validator("families", mode="before")
    @classmethod
    def _check_families(cls, families: object) -> object:
        """Refuse unknown families, and split a comma-separated text into a list."""
        if isinstance(families, str | list | tuple):
            candidates_of(families)
        return families.split(",") if isinstance(families, str) else families

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.count > MOST_MODELS:
            raise ValueError(
                f"it has {self.count:,} models, more than the limit of {MOST_MODELS:,}"
            )
        if self._vine_count and candidates_of(self.families)[1]:
            raise ValueError(NO_SPLINE)
        return self

    @staticmethod
    def from_toml(path: str | os.PathLike[str]) -> "Study":
        """Read a study file."""
        try:
            # Some editors on Windows put a byte order mark first, which TOML does not allow.
            text = Path(path).read_text("utf-8-sig")
            return Study(**tomllib.loads(text))
        except UnicodeDecodeError:
            raise ValueError(f"{path}: a study file must be saved as UTF-8") from None
        except RecursionError:
            raise ValueError(f"{path}: its lists or tables are nested too deeply") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @staticmethod
    def example(name: str) -> "Study":
        """Return a study that ships with the package: "mixtures", "regressions" or "vines"."""
        folder = resources.files("jaxcop.studies").joinpath("examples")
        files = {file.name.removesuffix(".toml"): file for file in folder.iterdir()}
        if name not in files:
            raise ValueError(
                f"there is no example {name!r}; the examples are {', '.join(sorted(files))}"
            )
        return Study(**tomllib.loads(files[name].read_text()))

    @property
    def count(self) -> int:
        """The number of models."""
        return sum(block.count for block in self.models)

    @property
    def _vine_count(self) -> int:
        return sum(block.count for block in self.models if isinstance(block, VineBlock))

    def fit_count(self) -> FitCount:
        """Return the least and the most fits that an exhaustive search can take. A vine counts as one."""
        one_sign = self._candidates_per_model({0, 180})
        both_signs = self._candidates_per_model({0, 90, 180, 270})
        vines = self._vine_count
        pairs = self.count - vines
        return FitCount(least=one_sign * pairs + vines, most=both_signs * pairs + vines)

    def _candidates_per_model(self, suited_rotations: set[int]) -> int:
        """Count the rotated families tried on a model whose dependence suits these rotations."""
        choices, spline = candidates_of(self.families)
        count = int(spline)
        for choice in choices:
            rotations = set(choice.rotations)
            if choice.by_sign:
                rotations |= suited_rotations & set(choice.family.rotations)
            count += len(rotations)
        return count

    def expand(self, start: int = 0, stop: int | None = None) -> tuple[list[Batch], pd.DataFrame]:
        """Make the models numbered from `start` up to, but not including, `stop`.

        Returns a batch of models for each block that the range touches, and a table of their
        parameters with a row for each model. A model is the same whatever range it is made in.
        """
        if stop is None:
            stop = self.count
        batches: list[Batch] = []
        tables = []
        block_start = 0
        for number, block in enumerate(self.models):
            index = np.arange(max(start - block_start, 0), min(stop - block_start, block.count))
            if len(index) > 0:
                values = block.values((self.seed, number), index)
                batches.append(block.build(values))
                identity = {"model": block_start + index, "block": number}
                tables.append(pd.DataFrame({**identity, **block.labels(), **block.columns(values)}))
            block_start += block.count
        return batches, pd.concat(tables, ignore_index=True)

    def parameter_names(self) -> list[str]:
        """Return the names of the columns of parameters, such as loc_1, in order of appearance."""
        names: list[str] = []
        for block in self.models:
            # Every model of a block has the same columns, so any one will do, with any seed.
            one_model = block.values(seed=(0,), index=np.arange(1))
            names.extend(block.columns(one_model))
        return list(dict.fromkeys(names))


def _explain(error: ValidationError) -> str:
    """Put pydantic's complaints in the terms of the study file: a line for each, naming its key."""
    mistakes = [_explain_one(mistake) for mistake in error.errors() if not _is_other_form(mistake)]
    return "\n".join(mistakes)


def _is_other_form(mistake: ErrorDetails) -> bool:
    """`component` may be a law or a list. Only the complaint about the form that was used matters."""
    form = str(mistake["loc"][-1]) if mistake["loc"] else ""
    is_list = isinstance(mistake["input"], list)
    return form.startswith("literal[" if is_list else "list[")


def _explain_one(mistake: ErrorDetails) -> str:
    location = mistake["loc"]
    key = _key_path(location)
    if mistake["type"] == "extra_forbidden":
        *parents, unknown = location
        names = [part for part in parents if isinstance(part, str)]
        section = _SECTIONS.get(names[-1], Study) if names else Study
        if len(names) > 2 and names[-1] == "copula":
            section = CopulaSection
        return f"{key}: unknown key. {_suggest(str(unknown), list(section.model_fields))}"
    if mistake["type"].startswith("union_tag"):
        return f"{key}.kind: expected {' or '.join(map(repr, _BLOCK_KINDS))}"
    message = mistake["msg"].removeprefix("Value error, ")
    return f"{key}: {message}"


def _key_path(location: Sequence[int | str]) -> str:
    """Write a location as in models[0].margin.df, without the kinds and forms that pydantic adds."""
    # A block's kind follows its number.
    has_kind = len(location) > 2 and location[2] in _BLOCK_KINDS
    parts = [*location[:2], *location[3:]] if has_kind else location
    keys = [part for part in parts if not str(part).startswith(("literal[", "list["))]
    return field_path(keys) or "the study"


def _suggest(unknown: str, known: list[str]) -> str:
    expected = f"Expected one of {', '.join(known)}."
    nearest = difflib.get_close_matches(unknown, known, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}? {expected}"
    return expected
