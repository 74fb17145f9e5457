"""The divergence of models, and its minimum, on a fixed number of nodes that JAX can trace."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.registry import Choice
from jaxcop.engine.models.quadrature import TOLERANCE
from jaxcop.engine.models.tiles import ModelTable, traced_table
from jaxcop.engine.search import MANY_CATEGORIES, WEAK
from jaxcop.engine.starts import impression_of
from jaxcop.engine.terms import evaluate_tiles
from jaxcop.engine.traced import Stationary, Traits, in_groups, least_of, searched
from jaxcop.laws.model import Model

# The weight of cells that underflow, from which on the divergence is visibly wrong.
_MOST_UNDERFLOW = 1e-8


class MinimumKL(NamedTuple):
    """The result of `minimum_kl`. Each field has the batch shape of the model, and `params` one more axis.

    Attributes:
        kl: The least divergence.
        params: The parameters that reach it, padded with zeros to the longest family asked for.
        family: The winner's position among the families, in the order of first mention.
        rotation: Its rotation, in degrees.
        kl_error: The change in `kl` under twice the nodes.
        converged: Whether the solver converged. That says nothing of the quadrature.

    Examples:
        >>> found = jc.minimum_kl(jc.Mixture([0.4, 0.6], jc.Normal([0, 1.5])), "gaussian")
        >>> print(f"{found.kl:.4f} at rho {found.params[0]:.3f}")
        0.0009 at rho 0.740
    """

    kl: Array
    params: Array
    family: Array
    rotation: Array
    kl_error: Array
    converged: Array


def traced_divergence(
    model: Model, family: Family, params: Params, rotation: ArrayLike, rule: str, nodes: int
) -> Array:
    """The KL divergence from a single model to one copula."""
    return traced_table(model, rule, nodes).value(family, params, rotation)


def traced_minimum(
    models: Model, choices: Sequence[Choice], nodes: int, with_params: bool
) -> MinimumKL:
    """The least of all the choices, for each of a flat batch. See `least_of` for `with_params`."""

    def finished(model: Model, table: ModelTable, found: list[Stationary]) -> MinimumKL:
        least = least_of(choices, found, table, with_params)
        tiles = lax.stop_gradient(table.tiles).tiles_last()
        finer = traced_table(lax.stop_gradient(model), "sinh", 2 * nodes)

        def checks(choice: Choice, own: Stationary) -> Array:
            copula = choice.family, tuple(own.params), own.rotation
            return jnp.stack([finer.value(*copula), evaluate_tiles(*copula, tiles).underflow])

        on_finer, underflow = jnp.stack(list(map(checks, choices, found)))[least.family]
        error = jnp.abs(on_finer - lax.stop_gradient(least.value))
        converged = least.converged & (underflow < _MOST_UNDERFLOW)
        return MinimumKL(least.value, least.params, least.family, least.rotation, error, converged)

    def of_group(group: Model) -> MinimumKL:
        tables = jax.vmap(lambda model: traced_table(model, "sinh", nodes))(group)
        by_tile = jax.vmap(lambda tiles: impression_of(tiles.tiles_last()))(tables.tiles)
        impression = jax.tree.map(lambda field: field.sum(axis=1), by_tile)
        awkward = jnp.full(group.batch_shape, group.categories >= MANY_CATEGORIES)
        traits = Traits(impression, awkward, WEAK, tables.poor_value, tables.entropy)
        return jax.vmap(finished)(group, tables, searched(tables.tiles, traits, TOLERANCE, choices))

    return in_groups(of_group, models, nodes * models.categories)
