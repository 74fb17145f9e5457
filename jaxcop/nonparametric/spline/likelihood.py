"""The likelihood of a binned sample, with its gradient and information.

The parameters are an intercept for each level, a coefficient for each contrast and mode, and one
for each of the usual shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.nonparametric.spline.basis import cardinal_splines, modes
from jaxcop.nonparametric.spline.binning import NODE_SCORES, Binned
from jaxcop.nonparametric.spline.shapes import SHAPES


class Local(NamedTuple):
    """The log-likelihood's gradient and expected information at some parameters."""

    gradient: Float[Array, "parameters"]
    information: Float[Array, "parameters parameters"]


class Likelihood:
    """That of one sample.

    Attributes:
        free: Which parameters may move. The others belong to padding, or change nothing.
    """

    def __init__(self, sample: Binned) -> None:
        self.sample = sample
        self.levels, self.contrasts = sample.contrasts.shape
        self.real = jnp.asarray(sample.shares > 0)
        self.modes = cardinal_splines(NODE_SCORES) @ modes().at_knots
        # Each shape, as a change of the intercepts and coefficients.
        self.shapes = jnp.pad(sample.shapes.reshape(SHAPES, -1), [(0, 0), (self.levels, 0)])

        # A shift of all intercepts changes nothing, so the commonest level's is held at 0.
        held = ~self.real | (jnp.arange(self.levels) == jnp.argmax(sample.shares))
        unused = jnp.repeat(~jnp.any(sample.contrasts != 0, axis=0), self.modes.shape[1])
        self.free = jnp.concatenate([~held, ~unused, jnp.ones(SHAPES, bool)])

    def independence(self) -> Array:
        """Return the parameters at which the levels do not depend on v."""
        shares = jnp.where(self.real, self.sample.shares / self.sample.shares.max(), 1)
        return jnp.pad(jnp.log(shares), (0, len(self.free) - self.levels))

    def logits(self, params: Array, modes_there: np.ndarray) -> Float[Array, "scores levels"]:
        """Return the logits at the scores where the modes have these values."""
        plain = params[:-SHAPES] + params[-SHAPES:] @ self.shapes
        coefficients = plain[self.levels :].reshape(self.contrasts, -1)
        return plain[: self.levels] + modes_there @ (self.sample.contrasts @ coefficients).T

    def _log_probabilities(self, params: Array) -> Float[Array, "places levels"]:
        # Padding gets a logit whose probability is 0, but whose log is finite.
        at_nodes = jax.nn.log_softmax(jnp.where(self.real, self.logits(params, self.modes), -1e9))
        in_intervals = self.sample.means @ jnp.exp(at_nodes)
        return jnp.concatenate([at_nodes, jnp.log(jnp.maximum(in_intervals, 1e-200))])

    def value(self, params: Array) -> Array:
        return jnp.sum(self.sample.weights * self._log_probabilities(params))

    def local(self, params: Array) -> Local:
        nodes = len(self.modes)
        weights = jnp.asarray(self.sample.weights)
        probabilities = jnp.exp(self._log_probabilities(params))
        p = probabilities[:nodes]
        # How each level's contrasts differ from their mean at a node.
        centred = self.sample.contrasts - (p @ self.sample.contrasts)[:, None]
        gradient, information = self._of_nodes(p, centred, weights[:nodes])
        if len(self.sample.means):
            wide = self._of_intervals(p, centred, probabilities[nodes:], weights[nodes:])
            gradient += wide.gradient
            information += wide.information

        gradient = jnp.concatenate([gradient, self.shapes @ gradient])
        mixed = self.shapes @ information
        information = jnp.block([[information, mixed.T], [mixed, mixed @ self.shapes.T]])
        return Local(gradient * self.free, information * self.free * self.free[:, None])

    def _of_nodes(self, p: Array, centred: Array, weights: Array) -> Local:
        expected = weights.sum(axis=1, keepdims=True) * p
        residuals = weights - expected
        slopes = (residuals @ self.sample.contrasts).T @ self.modes
        gradient = jnp.concatenate([residuals.sum(axis=0), slopes.ravel()])

        weighted = expected[..., None] * centred
        intercepts = jnp.diag(expected.sum(axis=0)) - expected.T @ p
        mixed = jnp.einsum("nlc,nm->lcm", weighted, self.modes).reshape(self.levels, -1)
        covariances = jnp.sum(weighted[..., None] * centred[:, :, None], axis=1)
        products = self.modes[:, :, None] * self.modes[:, None]
        coefficients = jnp.einsum("ncd,nmk->cmdk", covariances, products).reshape(slopes.size, -1)
        return Local(gradient, jnp.block([[intercepts, mixed], [mixed.T, coefficients]]))

    def _of_intervals(self, p: Array, centred: Array, mean_p: Array, weights: Array) -> Local:
        # The score of a level in an interval is the mean of that at its nodes, given the level.
        posterior = self.sample.means[:, None, :] * p.T / mean_p[..., None]
        of_intercepts = posterior.sum(axis=2, keepdims=True) * jnp.eye(self.levels) - posterior @ p
        at_nodes = (centred[..., None] * self.modes[:, None, None]).reshape(*p.shape, -1)
        of_coefficients = jnp.einsum("iln,nlq->ilq", posterior, at_nodes)
        scores = jnp.concatenate([of_intercepts, of_coefficients], axis=2).reshape(weights.size, -1)
        expected = weights.sum(axis=1, keepdims=True) * mean_p
        return Local(weights.ravel() @ scores, scores.T * expected.ravel() @ scores)
