"""The joint law of a regression's predictors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place, categories_of, log_size, point_at
from jaxcop.copulas.rotation import rotate
from jaxcop.kl.multivariate.model import by_names, checked_names
from jaxcop.kl.multivariate.population import Nesting, PredictorNodes
from jaxcop.laws.base import Law
from jaxcop.laws.batch import Batch, batch_shape_of, broadcast, if_valid, normal_scores_of, sampled
from jaxcop.laws.model import are_shares, cuts_of, positive_shares
from jaxcop.numerics.cubature import normal_rule
from jaxcop.numerics.linear import cholesky
from jaxcop.numerics.types import Floats, Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    array_module,
    as_floats,
    describe,
    require,
    require_definite,
)
from jaxcop.runtime.blocks import at_own_points
from jaxcop.runtime.draws import Seed

Tree = TypeVar("Tree")

# Each combination of the ordinal predictors' levels has nodes of its own.
MOST_COMBINATIONS = 4096
# The probabilities of levels are integrated over this many nodes at a time.
_NODES_AT_ONCE = 500_000
# An outer cutpoint, as a normal score.
_FAR = 1e6


class Predictors(Batch):
    """The joint law of one to five predictors, each continuous or ordinal.

    Args:
        margins: For each name, a law such as `Normal()`, or the shares of an ordinal's levels. The
            batch axes of all the arguments broadcast together.
        correlation: That of the Gaussian copula which joins them: one number for every pair, or a
            matrix in the order of `margins`. A data frame is read by its labels. By default
            they are independent.
        copula: For two predictors, a `Copula` to join them instead. The first is its U.

    Examples:
        >>> predictors = jc.Predictors({"a": jc.Normal(), "g": [0.3, 0.4, 0.3]}, correlation=0.4)
        >>> x = predictors.sample(0, 1000)
        >>> x["a"].shape, sorted(set(x["g"].tolist()))
        ((1000,), [0, 1, 2])
    """

    names: tuple[str, ...] = eqx.field(static=True)
    margins: tuple[Law | FloatArray, ...]
    correlation: Float[FloatArray, "*batch predictors predictors"]
    copula: Copula | None

    def __init__(
        self,
        margins: Mapping[str, Law | Numbers],
        correlation: Numbers | None = None,
        *,
        copula: Copula | None = None,
    ) -> None:
        if not isinstance(margins, Mapping):
            raise ValueError(f"margins must be a dict such as {{'a': Normal()}}, not {margins!r}")
        self.names = checked_names(list(margins))
        own = {name: _checked_margin(name, margin) for name, margin in margins.items()}
        matrix = checked_correlation(
            by_names("correlation", 0.0 if correlation is None else correlation, self.names),
            len(own),
        )
        shapes = {
            name: margin.shape if isinstance(margin, Law) else margin.shape[:-1]
            for name, margin in own.items()
        }
        dependence = {"the correlation": matrix.shape[:-2]}
        if copula is not None:
            if not isinstance(copula, Copula):
                raise ValueError(f"copula must be such as Copula('gumbel', 2), not {copula!r}")
            if len(own) != 2 or correlation is not None:
                raise ValueError("copula joins exactly two predictors, in place of correlation")
            dependence = {"the copula": copula.batch_shape}
        shape = batch_shape_of(shapes | dependence)
        self.margins = tuple(
            broadcast(margin, shape, None if isinstance(margin, Law) else margin.ndim - 1)
            for margin in own.values()
        )
        self.correlation = broadcast(matrix, shape, matrix.ndim - 2)
        self.copula = None if copula is None else broadcast(copula, shape, len(copula.batch_shape))
        if self.combinations > MOST_COMBINATIONS:
            raise ValueError(
                f"the levels of the ordinal predictors make {self.combinations:,} combinations, "
                f"more than the limit of {MOST_COMBINATIONS:,}"
            )

    def __repr__(self) -> str:
        joined = {"copula": self.copula} if self.copula else {"correlation": self.correlation}
        return describe(self, margins=dict(zip(self.names, self.margins, strict=True)), **joined)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.correlation.shape[:-2]

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each predictor, or 0 if it is continuous."""
        return tuple(0 if isinstance(own, Law) else own.shape[-1] for own in self.margins)

    @property
    def combinations(self) -> int:
        """The number of ways in which the ordinal predictors can take their levels."""
        return math.prod(filter(None, self.levels))

    def is_valid(self) -> Array:
        valid = jnp.diagonal(cholesky(self.correlation), axis1=-2, axis2=-1).min(axis=-1) > 0
        for own in self.margins:
            valid &= own.is_valid() if isinstance(own, Law) else are_shares(own)
        if self.copula is not None:
            valid &= self.copula.definition.admits(tuple(jnp.moveaxis(self.copula.params, -1, 0)))
        return valid

    def sample(self, key: Seed, n: int) -> dict[str, Array]:
        """Draw n rows: for each name an array of the shape (*batch, n). Levels are numbered from 0."""
        found = sampled(_draws, self, key, n, len(self.names))
        return dict(zip(self.names, found, strict=True))

    def draw(self, scores: Float[Array, "predictors n"]) -> list[Array]:
        """Turn independent normal scores into the values of a single model's predictors."""
        units = _units(self, _sequence(self), scores)
        return [_value(own, unit) for own, unit in zip(self.margins, units, strict=True)]


