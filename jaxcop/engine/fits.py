"""What `solve` takes and gives. A *problem* is one model or one sample, and they are numbered from 0."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.numerics.types import Flags, Floats, Integers

# A family that only ties with one that it contains ranks behind it, by this for each parameter.
HANDICAP = 1e-8


class Candidates(NamedTuple):
    """Some rotations of one family, each to be fitted to a problem."""

    problem: Integers
    rotation: Integers  # in degrees
    # If these are given, each candidate only descends from its own. If not, it is searched for.
    starts: Float[np.ndarray, "candidates p"] | None = None

    @staticmethod
    def where(wanted: Flags) -> "Candidates":
        """Those that a mask marks, which has a row for each problem and a column for each rotation."""
        problem, turn = np.nonzero(wanted)
        return Candidates(problem, 90 * turn)


class Accuracy(NamedTuple):
    """A looser accuracy for samples than `solve`'s own, in units of their log-likelihood."""

    step: float  # the gain that is worth a step
    rectangles: float = np.inf  # the error that their integrals may have. With inf they are rough


class Fits(NamedTuple):
    """The best member of one family, for each of its candidates."""

    problem: Integers
    rotation: Integers
    params: Float[np.ndarray, "candidates p"]
    # For a model, the KL divergence. For a sample, minus the weighted sum of `log_prob` over its cells.
    value: Floats
    error: Floats  # the last change in the value as its integrals were refined
    status: Integers  # a Status
    # The last two are only for samples, if they were asked for.
    se: Float[np.ndarray, "candidates p"] | None = None  # NaN unless the optimum is interior
    # The number of parameters, or with sampling weights the sum of their design effects.
    effective_size: Floats | None = None
