"""The minimised KL divergence, and its minimiser, as differentiable functions of the model.

It has the tiles, the starts and the steps of `project`. Under a trace nothing can depend on a
value that the host sees, so every rotation is tried, the number of nodes is fixed, and each start
is descended from once, on the one table.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.engine.box import box_of
from jaxcop.engine.choosing import best_distinct
from jaxcop.engine.scoring import Local, Vector
from jaxcop.engine.search import MANY_CATEGORIES
from jaxcop.engine.single import ROUNDINGS, minimize
from jaxcop.engine.sizes import TURNS
from jaxcop.engine.starts import impression_of, starts_in_use, starts_of
from jaxcop.engine.status import Status, succeeded
from jaxcop.engine.stepping import final_status
from jaxcop.engine.tables import Tiles
from jaxcop.engine.terms import evaluate_tiles
from jaxcop.engine.workspace import Optima
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN, Choice, Families, get_family, parse_families
from jaxcop.kl.divergence import TRACED_NODES, table_divergence
from jaxcop.kl.implicit import Stationary, least_divergence, minimiser
from jaxcop.kl.model import Model
from jaxcop.kl.tiles import traced_table
from jaxcop.runtime.arrays import call_in_precision, nan_unless
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.limits import require_count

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


class _Fit(NamedTuple):
    """The best of a family on one table, in each of the TURNS rotations that were fitted."""

    params: Array
    value: Array
    status: Array


class _TracedSearch:
    """The search of `project` on one table, in operations that can be traced."""

    def __init__(self, tiles: Tiles, categories: int) -> None:
        self._tiles = tiles
        self._fits: dict[tuple[Family, tuple[int, ...]], _Fit] = {}
        self._rounding = max(1e-14, ROUNDINGS * float(jnp.finfo(tiles.v.score.dtype).eps))
        # A derivative is as wrong as the minimiser, which is wrong by the root of the gain left.
        self._tolerance = max(1e-14, self._rounding**2)
        impression = jax.tree.map(jnp.sum, impression_of(tiles))
        self._awkward = (impression.rare > 0) | (categories >= MANY_CATEGORIES)
        self._rho = impression.rho
        self._rho = self.fit(GAUSSIAN, (0,)).params[0, 0]

    def fit(self, family: Family, rotations: tuple[int, ...]) -> _Fit:
        if (family, rotations) not in self._fits:
            self._fits[family, rotations] = self._search(family, rotations)
        return self._fits[family, rotations]

    def _search(self, family: Family, rotations: tuple[int, ...]) -> _Fit:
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
        return _Fit(*(field[0, :, 0] for field in best))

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


def _one_model(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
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
        found = Stationary(params, rotation)
        kl = least_divergence(family, found, table)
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
    valid = model.is_valid()
    return least._replace(
        kl=nan_unless(valid, least.kl),
        params=nan_unless(valid, least.params),
        kl_error=nan_unless(valid, least.kl_error),
        converged=valid & least.converged,
    )


@traceable(static=3)
def batch_minimum(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
    """Without `with_params` the minimiser has no derivative, which is quicker to compile."""
    found = lax.map(partial(_one_model, choices, nodes, with_params), model.flattened())
    return jax.tree.map(lambda field: field.reshape(model.batch_shape + field.shape[1:]), found)


def minimum_kl(model: Model, families: Families, *, nodes: int = TRACED_NODES) -> MinimumKL:
    """Find the least KL divergence over some families, as a function that JAX can transform.

    Use it under jit, vmap and grad; otherwise `project` is quicker and more thorough. Trace it under
    `jax.enable_x64` for full accuracy.

    Args:
        model: A model, or a batch of them.
        families: As in `project`, but a name without a rotation tries all four.
        nodes: The fixed number of quadrature nodes. Raise it where `kl_error` is large.

    Returns:
        The minimum and where it lies. `kl` and `params` have first and second derivatives in the
        model. A parameter on a bound stays there.

    Examples:
        >>> import jax
        >>> def least(loc):
        ...     return jc.minimum_kl(jc.Mixture([0.4, 0.6], jc.Normal(loc)), "gaussian").kl
        >>> with jax.enable_x64(True):
        ...     print(np.round(jax.grad(least)(np.array([0.0, 1.5])), 4))
        [-0.0022  0.0022]
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Mixture or an OrdinalRegression, not {model!r}")
    require_count("nodes", nodes, 2)
    return call_in_precision(
        partial(batch_minimum, tuple(parse_families(families)), nodes, True), model
    )
