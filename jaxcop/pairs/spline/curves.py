"""The probabilities of the levels as functions of v, and their integrals."""

from functools import cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.numerics.linear import positive_inverse
from jaxcop.numerics.quadrature import legendre
from jaxcop.numerics.types import AnyArray
from jaxcop.pairs.spline.basis import KNOTS, ORIGINS, pieces, spaced_scores
from jaxcop.runtime.arrays import array_module

# Integrals over v are taken in the normal score, on panels that are 0.02 wide in the middle.
# Beyond the last one lies a probability of 1e-17.
_PANEL_EDGES = spaced_scores(321, reach=8.5, bend=1.2)
_PANEL_RULE = legendre(5)
# The step that finds the shares this close, relatively, still squares the error.
_SHARE_TOLERANCE = 1e-7
_MOST_SHARE_STEPS = 60


class Curves(NamedTuple):
    """One spline copula. Levels with a share of 0 are padding."""

    shares: Float[Array | np.ndarray, "levels"]
    logits: Float[Array | np.ndarray, "levels knots"]

    def log_probabilities(self, score: Array) -> Float[Array, "*points levels"]:
        """Return log P(X = level | V), at the normal score of V."""
        dtype = self.logits.dtype
        # By default a GPU multiplies float32 matrices in TF32, which keeps only three digits.
        powers = jnp.einsum("spk,lk->spl", pieces().astype(dtype), self.logits, precision="highest")
        piece = jnp.sum(score[..., None] >= KNOTS.astype(dtype), axis=-1)
        t = (score - jnp.asarray(ORIGINS, dtype)[piece])[..., None]
        constant, linear, square, cube = (powers[:, power][piece] for power in range(4))
        logits = constant + t * (linear + t * (square + t * cube))
        return jax.nn.log_softmax(jnp.where(self.shares > 0, logits, -jnp.inf))

    def masses(self, score: Array) -> Float[Array, "*points levels"]:
        """Return P(X = level and V <= v), at the normal score of v."""
        edges = jnp.asarray(_PANEL_EDGES, score.dtype)
        panels = self._integral(edges[:-1], edges[1:])
        before = jnp.cumsum(panels, axis=0) - panels
        score = jnp.clip(score, edges[0], edges[-1])
        panel = jnp.minimum(jnp.searchsorted(edges, score, side="right") - 1, len(panels) - 1)
        return before[panel] + self._integral(edges[panel], score)

    def _integral(self, lower: Array, upper: Array) -> Array:
        scores, weights = _panel_nodes(lower, upper)
        return jnp.sum(weights[..., None] * jnp.exp(self.log_probabilities(scores)), axis=-2)

    def with_exact_shares(self) -> tuple["Curves", Array]:
        """Shift each level's logit so that its probability integrates to its share.

        Also return whether that succeeded.
        """
        scores, weights = _all_nodes()
        first = jnp.exp(self.log_probabilities(jnp.asarray(scores)))
        real = self.shares > 0
        shares = jnp.where(real, self.shares, 1)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, shift, _ = state
            tilted = first * jnp.exp(shift)
            p = tilted / tilted.sum(axis=1, keepdims=True)
            found = weights @ p
            # The outer product fixes the shift that all levels have in common, which changes nothing.
            slopes = jnp.diag(found + ~real) - p.T * weights @ p + jnp.outer(found, found) / 1e3
            step = positive_inverse(slopes) @ (self.shares - found)
            miss = jnp.max(jnp.abs(self.shares - found) / shares)
            return steps + 1, shift + step / jnp.maximum(1, jnp.abs(step).max()), miss

        _, shift, miss = jax.lax.while_loop(
            lambda state: (state[0] < _MOST_SHARE_STEPS) & (state[2] > _SHARE_TOLERANCE),
            improve,
            (jnp.asarray(0), jnp.zeros_like(shares), jnp.asarray(jnp.inf)),
        )
        return Curves(self.shares, self.logits + shift[:, None]), miss <= _SHARE_TOLERANCE

    def share_error(self) -> Array:
        """The largest relative gap between a level's share and the integral of its probability."""
        scores, weights = _all_nodes()
        found = weights @ jnp.exp(self.log_probabilities(jnp.asarray(scores)))
        return jnp.max(jnp.abs(found - self.shares) / jnp.where(self.shares > 0, self.shares, 1))


def at_level(by_level: Array, level: Array) -> Array:
    """Of values with a last axis over the levels, take that of each point's own level."""
    return jnp.take_along_axis(by_level, level[..., None], axis=-1)[..., 0]


def _panel_nodes(lower: AnyArray, upper: AnyArray) -> tuple[Array, Array]:
    """The scores of a rule between each two ends, and their weights under the normal law."""
    points, weights = (part.astype(lower.dtype) for part in _PANEL_RULE)
    width = (upper - lower)[..., None]
    scores = lower[..., None] + width * points
    density = array_module(scores).exp(-(scores**2) / 2) / (2 * np.pi) ** 0.5
    return cast(Array, scores), width * weights * density


@cache
def _all_nodes() -> tuple[np.ndarray, np.ndarray]:
    scores, weights = _panel_nodes(_PANEL_EDGES[:-1], _PANEL_EDGES[1:])
    return np.ravel(scores), np.ravel(weights)
