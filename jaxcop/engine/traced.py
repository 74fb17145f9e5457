"""The search of `solve` in operations that JAX can trace, and the derivatives of what it finds.

Under a trace nothing can depend on a value that the host sees. So there is one table, on which the
starts and the rivals descend in dense rounds.

`_minimiser` and `_least_value` give the derivatives of a minimum in its table. The rule of each is
written with those same two functions, so that it can be differentiated again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.registry import Choice
from jaxcop.engine.box import box_of
from jaxcop.engine.fits import HANDICAP
from jaxcop.engine.lanes import Optima
from jaxcop.engine.search import LEEWAY, Chunk, least_tolerance, start_search
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.starts import Impression
from jaxcop.engine.tables import Page, PlaceTiles, Role, Tiles
from jaxcop.numerics.derivatives import kept_jvp
from jaxcop.numerics.linear import generalised_inverse
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.status import Status, succeeded
from jaxcop.numerics.types import AnyArray
from jaxcop.runtime.devices import wide_blocks
from jaxcop.runtime.kernels import inlined

Tree = TypeVar("Tree")
Result = TypeVar("Result")

# The nodes of the problems that are searched together, and of a bench: on a CPU, and on a GPU.
_GROUP_NODES = (2**18, 2**22)
_BENCH_NODES = (2**12, 2**21)


class Table(Protocol):
    """One problem, as a pytree that can be differentiated."""

    def value(self, family: Family, params: Params, rotation: ArrayLike) -> Array:
        """What is minimised. It is a mean over the problem's weight."""


class Traits(NamedTuple):
    """What the search must know of each problem besides its tiles, as in a `Chunk`."""

    impression: Impression
    awkward: Array
    doubt: AnyArray | float
    poor_value: Array | None = None
    offset: Array | float = 0  # a problem's value is this plus the objective on its tiles


class Stationary(NamedTuple):
    """Where the search ended. It carries no derivatives."""

    params: Array
    rotation: Array
    status: Array
    value: Array | None = None  # None if the search did not evaluate it


@partial(kept_jvp, nondiff_argnums=(0,))
def _minimiser(family: Family, found: Stationary, table: Table) -> Array:
    """The parameters that were found, as a function of the table."""
    return found.params


@_minimiser.defjvp
@lenient()
def _minimiser_jvp(
    family: Family,
    primals: tuple[Stationary, Table],
    tangents: tuple[Stationary, Table],
) -> tuple[Array, Array]:
    """The implicit function theorem: the parameters not on a bound move by -H^-1 d(gradient)."""
    found, table = primals
    params = _minimiser(family, found, table)
    if not family.parameters:
        return params, jnp.zeros_like(params)
    axes = box_of(family, params.dtype).axes
    free = jnp.stack(
        [(x > axis.least) & (x < axis.most) for axis, x in zip(axes, found.params, strict=True)]
    )

    def gradient(at: Array, table: Table) -> Array:
        slope = jax.jacfwd(lambda x: table.value(family, tuple(x), found.rotation))(at)
        return jnp.where(free, slope, 0)

    hessian = jnp.where(free[None], jax.jacfwd(gradient)(params, table), 0)
    _, push = jax.jvp(partial(gradient, params), (table,), tangents[1:])
    with jax.default_matmul_precision("highest"):
        return params, -generalised_inverse((hessian + hessian.T) / 2) @ push


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_value(family: Family, found: Stationary, table: Table) -> Array:
    """The value at the minimiser."""
    if found.value is not None:
        return found.value
    return table.value(family, tuple(found.params), found.rotation)


@_least_value.defjvp
@lenient()
def _least_value_jvp(
    family: Family,
    primals: tuple[Stationary, Table],
    tangents: tuple[Stationary, Table],
) -> tuple[Array, Array]:
    """The envelope theorem: the minimiser's own motion has no part in the first derivative."""
    found, table = primals
    params = tuple(_minimiser(family, found, table))
    return jax.jvp(lambda own: own.value(family, params, found.rotation), (table,), tangents[1:])


class Least(NamedTuple):
    """The least value of one choice, or of all."""

    value: Array
    params: Array  # padded with zeros to the longest family
    family: Array  # its position among the choices
    rotation: Array
    status: Array

    @property
    def converged(self) -> Array:
        return succeeded(self.status) & jnp.isfinite(self.value)


