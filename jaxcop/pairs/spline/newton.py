"""Maximise the penalised likelihood of a binned sample, and choose the penalties.

Without intervals the penalised likelihood is concave, so Newton's method needs no second start.
After each step the penalties move toward the maximum of the Laplace marginal likelihood, by the
update of Fellner and Schall.

The parameters are an intercept for each level, a coefficient for each contrast and mode, and one
for each of the usual shapes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcop.numerics.linear import positive_inverse
from jaxcop.pairs.spline.basis import SHAPES, cardinal_splines, modes
from jaxcop.pairs.spline.binning import NODE_SCORES, Binned
from jaxcop.pairs.spline.curves import Curves
from jaxcop.runtime.kernels import kernel

_MOST_STEPS = 150
# The penalties are held from this step on, so that the coefficients settle.
_LAST_SMOOTHING_STEP = 50
_MOST_HALVINGS = 30
_LEAST_GAIN = 1e-3
_LEAST_CHANGE_OF_EDF = 0.04

# The least strength of a penalty keeps the logits finite when the levels are separated.
_STRENGTHS = (1e-4, 1e7)
_MOST_FACTOR = 8.0
# Contrasts from this one on may be large though the smoother ones are not, as when answers heap on
# round values.
_FIRST_JAGGED = 6
# Each penalty is updated as if it had one more parameter, of just the size that it expects. That
# damps the steps of a penalty about which the data say little.
_DAMPING = 1.0
# This is added to each penalty's sum of squares. It is a weak prior against shrinking a part to 0.
_LEAST_SQUARES = 0.002


class Local(NamedTuple):
    """The log-likelihood's gradient and expected information at some parameters."""

    gradient: Float[Array, "parameters"]
    information: Float[Array, "parameters parameters"]


class _Likelihood:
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


class Smoothed(NamedTuple):
    curves: Curves
    edf: Array  # the effective number of parameters, besides the shares
    optimism: Array  # twice the log-likelihood that noise alone is expected to gain
    converged: Array


class _State(NamedTuple):
    steps: Array
    params: Float[Array, "parameters"]
    strengths: Float[Array, "penalties"]
    edf: Array
    optimism: Array
    done: Array


def _penalties(levels: int, contrasts: int) -> Float[np.ndarray, "penalties parameters"]:
    """Each penalty is a weighted sum of the squares of the parameters. Intercepts have none."""
    twists = modes().twists
    is_line = np.arange(len(twists)) == 0
    # The trend, the smooth contrasts and any jagged ones each have three penalties: on the slope, the
    # second derivative and the third.
    group = np.digitize(np.arange(contrasts), [1, _FIRST_JAGGED])
    on_splines = [
        np.kron(group == own, of_modes)
        for own in np.unique(group)
        for of_modes in (is_line, ~is_line, twists)
    ]
    rows = np.pad(np.array(on_splines, float), [(0, SHAPES), (levels, SHAPES)])
    rows[-SHAPES:, -SHAPES:] = np.eye(SHAPES)
    return rows


def _advance(likelihood: _Likelihood, penalties: np.ndarray, state: _State) -> _State:
    precision = state.strengths @ penalties
    local = likelihood.local(state.params)
    # The small ridge serves an intercept that separated data leave with no information.
    ridge = precision + ~likelihood.free + 1e-9
    covariance = positive_inverse(local.information + jnp.diag(ridge))
    gradient = local.gradient - precision * state.params
    step = covariance @ gradient
    params = _halve_until_better(likelihood, precision, state.params, step)

    # The share of each coefficient that the data determine, as against its penalty.
    penalised = likelihood.free & (precision > 0)
    determined = jnp.where(penalised, 1 - precision * jnp.diag(covariance), 0)
    edf = determined.sum()
    # `pull` is I - A, where A has `determined` on its diagonal. Noise gains the trace of 2 A - A A,
    # which is that of I - pull pull.
    pull = precision * covariance * penalised * penalised[:, None]
    optimism = penalised.sum() - jnp.sum(pull * pull.T)
    at_maximum = gradient @ step < _LEAST_GAIN * jnp.maximum(1, edf)
    settled = at_maximum & (jnp.abs(edf - state.edf) < _LEAST_CHANGE_OF_EDF)

    strengths = _better_strengths(penalties, state.strengths, determined, params)
    strengths = jnp.where(state.steps < _LAST_SMOOTHING_STEP, strengths, state.strengths)
    return _State(state.steps + 1, params, strengths, edf, optimism, settled)


def _halve_until_better(
    likelihood: _Likelihood, precision: Array, params: Array, step: Array
) -> Array:
    def merit(at: Array) -> Array:
        return likelihood.value(at) - precision @ at**2 / 2

    before = merit(params)
    # The slack is for rounding, which at the maximum would refuse every step.
    floor = before - 1e-12 * jnp.abs(before)
    halvings = lax.while_loop(
        lambda count: (count < _MOST_HALVINGS) & ~(merit(params + step * 0.5**count) >= floor),
        lambda count: count + 1,
        jnp.asarray(0.0),
    )
    return jnp.where(halvings < _MOST_HALVINGS, params + step * 0.5**halvings, params)


def _better_strengths(
    penalties: np.ndarray, strengths: Array, determined: Array, params: Array
) -> Array:
    """At the best strength, a penalty's value equals the parameters that it leaves to the data."""
    parts = strengths[:, None] * penalties
    own_edf = parts / jnp.maximum(parts.sum(axis=0), 1e-300) @ determined
    factor = (own_edf + _DAMPING) / (parts @ params**2 + _DAMPING + _LEAST_SQUARES * strengths)
    return jnp.clip(strengths * jnp.clip(factor, 1 / _MOST_FACTOR, _MOST_FACTOR), *_STRENGTHS)


def _smooth(sample: Binned) -> Smoothed:
    likelihood = _Likelihood(sample)
    penalties = _penalties(likelihood.levels, likelihood.contrasts)
    first = _State(
        steps=jnp.asarray(0),
        params=likelihood.independence(),
        strengths=jnp.ones(len(penalties)).at[0].set(0.1),
        edf=jnp.asarray(-1.0),
        optimism=jnp.asarray(0.0),
        done=jnp.asarray(False),
    )
    last = lax.while_loop(
        lambda state: ~state.done & (state.steps < _MOST_STEPS),
        lambda state: _advance(likelihood, penalties, state),
        first,
    )
    logits = likelihood.logits(last.params, modes().at_knots).T
    curves, exact = Curves(jnp.asarray(sample.shares), logits).with_exact_shares()
    return Smoothed(curves, last.edf, last.optimism, last.done & exact)


@kernel()
def smooth_samples(samples: Binned) -> Smoothed:
    """Fit a block of samples, which lie along the first axis."""
    if len(samples.shares) > 1:
        return jax.vmap(_smooth)(samples)
    # One sample alone runs its loops with no masks.
    one = _smooth(jax.tree.map(lambda leaf: leaf[0], samples))
    return jax.tree.map(lambda leaf: leaf[None], one)