def _checked_margin(name: str, margin: Law | Numbers) -> Law | FloatArray:
    if isinstance(margin, Law):
        return margin
    if not np.iterable(margin):
        raise ValueError(
            f"{name} must be a law such as Normal(), or a list of shares, not {margin!r}"
        )
    shares = positive_shares(f"the shares of {name}", margin)
    return shares / shares.sum(axis=-1, keepdims=True)


def checked_correlation(given: Numbers, size: int) -> Float[FloatArray, "*batch size size"]:
    """An array is matrices if its last two axes are of this size, and otherwise numbers."""
    matrix = as_floats("correlation", given)
    if matrix.shape[-2:] != (size, size):
        rule = f"be a {size} by {size} matrix, or numbers between -1 and 1"
        rule += ", to be positive definite"
        require("correlation", matrix, lambda rho: abs(rho) < 1, rule)
        matrix = array_module(matrix).where(np.eye(size, dtype=bool), 1, matrix[..., None, None])
    require(
        "correlation",
        matrix,
        lambda own: abs(np.diagonal(own, axis1=-2, axis2=-1) - 1) < 1e-6,
        "have ones on its diagonal",
        own_axes=2,
    )
    require_definite("correlation", matrix)
    return matrix


def _draws(predictors: Predictors, *uniforms: Array) -> list[Array]:
    return [if_valid(predictors, own) for own in predictors.draw(normal_scores_of(uniforms))]


def _value(margin: Law | FloatArray, unit: Unit) -> Array:
    if isinstance(margin, Law):
        return margin.unstandardised(margin.standard_quantile(unit))
    return jnp.sum(unit.score > cuts_of(jnp.asarray(margin)).score[:, None], axis=0)


def _sequence(predictors: Predictors, nesting: Nesting = ()) -> tuple[int, ...]:
    """The order in which each is made from those before it. The continuous ones come first."""
    others = set(range(len(predictors.names))) - set(nesting)
    return *nesting, *sorted(others, key=lambda i: (bool(predictors.levels[i]), i))


def _factor(predictors: Predictors, sequence: Sequence[int]) -> Array:
    return cholesky(jnp.asarray(predictors.correlation)[np.ix_(sequence, sequence)])


def _units(predictors: Predictors, sequence: Sequence[int], scores: Array) -> list[Unit]:
    """The uniform variable behind each predictor, from a row of independent scores for each in turn."""
    if (copula := predictors.copula) is None:
        correlated = jnp.sum(_factor(predictors, sequence)[..., None] * scores, axis=1)
        found = list(map(Unit.from_score, correlated))
    else:
        rotated = rotate(copula.definition, tuple(jnp.asarray(copula.params)), copula.rotation)
        first, second = map(Unit.from_score, scores)
        found = [first, rotated.swapped(sequence[0] == 0).hinv(second, first)]
    return [found[position] for position in np.argsort(sequence)]


class Dimensions(NamedTuple):
    """Those of the integrals over some predictors."""

    continuous: int
    # The probability of a combination of levels is an integral over all but the last one's scores.
    latent: int

    @staticmethod
    def of(predictors: Predictors) -> Dimensions:
        continuous = predictors.levels.count(0)
        ordinal = len(predictors.levels) - continuous
        return Dimensions(continuous, 0 if predictors.copula else max(ordinal - 1, 0))


def predictor_nodes(predictors: Predictors, level: int, nesting: Nesting) -> PredictorNodes:
    """The nodes of a flat batch: a rule over the continuous predictors, by every level of the others."""
    (count,) = predictors.batch_shape
    sequence = _sequence(predictors, nesting)
    dimensions = Dimensions.of(predictors).continuous
    rule = normal_rule(dimensions, level, scattered=dimensions > len(nesting))
    scores = rule.scores.reshape(dimensions, rule.weight.size)
    shape = (count, *rule.weight.shape, *filter(None, predictors.levels), 1)
    found = {}
    if dimensions:
        by_node = at_own_points(_continuous, predictors, *scores[:, None], static=(sequence,))
        found = {
            i: _on_axes(by_node[i], shape, range(1, rule.weight.ndim + 1), nested=position + 1)
            for position, i in enumerate(sequence[:dimensions])
        }
    for axis, i in enumerate(sequence[dimensions:], start=rule.weight.ndim + 1):
        shares = np.asarray(predictors.margins[i])
        found[i] = _on_axes((np.indices(shares.shape)[1], categories_of(shares)), shape, [axis])
    given = _level_probabilities(predictors, sequence, scores, level)
    weight = (rule.weight.reshape(-1, 1) * given).reshape(shape)
    values, places = zip(*(found[i] for i in sorted(found)), strict=True)
    correlation = None if predictors.copula else np.asarray(predictors.correlation)
    nested = {}
    for axis in range(1, len(nesting)):
        line = Place.from_scores(normal_rule(1, level).scores[0])
        lines = jax.tree.map(lambda own: np.tile(own, (count, 1)), line)
        nested[nesting[: axis + 1]] = _on_axes(lines, shape, [axis + 1])
    return PredictorNodes(values, places, weight, rule.scrambles, correlation, nested)


