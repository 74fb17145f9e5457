"""Apply to each cell the formula that suits its two kinds of place, and pay for no other.

A formula returns three logs: of the probabilities, given the second place, of lying below the first,
within it and above it. Within a point, it is the log density. A formula gives NaN for what it
cannot compute, and leaves that to the later ones.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import Array, lax
from jaxtyping import Float

from jaxcop.copulas.families.base import Params
from jaxcop.copulas.place import (
    Flag,
    Place,
    PlaceKinds,
    from_logs,
    kinds_of,
    logs_of,
    possible_kinds,
)
from jaxcop.numerics.unit import select
from jaxcop.runtime.arrays import (
    FloatArray,
    call_in_precision,
    common_shape,
    is_traced,
    precision_of,
)
from jaxcop.runtime.blocks import CHEAP_BLOCK, each_by_columns
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import traceable

Shared = TypeVar("Shared")

ANY = PlaceKinds(point=True, sliver=True, wide=True)
NARROW = PlaceKinds(point=True, sliver=True, wide=False)
SLIVER = PlaceKinds(point=False, sliver=True, wide=False)
WIDE = PlaceKinds(point=False, sliver=False, wide=True)


class Rows(NamedTuple):
    """What may differ from cell to cell. All its arrays broadcast together."""

    params: Params
    u: Place
    v: Place

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [self.u.shape, self.v.shape, *map(np.shape, self.params[:1])]
        names = "the two places" + " and the batch of copulas" * bool(self.params)
        return common_shape(names, shapes)


class Case(NamedTuple, Generic[Shared]):
    """A formula, and the kinds of u and of v that it is for.

    One that is costly has a `block`. It gets that many cells at a time, in flat arrays.
    """

    formula: Callable[[Shared, Rows], Float[Array, "3 *cells"]]
    u: PlaceKinds[bool]
    v: PlaceKinds[bool]
    block: int | None = None

    def suits(self, u: PlaceKinds[Flag], v: PlaceKinds[Flag]) -> Flag:
        return _is_among(u, self.u) & _is_among(v, self.v)


def _is_among(kinds: PlaceKinds[Flag], wanted: PlaceKinds[bool]) -> Flag:
    chosen = [flags for flags, is_wanted in zip(kinds, wanted, strict=True) if is_wanted]
    return functools.reduce(operator.or_, chosen)


def by_cases(
    cases: tuple[Case[Shared], ...], tails: bool, shared: Shared, rows: Rows, batch_axes: int = 0
) -> Float[FloatArray, "3 *cells"]:
    """Return the three logs of each cell. Without `tails`, only the middle one means anything.

    The first `batch_axes` of the arrays in `shared` number several copulas, and come first among the cells'.
    """
    logs, places = jax.tree.flatten((rows.u, rows.v))
    if not batch_axes and not is_traced((shared, rows)):
        # What depends on a single copula's parameters alone is then computed once.
        single: Params = () if any(map(np.ndim, rows.params)) else rows.params
        rest = Rows(rows.params[len(single) :], rows.u, rows.v)
        found = np.asarray(on_host(cases, tails, [(shared, single)], rest)[0], precision_of(*logs))
        return jnp.asarray(found) if any(isinstance(log, Array) for log in logs) else found
    u_kinds, v_kinds = possible_kinds(rows.u), possible_kinds(rows.v)
    needed = tuple(case for case in cases if case.suits(u_kinds, v_kinds))

    def run(owner: tuple[Shared, Params], *logs: Array) -> Array:
        shared, params = owner
        return _traced(
            needed, tails, batch_axes, shared, Rows(params, *jax.tree.unflatten(places, logs))
        )

    return call_in_precision(run, (shared, rows.params), *logs)


def _unknown(tails: bool) -> list[float]:
    return [np.nan] * 3 if tails else [0, np.nan, 0]


@in_float64
def on_host(
    cases: tuple[Case[Shared], ...],
    tails: bool,
    copulas: Sequence[tuple[Shared, Params]],
    rows: Rows,
) -> Float[np.ndarray, "copulas 3 *cells"]:
    """Sort the cells out in NumPy, once for all the copulas, so that one compiled shape serves any number."""
    shape = rows.shape
    rows = jax.tree.map(partial(np.asarray, dtype=float), rows)
    copulas = [(shared, tuple(np.array(params, float))) for shared, params in copulas]
    u_kinds, v_kinds = kinds_of(rows.u), kinds_of(rows.v)
    columns = [*logs_of(rows.u), *logs_of(rows.v), *rows.params]
    matrix = np.stack(np.broadcast_arrays(*columns)).reshape(len(columns), -1)
    found = np.full((len(copulas), 3, matrix.shape[1]), np.array(_unknown(tails))[:, None])
    unknown = np.ones((len(copulas), *shape), bool)
    for case in cases:
        wanted = unknown & case.suits(u_kinds, v_kinds)
        if not wanted.any():
            continue
        chosen = np.flatnonzero(wanted.any(axis=0))
        unfinished = [i for i, cells in enumerate(wanted) if cells.any()]
        # Most often a case has every cell, and a slice spares the copies.
        part = slice(None) if len(chosen) == matrix.shape[1] else chosen
        own = matrix[:, part]
        # Slivers are rare, so a kernel for narrow places leaves out their arithmetic if it can.
        u_points, v_points = (
            not kinds.wide and bool(log_width.max() == -np.inf)
            for kinds, log_width in ((case.u, own[1]), (case.v, own[4]))
        )
        function = _OnColumns(case.formula, u_points, v_points)
        several = [copulas[i] for i in unfinished]
        results = each_by_columns(function, several, own, case.block or CHEAP_BLOCK)
        for i, new in zip(unfinished, results, strict=True):
            known = found[i][:, part]
            found[i][:, part] = np.where(np.isnan(known), new, known)
        unknown = np.isnan(found).any(axis=1).reshape(unknown.shape)
    return found.reshape(len(copulas), 3, *shape)


@dataclass(frozen=True)
class _OnColumns(Generic[Shared]):
    """A formula, as `by_columns` calls it."""

    formula: Callable[[Shared, Rows], Array]
    u_points: bool
    v_points: bool

    def __call__(self, arguments: tuple[Shared, Params], matrix: Array) -> Array:
        shared, params = arguments
        u = from_logs(*matrix[:3], only_points=self.u_points)
        v = from_logs(*matrix[3:6], only_points=self.v_points)
        return self.formula(shared, Rows((*params, *matrix[6:]), u, v))


@traceable(static=3)
def _traced(
    cases: tuple[Case[Shared], ...], tails: bool, batch_axes: int, shared: Shared, rows: Rows
) -> Array:
    if batch_axes:
        of_one = partial(_traced.function, cases, tails, batch_axes - 1)
        return jax.vmap(of_one, in_axes=(0, None), out_axes=1)(shared, rows)
    dtype = rows.u.log_width.dtype
    found = jnp.stack([jnp.full(rows.shape, value, dtype) for value in _unknown(tails)])
    u_kinds, v_kinds = kinds_of(rows.u), kinds_of(rows.v)
    for case in cases:
        wanted = jnp.isnan(found).any(axis=0) & case.suits(u_kinds, v_kinds)
        # In the other cells the formula could have an infinite slope, which would spoil the gradient.
        u = select(_is_among(u_kinds, case.u), rows.u, _harmless(rows.u, case.u))
        v = select(_is_among(v_kinds, case.v), rows.v, _harmless(rows.v, case.v))
        own = Rows(rows.params, u, v)
        formula = partial(case.formula, shared)
        if case.block:
            formula = partial(_in_blocks, formula, case.block, wanted)
        found = jnp.where(wanted & jnp.isnan(found), _if_any(wanted, formula, own), found)
    return found


def _harmless(like: Place, kinds: PlaceKinds[bool]) -> Place:
    """A place in the middle of (0, 1), of one of these kinds: a third of it, or else a sliver."""
    shares = [1 / 3] * 3 if kinds.wide else [0.5, 1e-30, 0.5]
    logs = np.log(shares).tolist()
    return jax.tree.unflatten(jax.tree.structure(like), logs)


def _if_any(wanted: Array, formula: Callable[[Rows], Array], rows: Rows) -> Array:
    unused = jnp.zeros((3, *rows.shape), rows.u.log_width.dtype)

    def apply(rows: Rows) -> Array:
        return jnp.broadcast_to(formula(rows), unused.shape).astype(unused.dtype)

    # Given a flag for each member of a `vmap`, a conditional would run both its branches.
    return lax.cond(unvmap_any(wanted), apply, lambda _: unused, rows)


def _in_blocks(formula: Callable[[Rows], Array], block: int, wanted: Array, rows: Rows) -> Array:
    """Gather the wanted cells at the front, and skip the blocks that then hold none."""
    count = wanted.size
    block = max(min(block, count), 1)
    (position,) = jnp.nonzero(wanted.ravel(), size=count + -count % block, fill_value=count)
    position = position.reshape(-1, block)
    filled = jnp.where(position < count, position, position[0, 0] % count)
    blocks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, wanted.shape).ravel()[filled], rows)
    # Without the checkpoint, a gradient would keep the nodes of every block.
    visit = jax.checkpoint(lambda real, own: _if_any(real, formula, own), prevent_cse=False)
    found = lax.map(lambda both: visit(*both), (position < count, blocks))
    spread = (
        jnp.zeros((3, count), found.dtype).at[:, position].set(found.swapaxes(0, 1), mode="drop")
    )
    return spread.reshape(3, *wanted.shape)
