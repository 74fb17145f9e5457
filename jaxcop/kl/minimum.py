"""The minimised KL divergence, and its minimiser, as differentiable functions of the model."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.engine import scoring, solver
from jaxcop.engine.descent import search_box, to_search, traced_evaluation, traced_params
from jaxcop.engine.search import start_values
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice, Families, get_family, parse_families
from jaxcop.kl.divergence import TRACED_NODES, dense_table, table_divergence
from jaxcop.kl.model import Model
from jaxcop.runtime.arrays import call_in_precision, require_count


class MinimumKL(NamedTuple):
    """Each field has the batch shape of the model, and `params` one more axis."""

    kl: Array
    params: Array  # padded with zeros to the longest family asked for
    family: Array  # the winner's position among the families, in the order of first mention
    rotation: Array
    kl_error: Array  # the change under twice the nodes
    converged: Array


def _starts(family: Family, tau: np.ndarray) -> np.ndarray:
    """(starts, p, values of tau). A contained family's own start stands in for its fit."""
    own = np.abs(tau) if family.positive_only else tau
    inner = {name: _starts(get_family(name), own)[0] for name in family.contains}
    return start_values(family, own, inner)


def _solve(family: Family, rotations: list[int], table: Any) -> tuple[Array, Array, Array]:
    """The best point, its rotation, and whether the solver converged there."""
    interval, v, weight, _ = table
    fields = [*interval.lower, *interval.upper, interval.from_zero, interval.to_one]
    tau = np.linspace(0.05, 0.9, 8) if family.positive_only else np.linspace(-0.9, 0.9, 16)
    points = jnp.asarray(
        [to_search(family, start).T for start in _starts(family, tau)], weight.dtype
    )
    box, tolerance = (
        jnp.asarray(search_box(family), weight.dtype),
        max(1e-14, 20 * float(jnp.finfo(weight.dtype).eps)),
    )

    def descend(lane: Any) -> solver.Minimum:
        rotation, options = lane
        values = jax.vmap(
            lambda point: table_divergence(family, rotation, traced_params(family, point), table)
        )(options)
        evaluate = partial(traced_evaluation, family, rotation, fields, v, weight)
        return solver.minimize(evaluate, options[jnp.nanargmin(values)], box, tolerance)

    angles = jnp.repeat(jnp.array(rotations), len(points))
    found = lax.map(descend, (angles, jnp.tile(points, (len(rotations), 1, 1))))
    best = jnp.argmin(found.value)
    return found.point[best], angles[best], found.outcome[best] == scoring.CONVERGED


def _with_implicit_derivative(family: Family, rotation: Array, point: Array, table: Any) -> Array:
    """`point`, moving with the table by -H^-1 d(gradient) in the coordinates not on a bound."""
    low, high = search_box(family).astype(point.dtype)
    free = (point > low) & (point < high)
    gradient = jax.jacfwd(
        lambda at, table: table_divergence(family, rotation, traced_params(family, at), table)
    )
    hessian = jnp.where(
        free & free[:, None], jax.jacfwd(gradient)(point, lax.stop_gradient(table)), 0
    )
    slope = jnp.where(free, gradient(point, table), 0)
    return point - jnp.linalg.pinv(hessian, hermitian=True) @ (slope - lax.stop_gradient(slope))


def _one_model(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
    table, finer = (
        dense_table(model, "sinh", nodes),
        dense_table(lax.stop_gradient(model), "sinh", 2 * nodes),
    )
    width, results = max(len(choice.family.parameters) for choice in choices), []
    for position, (family, named, by_sign) in enumerate(choices):
        fixed = moving = jnp.zeros(0, table[2].dtype)
        rotation, converged = jnp.array(0), jnp.array(True)
        if family.parameters:
            rotations = sorted({*named, *family.rotations * by_sign})
            point, rotation, converged = _solve(family, rotations, lax.stop_gradient(table))
            fixed = traced_params(family, point)
            moving = (
                traced_params(family, _with_implicit_derivative(family, rotation, point, table))
                if with_params
                else fixed
            )
        # The envelope theorem: at a minimum, the minimiser's own motion changes nothing.
        kl = table_divergence(family, rotation, fixed, table)
        error = jnp.abs(table_divergence(family, rotation, fixed, finer) - lax.stop_gradient(kl))
        results.append(
            MinimumKL(
                kl,
                jnp.pad(moving, (0, width - len(moving))),
                jnp.array(position),
                rotation,
                error,
                converged,
            )
        )
    best = jnp.argmin(jnp.stack([result.kl for result in results]))
    return jax.tree.map(lambda *fields: jnp.stack(fields)[best], *results)


@jax.jit(static_argnums=(0, 1, 2))
def batch_minimum(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
    """Without `with_params` the minimiser has no derivative, which is quicker to compile."""
    found = lax.map(partial(_one_model, choices, nodes, with_params), model.flattened())
    return jax.tree.map(lambda field: field.reshape(model.batch_shape + field.shape[1:]), found)


def minimum_kl(model: Model, families: Families, *, nodes: int = TRACED_NODES) -> MinimumKL:
    """The least KL divergence over some families, for use under jit, vmap and grad.

    `kl` and `params` are differentiable once in the model; a parameter on a bound stays there. A
    name without a rotation tries all of them. Trace it under `jax.enable_x64` for full accuracy.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Mixture or an OrdinalRegression, not {model!r}")
    require_count("nodes", nodes, 2)
    return call_in_precision(
        partial(batch_minimum, tuple(parse_families(families)), nodes, True), model
    )
