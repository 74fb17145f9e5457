"""The nodes of a continuous response, eta + noise, and its margin."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.place import Place
from jaxcop.copulas.scores import normal_scores
from jaxcop.kl.multivariate.population import Population, PredictorNodes, normalised
from jaxcop.laws.base import Law
from jaxcop.laws.rules import BaseRule, base_rule, standard_nodes
from jaxcop.numerics.cubature import normal_rule
from jaxcop.numerics.normal import LOG_SQRT_2PI
from jaxcop.numerics.quadrature import Rule
from jaxcop.numerics.types import Floats
from jaxcop.runtime.blocks import at_own_points

# The margin is exact at some knots. The first level has this many, and each has half as many again.
_FIRST_KNOTS = 24
_FIRST_SINH_NODES = 12
_TERMS_AT_ONCE = 1_000_000
_LEAST = 1e-280
_LARGEST_ETA = 1e150


def noise_rule(noise: Law, level: int) -> Rule:
    """Hermite's would converge slowly past a kink. The sinh rule crowds around it."""
    if noise.standard_kinks():
        return base_rule("sinh", round(_FIRST_SINH_NODES * 1.5**level))
    rule = normal_rule(1, level)
    return rule.scores[0], rule.weight


def _nodes(noise: Law, x: Array, w: Array) -> tuple[Array, Array, Array]:
    """Values of the noise, their weights, and its log density there."""
    z, weight = standard_nodes(
        noise, "sinh" if noise.standard_kinks() else "hermite", BaseRule(x, w)
    )
    return noise.unstandardised(z), weight, noise.standard_logpdf(z) - jnp.log(noise.scale)


def _tails_and_density(noise: Law, value: Array) -> Float[Array, "points 3"]:
    z = (value - noise.loc) / noise.scale
    density = jnp.exp(noise.standard_logpdf(z)) / noise.scale
    return jnp.stack([*noise.standard_tails(z), density], axis=-1)


def with_continuous_response(
    predictors: PredictorNodes, eta: Floats, noise: Law, level: int
) -> Population:
    """Each node of the predictors gets a rule for the noise."""
    count = len(eta)
    found = at_own_points(_nodes, noise, *(own[None] for own in noise_rule(noise, level)))
    value, share, log_density = (own.reshape(count, *[1] * (eta.ndim - 2), -1) for own in found)
    # A model whose eta is too large to compute with is lost, and works on zeros meanwhile.
    usable = np.abs(eta) < _LARGEST_ETA
    weight = normalised(np.where(usable, predictors.weight, np.nan) * share)
    eta = np.where(usable, eta, 0)
    y = eta + value
    rows = [own.reshape(count, -1) for own in (y, eta, predictors.weight)]
    score, slope = (own.reshape(y.shape) for own in _margin(noise, level, *rows))
    log_margin = np.log(slope) - score**2 / 2 - LOG_SQRT_2PI
    information = np.asarray(log_density - log_margin)
    return Population(predictors, Place.from_scores(score), weight, information)


def _margin(
    noise: Law, level: int, y: Floats, eta: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The normal score of the response's CDF at y, and its slope. The arrays have a row for each model.

    The CDF is a mixture over the nodes of eta, which costs too much at every y. Between knots the score
    is interpolated, and the density is that of the interpolant, so the vine's law still has a mass of 1.
    """
    low, middle, high = _quartiles(eta, weight)
    centre = middle + noise.loc[:, None]
    spread = 2 * np.hypot(high - low, noise.scale[:, None])
    # The knots are even near the centre, and geometric in a heavy tail.
    t = np.arcsinh((y - centre) / spread)
    first, last = t.min(axis=1, keepdims=True), t.max(axis=1, keepdims=True)
    gaps = round(_FIRST_KNOTS * 1.5**level)
    knots = centre + spread * np.sinh(first + (last - first) * np.arange(gaps + 1) / gaps)

    sums = np.zeros((*knots.shape, 3))
    step = max(_TERMS_AT_ONCE // knots.size, 1)
    for start in range(0, eta.shape[1], step):
        part = slice(start, start + step)
        values = knots[:, :, None] - eta[:, None, part]
        terms = at_own_points(_tails_and_density, noise, values.reshape(len(y), -1))
        sums += (weight[:, None, None, part] @ terms.reshape(*values.shape, 3))[:, :, 0]
    below, above, density = np.moveaxis(np.fmax(sums, _LEAST), -1, 0)
    scores = normal_scores(below, above)
    slopes = density * np.exp(scores**2 / 2 + LOG_SQRT_2PI)

    piece = np.clip(((t - first) / (last - first) * gaps).astype(int), 0, gaps - 1)
    ends = (
        [np.take_along_axis(own, piece + side, axis=1) for side in (0, 1)]
        for own in (knots, scores, slopes)
    )
    return _increasing_piece(y, *ends)


def _quartiles(values: Floats, weight: Floats) -> Float[np.ndarray, "3 models 1"]:
    order = np.argsort(values, axis=1)
    up_to = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    rank = np.column_stack([(up_to < share).sum(axis=1) for share in (0.25, 0.5, 0.75)])
    return np.take_along_axis(values, np.take_along_axis(order, rank, axis=1), axis=1).T[..., None]


def _increasing_piece(
    y: Floats, knots: list[Floats], scores: list[Floats], slopes: list[Floats]
) -> tuple[Floats, Floats]:
    """The rational quadratic of Gregory and Delbourgo (1982) between two knots, and its slope.

    Unlike a cubic, it increases whatever the slopes at the knots are.
    """
    width = knots[1] - knots[0]
    rise = np.maximum(scores[1] - scores[0], 1e-30)
    left, right = (slope * width / rise for slope in slopes)
    x = np.clip((y - knots[0]) / width, 0, 1)
    both = x * (1 - x)
    divisor = x**2 + (1 - x) ** 2 + (left + right) * both
    score = scores[0] + rise * (x**2 + left * both) / divisor
    return score, rise / width * (right * x**2 + 2 * both + left * (1 - x) ** 2) / divisor**2
