"""Kendall's tau and the tail coefficients of many fits."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcop.engine.bundles import Bundle, Member, bundle_of
from jaxcop.engine.lanes import Block, Queue, columns
from jaxcop.engine.sizes import TURNS, Sizes, sizes_for
from jaxcop.engine.tables import padded
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.rotation import rotate
from jaxcop.numerics.types import Flags
from jaxcop.runtime.devices import settings
from jaxcop.runtime.kernels import kernel

MEASURES = ("tau", "lower_tail", "upper_tail")


def dependence_measures(
    family: Family, sizes: Sizes, wanted: Flags, params: Array | np.ndarray
) -> Float[Array, "lanes 3"]:
    """The MEASURES of the candidates that `wanted`, (tables, TURNS), marks, in its flattened order.

    `params` has a row for every table and rotation that a workspace has room for, so that chunks
    of any size share the kernel.
    """
    lanes = np.flatnonzero(wanted).astype(np.int32)
    # Some families integrate over hundreds of nodes for each lane, so blocks are narrow.
    width = sizes.blocks.lanes // 8
    bundle = bundle_of(family, (sizes.blocks, settings().precision))
    member = np.int32(bundle.index(family))
    return _measures(
        bundle, width, member, padded(lanes, len(params), 0), np.int32(len(lanes)), params
    )


def measures_of(copulas: Sequence[Copula]) -> Float[np.ndarray, "copulas 3"]:
    """The MEASURES of each copula, with one call for as many of a family as a workspace holds."""
    sizes = sizes_for(1)
    found = np.zeros((len(copulas), len(MEASURES)))
    for family in {copula.definition for copula in copulas if copula.params.size}:
        members = [i for i, copula in enumerate(copulas) if copula.definition is family]
        for start in range(0, len(members), sizes.lane_tables):
            part = members[start : start + sizes.lane_tables]
            wanted = np.array([[copulas[i].rotation // 90] for i in part]) == np.arange(TURNS)
            params = np.repeat([copulas[i].params for i in part], TURNS, axis=0)
            params = padded(params, sizes.lane_tables * TURNS)
            measures = np.asarray(dependence_measures(family, sizes, wanted, params))
            found[part] = measures[np.flatnonzero(wanted)]
    return found


def compile_measures(family: Family, sizes: Sizes) -> None:
    params = np.zeros((sizes.lane_tables * TURNS, len(family.parameters)))
    dependence_measures(family, sizes, np.zeros((1, TURNS), bool), params)


@kernel(static=2)
def _measures(
    bundle: Bundle, width: int, member: Array, lanes: Array, count: Array, params: Array
) -> Array:
    queue = Queue(lanes, count, jnp.int32(1))

    def visit(block: Block, measures: Array) -> Array:
        own = columns(block.read(params))
        rotation = queue.rotation(block.lanes)

        def of_family(family: Family) -> Array:
            copula = rotate(family, own, rotation)
            found = [copula.tau(), *copula.tail_dependence()]
            return jnp.stack([jnp.full(width, value, float) for value in found], axis=-1)

        return block.write(measures, Member(bundle, member).apply(of_family))

    return queue.for_each_block(width, visit, jnp.zeros((len(params), len(MEASURES))))
