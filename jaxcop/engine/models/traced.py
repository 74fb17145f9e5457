"""The divergence of a single model, and its minima, in operations that JAX can trace and differentiate.

They have the tiles, the starts and the steps of `solve`. Under a trace nothing can depend on a
value that the host sees, so every rotation is tried, the number of nodes is fixed, and each start
is descended from once, on the one table.

`minimiser` and `least_divergence` give the derivatives of a minimum in the model's table. The rule
of each is written with those same two functions, so that it can be differentiated again.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family, Params
from jaxcop.copulas.registry import GAUSSIAN, Choice, get_family
from jaxcop.engine.box import box_of
from jaxcop.engine.choosing import best_distinct
from jaxcop.engine.models.tiles import ModelTable, table_divergence, traced_table
from jaxcop.engine.search import MANY_CATEGORIES
from jaxcop.engine.sizes import TURNS
from jaxcop.engine.starts import impression_of, starts_in_use, starts_of
from jaxcop.engine.stepping import final_status
from jaxcop.engine.tables import Tiles
from jaxcop.engine.terms import evaluate_tiles
from jaxcop.engine.workspace import Optima
from jaxcop.laws.model import Model
from jaxcop.numerics.derivatives import kept_jvp
from jaxcop.numerics.descent import ROUNDINGS, minimize
from jaxcop.numerics.linear import generalised_inverse
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.scoring import Local, Vector
from jaxcop.numerics.status import Status, succeeded

# The weight of cells that underflow, from which on the divergence is visibly wrong.
_MOST_UNDERFLOW = 1e-8


class _Stationary(NamedTuple):
    """Where the search ended. It carries no derivatives."""

    params: Array
    rotation: Array


@partial(kept_jvp, nondiff_argnums=(0,))
def minimiser(family: Family, found: _Stationary, table: ModelTable) -> Array:
    """The parameters that were found, as a function of the table."""
    return found.params


@minimiser.defjvp
@lenient()
def _minimiser_jvp(
    family: Family,
    primals: tuple[_Stationary, ModelTable],
    tangents: tuple[_Stationary, ModelTable],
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
def _least_divergence(family: Family, found: _Stationary, table: ModelTable) -> Array:
    """The divergence at the minimiser."""
    return table_divergence(family, tuple(found.params), found.rotation, table)


@_least_divergence.defjvp
@lenient()
def _least_divergence_jvp(
    family: Family,
    primals: tuple[_Stationary, ModelTable],
    tangents: tuple[_Stationary, ModelTable],
) -> tuple[Array, Array]:
    """The envelope theorem: the minimiser's own motion has no part in the first derivative."""
    found, table = primals
    params = tuple(minimiser(family, found, table))
    return jax.jvp(
        partial(table_divergence, family, params, found.rotation), (table,), tangents[1:]
    )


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


