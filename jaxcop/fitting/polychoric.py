"""The two-step polychoric correlation of many contingency tables."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.engine import scoring, solver
from jaxcop.engine.cells import units_of_masses
from jaxcop.numerics import binormal
from jaxcop.numerics.logspace import at_least
from jaxcop.numerics.ragged import offsets, ranges
from jaxcop.runtime.cache import BlockKernel
from jaxcop.runtime.devices import blockwise

_BOX = np.arctanh([[-0.9999], [0.9999]])
_FAR = 9.0


@BlockKernel
def rectangle_kernel(ends: Array, s: Array) -> tuple[Array, Array]:
    """log P(rectangle) at rho = tanh(s), and its derivative in s. `ends` is (2 axes, 2, cells)."""
    # Each axis is turned so that the density falls toward -inf; the near corner then dominates.
    middle = jnp.clip(ends, -4, 4).mean(1)
    signs = jnp.where(middle - jnp.tanh(s) * middle[::-1] > 0, -1, 1)
    a, b = jnp.where(signs[:, None] < 0, -ends[:, ::-1], ends)

    def log_probability(s: Array) -> Array:
        corners = binormal.log_cdf(a[:, None], b, s * signs[0] * signs[1])
        share = jnp.exp(corners - corners[1, 1])
        return corners[1, 1] + jnp.log(
            at_least(1 - share[0, 1] - share[1, 0] + share[0, 0], 1e-300)
        )

    return jax.jvp(log_probability, (s,), (jnp.ones_like(s),))


def polychoric(tables: Sequence[np.ndarray]) -> np.ndarray:
    """The cutpoints come from the margins. Empty cells add nothing to the likelihood, and get no
    correction. NaN where the solver fails."""
    ends, weights = [], []
    for table in tables:
        cell, cuts = np.nonzero(table), []
        for counts, index in zip((table.sum(1), table.sum(0)), cell, strict=True):
            below = offsets(counts)
            cuts.append(
                np.clip(units_of_masses(below, below[-1] - below)[2], -_FAR, _FAR)[
                    [index, index + 1]
                ]
            )
        ends.append(np.array(cuts))
        weights.append(table[cell] / table.sum())
    sizes, every_end, weight = (
        np.array(list(map(len, weights))),
        np.concatenate(ends, -1),
        np.concatenate(weights),
    )

    def evaluate(lanes: np.ndarray, points: np.ndarray) -> Any:
        cells = ranges(offsets(sizes)[lanes], sizes[lanes])
        logs, scores = blockwise(
            rectangle_kernel, 128, every_end[..., cells], np.repeat(points[0], sizes[lanes])
        )
        value, gradient, fisher = np.add.reduceat(
            weight[cells] * [-logs, -scores, scores**2], offsets(sizes[lanes])[:-1], axis=1
        )
        return value, gradient[None], fisher[None, None]

    found = solver.minimize_lanes(
        evaluate, np.zeros((1, len(sizes))), _BOX, np.full(len(sizes), 1e-12)
    )
    # With an empty corner the likelihood can rise all the way to a bound, too slowly to follow.
    bound = np.where(found.point > 0, _BOX[1], _BOX[0])
    point = np.where(evaluate(np.arange(len(sizes)), bound)[0] <= found.value, bound, found.point)
    return np.where(found.outcome == scoring.CONVERGED, np.tanh(point[0]), np.nan)
