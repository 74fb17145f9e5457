"""The values that a key of a study may take: fixed, on a grid, or drawn at random.

There is a class for each form that a study file allows. `jaxcop.studies.fields` makes them.
"""

import zlib
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from jaxcop.numerics.types import Floats, Integers

# Each batch of this many draws has its own random stream, so a model can be made without making
# all those before it. Changing the size would change the models of every saved study.
_DRAWS_PER_STREAM = 1024


class Selection(NamedTuple):
    """Some models of a block. Each array has an element for each of them."""

    seed: tuple[int, ...]  # The seed of the block.
    draw: Integers  # Which random draw each model takes.
    grid_point: dict[str, Integers]  # Which point each model takes on the grid of each name.


class Entry(ABC):
    """What one key of a block holds. It gives each model one value, or one for each category."""

    @property
    def grid_size(self) -> int:
        """The number of grid points, which is 1 for an entry that is not a grid."""
        return 1

    @property
    def length(self) -> int | None:
        """The number of values in a model, or None for one value that all categories share."""
        return None

    def leaves(self, key: str) -> dict[str, "Entry"]:
        """Return the parts that vary independently, by name: for most entries, the entry itself."""
        return {key: self}

    @abstractmethod
    def extremes(self) -> Floats:
        """Return rows of values on which to check a rule that every model must obey.

        They hold the worst case for bounds on one value, on the sum, and on the gap between
        neighbours, so such a rule is checked without making the models.
        """

    @abstractmethod
    def values(self, key: str, selection: Selection) -> Floats:
        """Return a row for each selected model. `key` is the name of this entry in its block."""

    @abstractmethod
    def source(self) -> object:
        """Return the entry as it is written in a study file."""


@dataclass(frozen=True)
class Fixed(Entry):
    """One number for all models."""

    value: float

    def extremes(self) -> Floats:
        return np.array([[self.value]])

    def values(self, key: str, selection: Selection) -> Floats:
        return np.full((len(selection.draw), 1), self.value)

    def source(self) -> object:
        return self.value


@dataclass(frozen=True)
class Grid(Entry):
    """Each of the given points in turn. A point is a number, or has one for each category."""

    points: tuple[float, ...] | tuple[tuple[float, ...], ...]

    @property
    def grid_size(self) -> int:
        return len(self.points)

    @property
    def length(self) -> int | None:
        return len(self.points[0]) if isinstance(self.points[0], tuple) else None

    def extremes(self) -> Floats:
        return np.reshape(self.points, (self.grid_size, -1))

    def values(self, key: str, selection: Selection) -> Floats:
        return self.extremes()[selection.grid_point[key]]

    def source(self) -> object:
        return {"grid": np.array(self.points).tolist()}


@dataclass(frozen=True)
class Range(Entry):
    """Numbers from `low` to `high`. A study file lists the fields under the class's name in lower case."""

    low: float
    high: float

    def extremes(self) -> Floats:
        return np.array([[self.low], [self.high]])

    def source(self) -> object:
        return {type(self).__name__.lower(): list(map(float, astuple(self)))}


@dataclass(frozen=True)
class Linspace(Range):
    """Each of `count` evenly spaced numbers in turn."""

    count: int

    @property
    def grid_size(self) -> int:
        return self.count

    def values(self, key: str, selection: Selection) -> Floats:
        point = selection.grid_point[key][:, None]
        return self.low + (self.high - self.low) * point / (self.count - 1)


class RandomEntry(Entry):
    """An entry that is drawn. A draw depends only on the seed, the key and the draw's number."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` draws, a row each."""

    def values(self, key: str, selection: Selection) -> Floats:
        stream, place_in_stream = np.divmod(selection.draw, _DRAWS_PER_STREAM)
        needed_streams, batch = np.unique(stream, return_inverse=True)
        # Unlike hash(), a checksum is the same in every process.
        key_code = zlib.crc32(key.encode())
        batches = []
        for number in needed_streams:
            rng = np.random.default_rng([*selection.seed, key_code, number])
            batches.append(self.sample(rng, _DRAWS_PER_STREAM))
        return np.stack(batches)[batch, place_in_stream]


class Uniform(Range, RandomEntry):
    """A number drawn uniformly."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.low + (self.high - self.low) * rng.random((count, 1))


class LogUniform(Range, RandomEntry):
    """A number whose logarithm is drawn uniformly."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.low * (self.high / self.low) ** rng.random((count, 1))


@dataclass(frozen=True)
class Dirichlet(RandomEntry):
    """Positive numbers that sum to 1, drawn from a Dirichlet distribution."""

    concentrations: tuple[float, ...]

    @property
    def length(self) -> int:
        return len(self.concentrations)

    def extremes(self) -> Floats:
        """Return the mean alone: like every draw, it is positive and sums to 1.

        It says nothing about the order of the values, so a rule on order must refuse this entry.
        """
        return np.array([self.concentrations]) / sum(self.concentrations)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.dirichlet(self.concentrations, count)

    def source(self) -> object:
        return {"dirichlet": list(self.concentrations)}


@dataclass(frozen=True)
class EntryList(Entry):
    """A separate entry for each category."""

    items: tuple[Entry, ...]

    @property
    def length(self) -> int:
        return len(self.items)

    def leaves(self, key: str) -> dict[str, Entry]:
        return {f"{key}_{i}": item for i, item in enumerate(self.items)}

    def extremes(self) -> Floats:
        lows = np.array([item.extremes().min() for item in self.items])
        highs = np.array([item.extremes().max() for item in self.items])
        # Neighbours come closest where one is at its highest and the next at its lowest.
        odd = np.arange(len(self.items)) % 2 == 1
        return np.vstack([lows, highs, np.where(odd, lows, highs), np.where(odd, highs, lows)])

    def values(self, key: str, selection: Selection) -> Floats:
        return np.hstack([item.values(name, selection) for name, item in self.leaves(key).items()])

    def source(self) -> object:
        return [item.source() for item in self.items]


@dataclass(frozen=True)
class Steps(EntryList):
    """The cumulative sums of a list: its items are the first value and then the gaps."""

    def extremes(self) -> Floats:
        return super().extremes().cumsum(axis=1)

    def values(self, key: str, selection: Selection) -> Floats:
        return super().values(key, selection).cumsum(axis=1)

    def source(self) -> object:
        return {"steps": super().source()}
