"""A family's one kernel: rounds of evaluating its lanes on a page, and stepping them.

Tables, rotations, parameters and the amount of work are all data, so the kernel serves every model
and every sample. Tables that fit in one page are descended on in a single call.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxcop.engine.bundles import Bundle, Member
from jaxcop.engine.lanes import Lanes
from jaxcop.engine.objective import PagePass, Tier, Totals
from jaxcop.engine.sizes import Blocks
from jaxcop.engine.starts import start_count
from jaxcop.engine.stepping import Descents, advance
from jaxcop.engine.tables import Form, Page
from jaxcop.runtime.kernels import kernel


class Buffers(NamedTuple):
    """What the kernel updates in place."""

    state: Descents
    totals: Totals


class Orders(NamedTuple):
    """What a call is to do. They are data, since a kernel for each job would compile the family again."""

    rounds: int = 1  # at most
    step: int = 0  # whether a round ends in a step; not if more pages are to come
    drop: int = 0  # whether lanes that follow a sibling are dropped
    keep_nodes: int = 0  # whether the terms of each node are stored
    member: int = 0  # the family's place in its bundle


def tiers_of(bundle: Bundle, precision: str) -> list[Tier]:
    if precision == "float64":
        return ["all"]
    if any(parameter.may_need_float64 for family in bundle for parameter in family.parameters):
        return ["float32", "beyond_float32"]
    return ["float32"]


def _width(bundle: Bundle, form: Form, blocks: Blocks) -> int:
    if any(family.costly for family in bundle):
        return blocks.costly
    return blocks.points if form is Form.POINTS else blocks.tiles


@kernel(static=3, donate="buffers", fuse=True)
def run_rounds(
    bundle: Bundle,
    precision: str,
    blocks: Blocks,
    page: Page,
    lanes: Lanes,
    span: Int[Array, " 2"],
    orders: Int[Array, " 5"],
    buffers: Buffers,
) -> Buffers:
    """Run rounds until the queue is empty, or the `Orders` allow no more. See `PagePass` for `span`."""
    rounds, steps, drop, keep_nodes, member = orders
    family = Member(bundle, member)
    box = family.box()
    siblings = max(map(start_count, bundle))

    def step(_: Array, buffers: Buffers) -> Buffers:
        state, totals = buffers
        state, sums = advance(box, blocks.lanes, siblings, drop > 0, lanes, state, totals.sums)
        return Buffers(state, totals._replace(sums=sums))

    def unfinished(loop: tuple[Array, Buffers]) -> Array:
        done, buffers = loop
        return (done < rounds) & (buffers.state.queue.length > 0)

    def one_round(loop: tuple[Array, Buffers]) -> tuple[Array, Buffers]:
        done, (state, totals) = loop
        for tier in tiers_of(bundle, precision):
            one_pass = PagePass(
                family, tier, page, lanes, span, state.queue, state.params, keep_nodes
            )
            totals = one_pass.add_to(totals, _width(bundle, page.tiles.form, blocks))
        # A loop that runs once or never updates in place, where `lax.cond` would copy.
        return done + 1, lax.fori_loop(jnp.int32(0), steps, step, Buffers(state, totals))

    _, buffers = lax.while_loop(unfinished, one_round, (jnp.int32(0), buffers))
    return buffers
