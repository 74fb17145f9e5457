"""The derivatives of a minimum of the KL divergence, which a search has found, in the model's table.

Each rule is written with these same two functions, so that it can be differentiated again.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcop.engine.box import box_of
from jaxcop.engine.models.tiles import ModelTable, table_divergence
from jaxcop.families.base import Family
from jaxcop.numerics.derivatives import kept_jvp
from jaxcop.numerics.linear import generalised_inverse
from jaxcop.numerics.promotion import lenient


class Stationary(NamedTuple):
    """Where the search ended. It carries no derivatives."""

    params: Array
    rotation: Array


@partial(kept_jvp, nondiff_argnums=(0,))
def minimiser(family: Family, found: Stationary, table: ModelTable) -> Array:
    """The parameters that were found, as a function of the table."""
    return found.params


@minimiser.defjvp
@lenient()
def _minimiser_jvp(
    family: Family, primals: tuple[Stationary, ModelTable], tangents: tuple[Stationary, ModelTable]
) -> tuple[Array, Array]:
    """The implicit function theorem: the parameters not on a bound move by -H^-1 d(gradient)."""
    found, table = primals
    params = minimiser(family, found, table)
    if not family.parameters:
        return params, jnp.zeros_like(params)
    axes = box_of(family, params.dtype).axes
    free = jnp.stack(
        [(x > axis.least) & (x < axis.most) for axis, x in zip(axes, found.params, strict=True)]
    )

    def gradient(at: Array, table: ModelTable) -> Array:
        slope = jax.jacfwd(lambda x: table_divergence(family, tuple(x), found.rotation, table))(at)
        return jnp.where(free, slope, 0)

    hessian = jnp.where(free[None], jax.jacfwd(gradient)(params, table), 0)
    _, push = jax.jvp(partial(gradient, params), (table,), tangents[1:])
    with jax.default_matmul_precision("highest"):
        return params, -generalised_inverse((hessian + hessian.T) / 2) @ push


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def least_divergence(family: Family, found: Stationary, table: ModelTable) -> Array:
    """The divergence at the minimiser."""
    return table_divergence(family, tuple(found.params), found.rotation, table)


@least_divergence.defjvp
@lenient()
def _least_divergence_jvp(
    family: Family, primals: tuple[Stationary, ModelTable], tangents: tuple[Stationary, ModelTable]
) -> tuple[Array, Array]:
    """The envelope theorem: the minimiser's own motion has no part in the first derivative."""
    found, table = primals
    params = tuple(minimiser(family, found, table))
    return jax.jvp(
        partial(table_divergence, family, params, found.rotation), (table,), tangents[1:]
    )