class _TracedSearch:
    """The search of `project` on one table, in operations that can be traced."""

    def __init__(self, tiles: Tiles, categories: int) -> None:
        self._tiles = tiles
        self._fits: dict[tuple[Family, tuple[int, ...]], Optima] = {}
        self._rounding = max(1e-14, ROUNDINGS * float(jnp.finfo(tiles.v.score.dtype).eps))
        # A derivative is as wrong as the minimiser, which is wrong by the root of the gain left.
        self._tolerance = max(1e-14, self._rounding**2)
        impression = jax.tree.map(jnp.sum, impression_of(tiles))
        self._awkward = (impression.rare > 0) | (categories >= MANY_CATEGORIES)
        self._rho = impression.rho
        self._rho = self.fit(GAUSSIAN, (0,)).params[0, 0]

    def fit(self, family: Family, rotations: tuple[int, ...]) -> Optima:
        """The best of a family in each of the TURNS, of which only these rotations are fitted."""
        if (family, rotations) not in self._fits:
            self._fits[family, rotations] = self._search(family, rotations)
        return self._fits[family, rotations]

    def _search(self, family: Family, rotations: tuple[int, ...]) -> Optima:
        inner = {}
        for name in family.contains:
            contained = get_family(name)
            inner[name] = self.fit(
                contained, rotations if contained.positive_only else (0,)
            ).params[None]
        rho = self._rho[None]
        starts = starts_of(family, rho, inner)
        wanted = starts_in_use(family, rho, self._awkward[None], jnp.array(False))
        rotation = np.broadcast_to(90 * np.arange(TURNS)[:, None], wanted.shape)
        wanted &= np.isin(rotation, rotations)

        lanes = wanted.ravel(), rotation.ravel(), starts.reshape(wanted.size, -1)
        found = lax.map(lambda lane: self._descend(family, *lane), lanes)
        optima = jax.tree.map(lambda field: field.reshape(*wanted.shape, *field.shape[1:]), found)
        best = best_distinct(optima, jnp.full(1, self._rounding, rho.dtype), 1, wanted)
        return Optima(*(field[0, :, 0] for field in best))

    def _descend(self, family: Family, wanted: Array, rotation: Array, start: Array) -> Optima:
        box = box_of(family, start.dtype)

        def evaluate(point: Vector) -> Local:
            params = box.params(point)
            return box.local(
                point, params, evaluate_tiles(family, tuple(params), rotation, self._tiles)
            )

        # A lane that is not wanted stops at its first evaluation.
        tolerance = jnp.where(wanted, self._tolerance, jnp.inf).astype(start.dtype)
        end = minimize(evaluate, box.point(list(start)), box.region, tolerance)
        status = final_status(box, end.point, end.status, jnp.zeros_like(tolerance), tolerance)
        return Optima(
            jnp.stack(box.params(end.point)), end.value, jnp.where(wanted, status, Status.ABSENT)
        )


def traced_divergence(
    model: Model, family: Family, params: Params, rotation: ArrayLike, rule: str, nodes: int
) -> Array:
    """The KL divergence from a model to one copula."""
    return table_divergence(family, params, rotation, traced_table(model, rule, nodes))


def traced_minimum(
    model: Model, choices: Sequence[Choice], nodes: int, with_params: bool
) -> MinimumKL:
    """The least of all the choices. Without `with_params` the minimiser has no derivative."""
    table = traced_table(model, "sinh", nodes)
    finer = traced_table(lax.stop_gradient(model), "sinh", 2 * nodes)
    tiles = lax.stop_gradient(table.tiles)
    search = _TracedSearch(tiles, model.categories)
    longest = max(len(choice.family.parameters) for choice in choices)

    def minimum(position: int, choice: Choice) -> MinimumKL:
        family = choice.family
        params = jnp.zeros(0, table.entropy.dtype)
        rotation = jnp.array(0)
        converged = jnp.array(True)
        if family.parameters:
            rotations = {*choice.rotations, *(family.rotations if choice.by_sign else ())}
            fit = search.fit(family, tuple(sorted(rotations)))
            turn = jnp.argmin(fit.value)
            params = fit.params[turn]
            rotation = 90 * turn
            underflow = evaluate_tiles(family, tuple(params), rotation, tiles).underflow
            converged = succeeded(fit.status[turn]) & (underflow < _MOST_UNDERFLOW)
        found = _Stationary(params, rotation)
        kl = _least_divergence(family, found, table)
        error = jnp.abs(
            table_divergence(family, tuple(params), rotation, finer) - lax.stop_gradient(kl)
        )
        if with_params:
            params = minimiser(family, found, table)
        padded = jnp.pad(params, (0, longest - len(params)))
        return MinimumKL(kl, padded, jnp.array(position), rotation, error, converged)

    results = [minimum(position, choice) for position, choice in enumerate(choices)]
    best = jnp.argmin(jnp.stack([result.kl for result in results]))
    least: MinimumKL = jax.tree.map(lambda *fields: jnp.stack(fields)[best], *results)
    return least
