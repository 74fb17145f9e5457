"""`maximum_likelihood`: fits of places, as a JAX function."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.copulas.place import Place, PlaceKinds, PlaceLike, as_place, possible_kinds
from jaxcop.copulas.registry import Choice, Families, parse_families
from jaxcop.engine import MaximumLikelihood, traced_maximum
from jaxcop.numerics.types import Flags, Numbers
from jaxcop.runtime.arrays import (
    as_floats,
    call_in_precision,
    common_shape,
    is_traced,
    nan_unless,
    require,
)
from jaxcop.runtime.kernels import traceable


def maximum_likelihood(
    u: PlaceLike, v: PlaceLike, families: Families, weights: Numbers | None = None
) -> MaximumLikelihood:
    """Find the greatest weighted sum of `log_prob` over some families, as a function that JAX can transform.

    Use it under jit, vmap and grad; otherwise `fit_many` is far quicker, and gives standard errors.
    Trace it under `jax.enable_x64` for full accuracy.

    Args:
        u: A `Place`, as from `places`, or numbers, which are points. The rows lie on the last axis,
            and a batch of samples before it.
        v: The same for the second variable. It broadcasts with `u`.
        families: As in `fit`, which has the same starts and rivals, but without the spline. The
            winner has the greatest likelihood, whatever its number of parameters.
        weights: Numbers that are not negative, which broadcast with the places. By default they are 1.

    Returns:
        The maximum and where it lies. `loglik` and `params` have first and second derivatives in the
        places and the weights. A parameter on a bound stays there. A point at 0 or 1 is an error, as
        is a sample with no weight. Under a transformation such a sample gives NaN, as do its derivatives.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> found = jc.maximum_likelihood(*jc.places(x, y), "gaussian")
        >>> np.allclose(found.params, jc.fit(x, y, "gaussian").best.params, atol=1e-4)
        True
    """
    choices = tuple(parse_families(families))
    u, v = as_place("u", u), as_place("v", v)
    weight = as_floats("weights", 1.0 if weights is None else weights)
    rule = "be finite and not negative"
    require("weights", weight, lambda own: (own >= 0) & (own < np.inf), rule, where="at index")
    shape = common_shape("u, v and weights", [u.shape, v.shape, weight.shape])
    if not shape or shape[-1] < 2:
        raise ValueError(
            f"the rows lie on the last axis and must be at least 2, but the shape is {shape}"
        )
    if 0 in shape:
        raise ValueError(f"the batch holds no sample: the shape is {shape}")
    if not is_traced(weight) and not np.atleast_1d(weight).any(axis=-1).all():
        raise ValueError("weights are all 0 in a sample")
    for name, place in {"u": u, "v": v}.items():
        if not is_traced(place) and _is_end_point(place).any():
            raise ValueError(
                f"{name} holds a point at 0 or 1, where a copula has no density. "
                "Take rank / (n + 1), or jc.places"
            )
    kinds = possible_kinds(u), possible_kinds(v)
    return call_in_precision(partial(_batch_maximum, choices, kinds, shape), (u, v, weight))


def _is_end_point(place: Place) -> Flags:
    return place.is_point & ((place.log_below == -np.inf) | (place.log_above == -np.inf))


@traceable(static=3)
def _batch_maximum(
    choices: tuple[Choice, ...],
    kinds: tuple[PlaceKinds[bool], PlaceKinds[bool]],
    shape: tuple[int, ...],
    rows: tuple[Place, Place, Array],
) -> MaximumLikelihood:
    *batch, count = shape
    u, v, weight = jax.tree.map(
        lambda field: jnp.broadcast_to(field, shape).reshape(math.prod(batch), count), rows
    )
    best = traced_maximum(u, v, weight, choices, kinds)
    usable = weight >= 0
    for place in (u, v):
        usable &= ~jnp.isnan(place.log_width) & ~_is_end_point(place)
    valid = usable.all(axis=1) & ~jnp.isnan(best.loglik)
    found = best._replace(
        loglik=nan_unless(valid, best.loglik),
        params=nan_unless(valid[:, None], best.params),
        converged=valid & best.converged,
    )
    return jax.tree.map(lambda field: field.reshape((*batch, *field.shape[1:])), found)
