"""Roots of increasing functions, found for every element of an array at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MAX_STEPS = 100


class _State(NamedTuple):
    """The progress of `bracketed_newton`. Every field but `steps_taken` has the shape of x."""

    steps_taken: Array
    x: Array
    # The root lies between these two.
    low: Array
    high: Array
    # The lengths of the last two steps.
    last_step: Array
    step_before_last: Array
    done: Array


def bracketed_newton(
    value_and_slope: Callable[[Array], tuple[Array, Array]],
    start: Array,
    lower: ArrayLike,
    upper: ArrayLike,
) -> Array:
    """Return the root of an elementwise increasing function, by Newton's method with bisection.

    A Newton step gives way to bisection if it leaves the bracket, or if it is more than half as
    long as the step before last. Use `find_root` if the root must be differentiated.

    Args:
        value_and_slope: Returns the function and its derivative at x.
        start: The first guess. It sets the shape and the dtype of the result.
        lower: The lower end of the bracket, which is the result if the root lies below it.
        upper: The upper end of the bracket, which is the result if the root lies above it.
    """
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.75

    def unfinished(state: _State) -> Array:
        return (state.steps_taken < _MAX_STEPS) & ~jnp.all(state.done)

    def advance(state: _State) -> _State:
        x = state.x
        value, slope = value_and_slope(x)
        low = jnp.where(value < 0, x, state.low)
        high = jnp.where(value > 0, x, state.high)

        newton = x - value / slope
        usable = (newton >= low) & (newton <= high) & (slope > 0) & jnp.isfinite(slope)
        usable &= jnp.abs(newton - x) <= 0.5 * state.step_before_last
        moved = jnp.where(usable, newton, 0.5 * (low + high))
        moved = jnp.where(jnp.isnan(value), jnp.nan, moved)
        moved = jnp.where(state.done | (value == 0), x, moved)

        step = jnp.abs(moved - x)
        # Written as a negation so that a step of NaN also ends the search.
        settled = ~(step > tolerance * (1 + jnp.abs(x)))
        return _State(
            steps_taken=state.steps_taken + 1,
            x=moved,
            low=low,
            high=high,
            last_step=step,
            step_before_last=state.last_step,
            done=state.done | settled,
        )

    low = jnp.zeros_like(start) + lower
    high = jnp.zeros_like(start) + upper
    # With earlier steps of this length, the first two may cross the whole bracket.
    long_step = 2 * (high - low)
    initial = _State(
        steps_taken=jnp.int32(0),
        x=jnp.clip(start, low, high),
        low=low,
        high=high,
        last_step=long_step,
        step_before_last=long_step,
        done=jnp.zeros(start.shape, bool),
    )
    return lax.while_loop(unfinished, advance, initial).x


def find_root(
    function: Callable[[Array], Array],
    start: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    slope_of: Callable[[Array], Array] | None = None,
) -> Array:
    """Return the root of an elementwise increasing function, with implicit derivatives.

    This is `bracketed_newton` with slopes by `slope_of` or else by autodiff. The root can be
    differentiated in whatever `function` closes over, but not in `start` or the bracket.
    """
    lower, upper = lax.stop_gradient((lower, upper))

    def solve(f: Callable[[Array], Array], guess: Array) -> Array:
        def value_and_slope(x: Array) -> tuple[Array, Array]:
            return (f(x), slope_of(x)) if slope_of else jax.jvp(f, (x,), (jnp.ones_like(x),))

        return bracketed_newton(value_and_slope, guess, lower, upper)

    def solve_linearised(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        # Where the function is flat, the root gets a derivative of 0 and not of infinity.
        return y / jnp.where(slope > 0, slope, jnp.inf)

    def solve_with_rule(f: Callable[[Array], Array], guess: Array) -> Array:
        # The checkpoint keeps the rule under a scan, as in `derivatives.kept_jvp`.
        root = partial(lax.custom_root, f, solve=solve, tangent_solve=solve_linearised)
        return jax.checkpoint(root, prevent_cse=False)(guess)

    return lax.custom_root(function, lax.stop_gradient(start), solve_with_rule, solve_linearised)
