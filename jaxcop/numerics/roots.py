"""A batched root finder with implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MAX_STEPS = 100


def bracketed_newton(
    value_and_slope: Callable[[Array], tuple[Array, Array]], start: Array, lower: Any, upper: Any
) -> Array:
    """The root of an elementwise increasing function, or the end of the bracket nearest to it.

    A Newton step that leaves the bracket, or shrinks too slowly, gives way to bisection.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.75

    def advance(state: Any) -> Any:
        count, x, low, high, last, before_last, done = state
        value, slope = value_and_slope(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = x - value / slope
        usable = (newton >= low) & (newton <= high) & (slope > 0) & jnp.isfinite(slope)
        usable &= jnp.abs(newton - x) <= 0.5 * before_last
        moved = jnp.where(usable, newton, 0.5 * (low + high))
        moved = jnp.where(done | (value == 0), x, jnp.where(jnp.isnan(value), jnp.nan, moved))
        step = jnp.abs(moved - x)
        done |= ~(step > tolerance * (1 + jnp.abs(x)))
        return count + 1, moved, low, high, step, last, done

    low, high = jnp.zeros_like(start) + lower, jnp.zeros_like(start) + upper
    width = 2 * (high - low)
    state = (0, jnp.clip(start, low, high), low, high, width, width, jnp.zeros(start.shape, bool))
    return lax.while_loop(lambda s: (s[0] < _MAX_STEPS) & ~jnp.all(s[-1]), advance, state)[1]


def find_root(function: Callable[[Array], Array], start: Array, lower: Any, upper: Any) -> Array:
    """`bracketed_newton` with slopes by autodiff, differentiable in what `function` closes over."""

    def solve(f: Callable[[Array], Array], x0: Array) -> Array:
        return bracketed_newton(lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)), x0, lower, upper)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    lower, upper = lax.stop_gradient((lower, upper))
    return lax.custom_root(function, lax.stop_gradient(start), solve, divide)
