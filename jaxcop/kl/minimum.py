"""The minimised KL divergence, and its minimiser, as differentiable functions of the model."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcop.engine import traced_minima
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.kl.divergence import TRACED_NODES
from jaxcop.laws.model import Model
from jaxcop.runtime.arrays import call_in_precision, nan_unless
from jaxcop.runtime.kernels import traceable
from jaxcop.runtime.limits import require_count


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


def _one_model(
    choices: tuple[Choice, ...], nodes: int, with_params: bool, model: Model
) -> MinimumKL:
    longest = max(len(choice.family.parameters) for choice in choices)
    results = [
        MinimumKL(**own._asdict(), family=jnp.array(position))._replace(
            params=jnp.pad(own.params, (0, longest - len(own.params)))
        )
        for position, own in enumerate(traced_minima(model, choices, nodes, with_params))
    ]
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
