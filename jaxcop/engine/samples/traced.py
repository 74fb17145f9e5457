"""The greatest likelihood of samples whose places may be traced."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcop.copulas.conditional import LOG_PROB, inner_point
from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.place import Place, PlaceKinds
from jaxcop.copulas.registry import Choice
from jaxcop.copulas.rotation import rotate
from jaxcop.engine.samples.tables import SMALL_SAMPLE, sign_doubt
from jaxcop.engine.search import MANY_CATEGORIES
from jaxcop.engine.starts import RARE_SHARE, Impression
from jaxcop.engine.tables import Cases, PlaceTiles
from jaxcop.engine.traced import Traits, in_groups, least_of, searched
from jaxcop.numerics.types import AnyArray

# The gain in the mean of `log_prob` by which two optima are told apart.
_TOLERANCE = 1e-10


class MaximumLikelihood(NamedTuple):
    """The result of `maximum_likelihood`. Each field has the shape of the batch, and `params` one more axis.

    Attributes:
        loglik: The greatest weighted sum of `log_prob`.
        params: The parameters that reach it, padded with zeros to the longest family asked for.
        family: The winner's position among the families, in the order of first mention.
        rotation: Its rotation, in degrees.
        converged: Whether the solver converged, which it may have done on a bound.

    Examples:
        >>> u, v = jc.places([0, 0, 1, 0, 1, 1], [1.2, 2.5, 2.1, 3.3, 4.0, 5.1])
        >>> found = jc.maximum_likelihood(u, v, "gaussian")
        >>> print(f"{found.loglik:.3f} at rho {found.params[0]:.2f}")
        -3.299 at rho 0.74
    """

    loglik: Array
    params: Array
    family: Array
    rotation: Array
    converged: Array


class _Sample(NamedTuple):
    """The rows of one sample as one tile, with weights that sum to 1."""

    tiles: PlaceTiles

    def value(self, family: Family, params: Params, rotation: ArrayLike) -> Array:
        logs = self.tiles.log_probs(rotate(family, params, rotation))
        (weight,) = self.tiles.weight
        return -jnp.sum(weight * jnp.where((weight == 0) & (logs == -jnp.inf), 0, logs))


def _traits(u: Place, v: Place, weight: Array) -> Traits:
    """What `SampleTables` finds by counting, for arrays of the shape (samples, rows)."""
    weight = jnp.where(u.log_width == 0, 0, weight)
    total = weight.sum(axis=1)
    # The effective number of rows, so that the scale of the weights does not change the search.
    n = 1 / jnp.sum((weight / total[:, None]) ** 2, axis=1)

    def mean(values: AnyArray) -> Array:
        return jnp.sum(weight * values, axis=1) / total

    x, y = inner_point(u).score, inner_point(v).score
    rare = mean(~u.is_point & (u.width < RARE_SHARE))
    # Each category's rows have its width in all.
    categories = mean(jnp.where(u.is_point, 0, 1 / jnp.maximum(u.width, RARE_SHARE)))
    awkward = (n < SMALL_SAMPLE) | (categories > MANY_CATEGORIES - 0.5)
    return Traits(Impression(mean(x * y), mean(x * x), rare), awkward, sign_doubt(n))


def traced_maximum(
    u: Place, v: Place, weight: Array, choices: Sequence[Choice], kinds: Sequence[PlaceKinds[bool]]
) -> MaximumLikelihood:
    """The best of all the choices, for each sample of arrays that have the shape (samples, rows).

    `kinds` are those that u, and v, may hold.
    """
    cases = Cases(tuple(case for case in LOG_PROB if case.suits(*kinds)))

    def of_group(group: tuple[Place, Place, Array]) -> MaximumLikelihood:
        u, v, weight = group
        n = weight.sum(axis=1)
        tiles = jax.tree.map(
            lambda rows: rows[:, None], PlaceTiles(u, v, (weight / n[:, None],), cases)
        )
        found = searched(tiles, _traits(u, v, weight), _TOLERANCE, choices)
        least = jax.vmap(lambda *own: least_of(choices, *own))(found, _Sample(tiles))
        return MaximumLikelihood(
            -n * least.value, least.params, least.family, least.rotation, least.converged
        )

    return in_groups(of_group, (u, v, weight), weight.shape[1])
