"""The values that a key of a study may take: fixed, on a grid, or drawn at random."""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_FORMS = (
    "a number, {grid = [...]}, {linspace = [low, high, count]}, "
    "{uniform = [low, high]} or {loguniform = [low, high]}"
)
# Draws are made in runs of this many, each with its own stream, so any model can be made alone.
_RUN = 1024


class Place(NamedTuple):
    """Some models of a block: the seed, which draw each is, and where it stands on each grid."""

    seed: tuple[int, ...]
    draw: np.ndarray
    on_grid: dict[str, np.ndarray]


@dataclass(frozen=True)
class Entry:
    """`parts` are numbers, rows of numbers for a grid of lists, or the entries of a list."""

    form: str
    parts: tuple[Any, ...]

    def leaves(self, key: str) -> dict[str, "Entry"]:
        if self.form not in ("list", "steps"):
            return {key: self}
        return {f"{key}_{i}": part for i, part in enumerate(self.parts)}

    @property
    def grid_size(self) -> int:
        return (
            len(self.parts)
            if self.form == "grid"
            else int(self.parts[2])
            if self.form == "linspace"
            else 1
        )

    @property
    def is_random(self) -> bool:
        return self.form in ("uniform", "loguniform", "dirichlet")

    @property
    def length(self) -> int | None:
        """The number of values in a model, or None for one value that all categories share."""
        if self.form in ("list", "steps", "dirichlet"):
            return len(self.parts)
        return len(self.parts[0]) if isinstance(self.parts[0], tuple) else None

    def extremes(self) -> np.ndarray:
        """Rows whose convex hull holds every value. A rule that is linear need only hold on them."""
        if self.form in ("list", "steps"):
            ends = np.array(
                [[part.extremes().min(), part.extremes().max()] for part in self.parts]
            ).T
            odd = np.arange(len(self.parts)) % 2 == 1
            rows = np.vstack([ends, np.where(odd, *ends), np.where(~odd, *ends)])
            return rows.cumsum(1) if self.form == "steps" else rows
        if self.form == "dirichlet":
            return np.array([self.parts]) / sum(self.parts)
        parts = self.parts[:2] if self.form == "linspace" else self.parts
        return np.array(parts, float).reshape(len(parts), -1)

    def values(self, key: str, place: Place) -> np.ndarray:
        """(models, length or 1)."""
        if self.form in ("list", "steps"):
            rows = np.hstack([part.values(name, place) for name, part in self.leaves(key).items()])
            return rows.cumsum(1) if self.form == "steps" else rows
        if self.is_random:
            runs, run = np.unique(place.draw // _RUN, return_inverse=True)
            streams = (
                np.random.default_rng([*place.seed, zlib.crc32(key.encode()), r]) for r in runs
            )
            return np.stack([self._draw(rng) for rng in streams])[run, place.draw % _RUN]
        if self.form == "linspace":
            low, high, count = self.parts
            return (low + (high - low) * place.on_grid[key] / (count - 1))[:, None]
        return self.extremes()[place.on_grid[key]]

    def _draw(self, rng: np.random.Generator) -> np.ndarray:
        if self.form == "dirichlet":
            return rng.dirichlet(self.parts, _RUN)
        (low, high), share = self.parts, rng.random((_RUN, 1))
        return (
            low * (high / low) ** share if self.form == "loguniform" else low + (high - low) * share
        )

    def source(self) -> Any:
        """As it is written in a study file."""
        if self.form == "number":
            return self.parts[0]
        parts = [
            p.source() if isinstance(p, Entry) else list(p) if isinstance(p, tuple) else p
            for p in self.parts
        ]
        return parts if self.form == "list" else {self.form: parts}


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.number)
        and not isinstance(value, bool)
        and math.isfinite(value)
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and len(value) > 0


def _numbers(form: str, value: Any) -> tuple[float, ...]:
    if not _is_list(value) or not all(map(_is_number, value)):
        raise ValueError(f"expected {form} to hold a list of finite numbers, not {value!r}")
    return tuple(map(float, value))


def parse_scalar(value: Any) -> Entry:
    if _is_number(value):
        return Entry("number", (float(value),))
    if not (
        isinstance(value, dict)
        and len(value) == 1
        and next(iter(value)) in ("grid", "linspace", "uniform", "loguniform")
    ):
        raise ValueError(f"expected {_FORMS}, not {value!r}")
    ((form, given),) = value.items()
    parts = _numbers(form, given)
    if form == "linspace" and not (len(parts) == 3 and parts[2] >= 2 and parts[2].is_integer()):
        raise ValueError(
            f"expected linspace = [low, high, count] with a whole count of 2 or more, not {given}"
        )
    if form.endswith("uniform") and not (len(parts) == 2 and parts[0] < parts[1]):
        raise ValueError(f"expected {form} = [low, high] with low < high, not {given}")
    if form == "loguniform" and parts[0] <= 0:
        raise ValueError(f"expected loguniform to have a positive low end, not {given}")
    return Entry(form, parts)


def parse_vector(value: Any) -> Entry:
    if _is_list(value):
        return Entry("list", tuple(map(parse_scalar, value)))
    if (
        isinstance(value, dict)
        and len(value) == 1
        and _is_list(given := next(iter(value.values())))
    ):
        if "steps" in value:
            return Entry("steps", tuple(map(parse_scalar, given)))
        if "dirichlet" in value:
            if min(parts := _numbers("dirichlet", given)) <= 0:
                raise ValueError(f"expected dirichlet to hold positive numbers, not {given}")
            return Entry("dirichlet", parts)
        if "grid" in value and _is_list(given[0]):
            rows = tuple(_numbers("grid", row) for row in given)
            if len(set(map(len, rows))) > 1:
                raise ValueError("expected the lists of a grid to be of one length")
            return Entry("grid", rows)
    return parse_scalar(value)
