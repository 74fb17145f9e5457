"""A study: which models to project onto which families."""

import difflib
import os
import tomllib
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, field_validator, model_validator

from jaxcop.families.registry import parse_families
from jaxcop.kl.model import Model
from jaxcop.studies.blocks import MarginSection, MixtureBlock, RegressionBlock, Strict

MOST_MODELS = 100_000_000


class Study(Strict):
    """Takes the keys of a study file; see docs/formats.md."""

    format_version: Literal[1] = 1
    seed: int = Field(0, ge=0, strict=True)
    families: list[str] = Field(["simple"])
    strategy: Literal["exhaustive", "five_step"] = "exhaustive"
    rule: Literal["sinh", "legendre", "hermite"] = "sinh"
    models: list[Annotated[MixtureBlock | RegressionBlock, Field(discriminator="kind")]] = Field(
        min_length=1
    )

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise ValueError("\n".join(map(_explain, error.errors()))) from None

    @field_validator("families", mode="before")
    @classmethod
    def _known_families(cls, families: Any) -> Any:
        if isinstance(families, str | list | tuple):
            parse_families(families)
        return families.split(",") if isinstance(families, str) else families

    @model_validator(mode="after")
    def _not_too_large(self) -> Self:
        if self.count > MOST_MODELS:
            raise ValueError(
                f"it has {self.count:,} models, more than the limit of {MOST_MODELS:,}"
            )
        return self

    @staticmethod
    def from_toml(path: str | os.PathLike[str]) -> "Study":
        try:
            return Study(**tomllib.loads(Path(path).read_text("utf-8-sig")))
        except UnicodeDecodeError:
            raise ValueError(f"{path}: a study file must be saved as UTF-8") from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @staticmethod
    def example(name: str) -> "Study":
        """A study that ships with the package: "mixtures" or "regressions"."""
        files = {
            file.name.removesuffix(".toml"): file
            for file in resources.files("jaxcop.studies").joinpath("examples").iterdir()
        }
        if name not in files:
            raise ValueError(
                f"there is no example {name!r}; the examples are {', '.join(sorted(files))}"
            )
        return Study(**tomllib.loads(files[name].read_text()))

    @property
    def count(self) -> int:
        """The number of models."""
        return sum(block.count for block in self.models)

    def fit_count(self) -> tuple[int, int]:
        """The fits of an exhaustive search if no sign of dependence is in doubt, and if all are."""
        least = most = 0
        for family, named, by_sign in parse_families(self.families):
            suited = [
                set(family.rotations) & turns if by_sign else set()
                for turns in ({0, 180}, {0, 90, 180, 270})
            ]
            least, most = least + len(named | suited[0]), most + len(named | suited[1])
        return least * self.count, most * self.count

    def expand(self, start: int = 0, stop: int | None = None) -> tuple[list[Model], pd.DataFrame]:
        """Models start to stop, as a batch for each block, and their parameters, a row a model."""
        models, frames, first = [], [], 0
        for number, block in enumerate(self.models):
            index = np.arange(
                max(start - first, 0),
                min(block.count, (self.count if stop is None else stop) - first),
            )
            if len(index):
                values = block.values((self.seed, number), index)
                models.append(block.build(values))
                frames.append(
                    pd.DataFrame(
                        {
                            "model": first + index,
                            "block": number,
                            **block.labels(),
                            **block.columns(values),
                        }
                    )
                )
            first += block.count
        return models, pd.concat(frames, ignore_index=True)

    def parameter_names(self) -> list[str]:
        names = (
            name
            for block in self.models
            for name in block.columns(block.values((0,), np.arange(1)))
        )
        return list(dict.fromkeys(names))


def _explain(error: Any) -> str:
    sections: dict[str, Any] = {
        "mixture": MixtureBlock,
        "ordinal_regression": RegressionBlock,
        "margin": MarginSection,
    }
    path = [part for part in error["loc"] if part not in ("mixture", "ordinal_regression")]
    key = (
        "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        or "the study"
    )
    if error["type"] == "extra_forbidden":
        known = list(
            sections.get(error["loc"][-2], Study).model_fields
            if len(path) > 1
            else Study.model_fields
        )
        nearest = "".join(
            f" Did you mean {name!r}?" for name in difflib.get_close_matches(path[-1], known, 1)
        )
        return f"{key}: unknown key.{nearest} Expected one of {', '.join(known)}."
    if error["type"].startswith("union_tag"):
        return f"{key}.kind: expected 'mixture' or 'ordinal_regression'"
    return f"{key}: {error['msg'].removeprefix('Value error, ')}"