def in_groups(function: Callable[[Tree], Result], problems: Tree, nodes: int) -> Result:
    """Apply a function of a flat batch to groups of equal size, so that the memory is bounded."""
    count = len(jax.tree.leaves(problems)[0])
    groups = -(-count // max(1, _GROUP_NODES[wide_blocks()] // nodes))
    if groups == 1:
        return function(problems)
    member = np.minimum(np.arange(count + -count % groups), count - 1).reshape(groups, -1)
    found = lax.map(function, jax.tree.map(lambda field: field[member], problems))
    return jax.tree.map(lambda field: field.reshape(member.size, *field.shape[2:])[:count], found)


def searched(
    tiles: Tiles | PlaceTiles, traits: Traits, tolerance: float, choices: Sequence[Choice]
) -> list[Stationary]:
    """The best of each choice for each problem. The fields of `tiles` have a first axis of problems."""
    count, own_tiles, nodes = tiles.weight[0].shape
    tiles, traits = lax.stop_gradient((tiles, traits))
    # Most candidates have one start and two rotations, so a wider bench would stay empty.
    bench = int(np.clip(_BENCH_NODES[wide_blocks()] // nodes, own_tiles, 2 * count * own_tiles))
    all_tiles = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), tiles)
    first_tile = own_tiles * jnp.arange(count, dtype=jnp.int32)
    tile_count = jnp.full(count, own_tiles, jnp.int32)
    no_cells = jnp.zeros((count * own_tiles, 0))
    page = Page._make([all_tiles, first_tile, tile_count, Role.PLAIN, no_cells])
    tables = [page]
    rounding = least_tolerance(tiles.weight[0].dtype.name)
    chunk = Chunk(
        Sizes(count, count, count * own_tiles, bench),
        exact=tables,
        short=tables,
        finer=lambda: tables,
        impression=traits.impression,
        tolerance=np.full(count, max(tolerance, rounding)),
        leeway=np.full(count, LEEWAY),
        awkward=traits.awkward,
        large=np.zeros(count, bool),
        poor_value=traits.poor_value,
    )
    with inlined():
        search = start_search(chunk)
        fitted = [choice for choice in choices if choice.family.parameters]
        wanted = {choice.family: choice.suited(search.rho, traits.doubt) for choice in fitted}
        optima = search.with_fits(wanted).optima

    def best(family: Family) -> Stationary:
        if not family.parameters:
            zeros = jnp.zeros(count, int)
            return Stationary(jnp.zeros((count, 0)), zeros, zeros + Status.CONVERGED)
        first = Optima(*(field[:, :, 0] for field in optima[family]))
        merit = jnp.where(wanted[family], _merit(first.value, first.status), jnp.inf)
        turn = jnp.argmin(merit, axis=1)
        params, value, status = (field[jnp.arange(count), turn] for field in first)
        return Stationary(params, 90 * turn, status.astype(int), value + traits.offset)

    return [best(choice.family) for choice in choices]


def _merit(value: Array, status: Array) -> Array:
    """As in `project`, a value that is not finite comes last, and one that underflowed next to last."""
    largest = jnp.finfo(value.dtype).max
    ranked = jnp.where(status == Status.UNDERFLOW, largest / 2, value)
    return jnp.where(jnp.isfinite(value), ranked, largest)


def least_of(
    choices: Sequence[Choice], found: Sequence[Stationary], table: Table, with_params: bool = True
) -> Least:
    """The best choice for one problem. Without `with_params` the minimiser has no derivative."""
    sizes = np.array([len(choice.family.parameters) for choice in choices])

    def of_choice(position: int, own: Stationary) -> Least:
        family = choices[position].family
        params = _minimiser(family, own, table) if with_params else own.params
        padded = jnp.pad(params, (0, sizes.max() - len(params)))
        value = _least_value(family, own, table)
        return Least(value, padded, jnp.array(position), own.rotation, own.status)

    each = jax.tree.map(
        lambda *fields: jnp.stack(fields), *map(of_choice, range(len(found)), found)
    )
    best = jnp.argmin(_merit(each.value + HANDICAP * sizes, each.status))
    return Least(*(field[best] for field in each))
