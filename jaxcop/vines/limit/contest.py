"""The candidates for an edge, and their fits in many models."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN, ROTATIONS, Choice, get_family
from jaxcop.engine import HANDICAP, Candidates
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Flags, Floats, Integers

Tree = TypeVar("Tree")


class Contest(NamedTuple):
    """The candidates of every edge, which are numbered by family and then by rotation."""

    choices: Sequence[Choice]  # the families with parameters
    thorough: bool  # whether the search has all the starts and rivals of `project`

    @staticmethod
    def of(choices: Sequence[Choice], thorough: bool = False) -> "Contest":
        return Contest([choice for choice in choices if choice.family.parameters], thorough)

    @property
    def families(self) -> list[Family]:
        return [get_family("independence"), *(choice.family for choice in self.choices)]

    @property
    def sizes(self) -> Integers:
        """The number of parameters of each candidate."""
        return np.repeat([len(family.parameters) for family in self.families], len(ROTATIONS))

    def candidate(self, number: int) -> tuple[Family, int]:
        family, turn = divmod(number, len(ROTATIONS))
        return self.families[family], ROTATIONS[turn]

    def slots(self, family: Family, candidates: Candidates) -> tuple[Integers, Integers, slice]:
        """Where the parameters of a family's candidates lie in an EdgeFits."""
        number = len(ROTATIONS) * self.families.index(family) + candidates.rotation // 90
        return candidates.problem, number, slice(len(family.parameters))

    def winners(self, fits: "EdgeFits") -> Integers:
        return np.argmax(fits.gain - HANDICAP * self.sizes, axis=1)

    def copulas(self, fits: "EdgeFits") -> Iterator[tuple[Integers, Copula]]:
        """The models that each candidate wins, and its batch of members for them."""
        winners = np.where(fits.is_fitted, self.winners(fits), -1)
        for number in np.unique(winners[winners >= 0]):
            family, rotation = self.candidate(number)
            models = np.flatnonzero(winners == number)
            params = fits.params[models, number, : len(family.parameters)]
            yield models, Copula(family.name, params, rotation)

    def gaussians(self, rho: Floats) -> "EdgeFits":
        """The fits to two continuous variables whose copula is Gaussian. That must be a candidate."""
        fits = self.unfitted(len(rho))
        number = len(ROTATIONS) * self.families.index(GAUSSIAN)
        fits.gain[:, 0] = 0
        fits.gain[:, number] = -np.log1p(-(rho**2)) / 2
        fits.params[:, number, 0] = rho
        return fits

    def unfitted(self, count: int) -> "EdgeFits":
        shape = count, len(self.sizes)
        params = np.zeros((*shape, self.sizes.max()))
        status = np.full(shape, Status.CONVERGED, np.int8)
        return EdgeFits(np.full(shape, -np.inf), params, status)


class EdgeFits(NamedTuple):
    """One edge, in each of some models."""

    # The expected log-likelihood over independence, or -inf for a candidate that has no fit. One that
    # was left behind on an earlier rule keeps its distance from the best.
    gain: Float[np.ndarray, "models candidates"]
    params: Float[np.ndarray, "models candidates p"]
    status: Int[np.ndarray, "models candidates"]

    @property
    def is_fitted(self) -> Flags:
        """The first candidate is independence, which every fit has."""
        return np.isfinite(self.gain[:, 0])

    def where(self, chosen: Flags, otherwise: "EdgeFits") -> "EdgeFits":
        masks = chosen, chosen[..., None], chosen
        return EdgeFits._make(map(np.where, masks, self, otherwise))


def rows_of(tree: Tree, rows: Integers) -> Tree:
    return jax.tree.map(lambda field: field[rows], tree)