def continuous_values(predictors: Predictors, scores: Sequence[Array]) -> list[Array]:
    """Those of a single model's continuous predictors, from as many independent normal scores."""
    return [value for value, _ in _continuous(_sequence(predictors), predictors, *scores).values()]


def _on_axes(rows: Tree, shape: tuple[int, ...], axes: Sequence[int], nested: int = 1) -> Tree:
    """Lay each model's row out on some axes of a population. It varies along the first `nested` of them."""
    own = [length if axis == 0 or axis in axes else 1 for axis, length in enumerate(shape)]
    kept = tuple(slice(1 if axis in axes[nested:] else None) for axis in range(len(shape)))
    return jax.tree.map(lambda field: field.reshape(own)[kept], rows)


def _continuous(
    sequence: Sequence[int], predictors: Predictors, *scores: Array
) -> dict[int, tuple[Array, Place]]:
    """The value and the place of each continuous predictor."""
    unused = [jnp.zeros_like(scores[0])] * (len(predictors.names) - len(scores))
    units = _units(predictors, sequence, jnp.stack([*scores, *unused]))
    return {
        i: (_value(margin, units[i]), point_at(units[i]))
        for i, margin in enumerate(predictors.margins)
        if isinstance(margin, Law)
    }


def _level_probabilities(
    predictors: Predictors, sequence: tuple[int, ...], scores: Floats, level: int
) -> Float[np.ndarray, "models nodes combinations"]:
    """The probability of each combination of levels, given each node of the continuous predictors."""
    shape = (*predictors.batch_shape, scores.shape[1], predictors.combinations)
    if predictors.combinations == 1:
        return np.ones(shape)
    level_axes = list(filter(None, predictors.levels))
    levels = np.indices(level_axes, float).reshape(len(level_axes), -1, 1)
    latent = normal_rule(Dimensions.of(predictors).latent, level).flattened()
    function = _log_levels_by_copula if predictors.copula else _log_levels
    step = max(_NODES_AT_ONCE // math.prod(shape), 1)
    total = np.zeros(shape)
    for start in range(0, len(latent.weight), step):
        part = slice(start, start + step)
        points = np.broadcast_arrays(*scores[..., None, None], *levels, *latent.scores[:, part])
        flat = (own.reshape(1, -1) for own in points)
        logs = at_own_points(function, predictors, *flat, static=(sequence,))
        total += np.exp(logs).reshape(*shape, -1) @ latent.weight[part]
    return total


def _log_levels(sequence: Sequence[int], predictors: Predictors, *points: Array) -> Array:
    """The integrand of Genz (1992), by which each ordinal's score is placed within its level in turn.

    The points are the continuous predictors' independent scores, the levels, and the latent scores.
    """
    count = len(predictors.names)
    first_ordinal = Dimensions.of(predictors).continuous
    factor = _factor(predictors, sequence)
    scores = list(points[:first_ordinal])
    total = jnp.zeros_like(points[0])
    for position, i in list(enumerate(sequence))[first_ordinal:]:
        inner = cuts_of(jnp.asarray(predictors.margins[i])).score
        cuts = jnp.pad(inner, 1, constant_values=(-_FAR, _FAR))
        level = points[position].astype(int)
        mean = sum(factor[position, k] * score for k, score in enumerate(scores))
        ends = [(cuts[end] - mean) / factor[position, position] for end in (level, level + 1)]
        place = Place.from_scores(*ends)
        total += place.log_width
        if position < count - 1:
            scores.append(_score_within(place, points[count + position - first_ordinal]))
    return total


def _score_within(place: Place, score: Array) -> Array:
    """That of the point which divides an interval as `score` divides (0, 1)."""
    share = Unit.from_score(score)
    below = jnp.logaddexp(place.log_below, place.log_width + share.log)
    above = jnp.logaddexp(place.log_above, place.log_width + share.log1m)
    return Unit.from_logs(below, above).score


def _log_levels_by_copula(sequence: Sequence[int], predictors: Predictors, *points: Array) -> Array:
    """`_log_levels` for two predictors, one or both of them ordinal."""
    assert predictors.copula is not None
    own = [points[position] for position in np.argsort(sequence)]
    u, v = (
        point_at(Unit.from_score(point))
        if isinstance(margin, Law)
        else categories_of(jnp.asarray(margin))[point.astype(int)]
        for margin, point in zip(predictors.margins, own, strict=True)
    )
    return jnp.asarray(predictors.copula.log_prob(u, v) + log_size(v))
