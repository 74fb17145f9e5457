"""The two-step polychoric correlation of many contingency tables."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcop.engine.scoring import Local, Vector
from jaxcop.engine.single import minimize
from jaxcop.engine.status import Status
from jaxcop.fitting.scores import normal_scores
from jaxcop.numerics import binormal
from jaxcop.numerics.logspace import at_least
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.types import Floats
from jaxcop.runtime.blocks import padded_runs
from jaxcop.runtime.kernels import kernel

# The search is in s = atanh(rho), within this bound.
_LARGEST_S = float(np.arctanh(0.9999))
# The normal score that stands for infinity.
_FAR = 9.0


def _log_rectangles(ends: Float[Array, "cells axes ends"], s: Array) -> tuple[Array, Array]:
    """log P(rectangle) at rho = tanh(s), and its derivative in s."""
    ends = jnp.moveaxis(ends, 0, -1)
    # Each axis is turned so that the density falls toward -inf; the near corner then dominates.
    middle = jnp.clip(ends, -4, 4).mean(axis=1)
    signs = jnp.where(middle - jnp.tanh(s) * middle[::-1] > 0, -1, 1)
    a, b = jnp.where(signs[:, None] < 0, -ends[:, ::-1], ends)

    def log_probability(s: Array) -> Array:
        corners = binormal.log_cdf(a[:, None], b[None], s * signs[0] * signs[1])
        near = corners[1, 1]
        share = jnp.exp(corners - near[None, None])
        return near + jnp.log(at_least(1 - share[0, 1] - share[1, 0] + share[0, 0], 1e-300))

    return jax.jvp(log_probability, (s,), (jnp.ones_like(s),))


def _correlation(ends: Array, weight: Array) -> Array:
    def evaluate(point: Vector) -> Local:
        logs, scores = _log_rectangles(ends, *point)
        return Local(point, -weight @ logs, [-weight @ scores], [[weight @ scores**2]])

    bound = jnp.array(_LARGEST_S)
    found = minimize(evaluate, [jnp.zeros(())], [-bound], [bound], 1e-12)
    (s,) = found.point
    # With an empty corner the likelihood can rise all the way to a bound, too slowly to follow.
    nearer_bound = jnp.where(s > 0, bound, -bound)
    s = jnp.where(evaluate([nearer_bound]).value <= found.value, nearer_bound, s)
    return jnp.where(found.status == Status.CONVERGED, jnp.tanh(s), jnp.nan)


@kernel()
def correlation_kernel(
    ends: Float[Array, "tables cells axes ends"], weight: Float[Array, "tables cells"]
) -> Array:
    return lax.map(lambda table: _correlation(*table), (ends, weight))


def _cell_ends(table: np.ndarray) -> Float[np.ndarray, "cells axes ends"]:
    """The normal scores that bound each cell that is not empty."""
    ends = []
    for counts, index in zip(
        (table.sum(axis=1), table.sum(axis=0)), np.nonzero(table), strict=True
    ):
        below = offsets(counts)
        cuts = np.clip(normal_scores(below, below[-1] - below), -_FAR, _FAR)
        ends.append(np.stack([cuts[index], cuts[index + 1]], axis=1))
    return np.stack(ends, axis=1)


def polychoric(tables: Sequence[np.ndarray]) -> Floats:
    """The correlation of each table of counts, or NaN where the solver fails.

    The cutpoints come from the margins. Empty cells add nothing to the likelihood, and get no
    correction.
    """
    ends = np.concatenate([_cell_ends(table) for table in tables])
    weight = np.concatenate([table[table != 0] / table.sum() for table in tables])
    correlations = np.empty(len(tables))
    for block in padded_runs(np.array([np.count_nonzero(table) for table in tables])):
        correlations[block.run] = correlation_kernel(
            ends[block.entry], weight[block.entry] * block.real
        )
    return correlations
