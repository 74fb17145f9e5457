"""The two drivers of an optax optimiser on a box: over a large batch, and inside a trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcop.engine import scoring
from jaxcop.engine.scoring import RUNNING, onto_box
from jaxcop.runtime.cache import BlockKernel
from jaxcop.runtime.devices import blockwise

MAX_STEPS = 400
_OTHER_MAX_STEPS = 2000
_BLOCK = 1032
_SETTLED = 1e-7
_SCORING = scoring.trust_region_scoring()


class Minimum(NamedTuple):
    """`outcome` is a code of `scoring`; RUNNING means that the steps ran out."""

    point: Any
    value: Any
    outcome: Any


def _advance(state: Any, trial: Any, evaluation: Any, box: Any, tolerance: Any) -> Any:
    """The new state, and the next point to try."""
    (value, gradient, fisher), (lower, upper), trial = evaluation, box, list(trial)
    move, state = _SCORING.update(
        list(gradient),
        state,
        trial,
        value=value,
        fisher=[list(row) for row in fisher],
        lower=lower,
        upper=upper,
        tolerance=tolerance,
    )
    return state, list(map(onto_box, optax.apply_updates(trial, move), lower, upper))


def _lane_kernel(packed: Array, box: Array) -> Array:
    """One step of every lane. A call is cheaper with one matrix, lanes last, than with many arrays.

    Its rows are the trial point, the state, the tolerance and the evaluation. The result has the first two.
    """
    vector = [0] * box.shape[1]
    layout = vector, scoring.initial_state(vector, np), 0, (0, vector, [vector] * len(vector))
    trial, state, tolerance, evaluation = jax.tree.unflatten(
        jax.tree.structure(layout), list(packed)
    )
    state, trial = _advance(state, trial, evaluation, box, tolerance)
    return jnp.stack(jax.tree.leaves((trial, state)))


advance_lanes = BlockKernel(_lane_kernel, fuse=True)


def minimize_lanes(
    evaluate: Callable[[np.ndarray, np.ndarray], Any],
    starts: np.ndarray,
    box: np.ndarray,
    tolerance: np.ndarray,
    basins: np.ndarray | None = None,
) -> Minimum:
    """Minimise many problems from `starts` (p, lanes), retiring each as it finishes.

    `evaluate(lanes, points)` gives value, gradient and Fisher information, lanes last. The step
    does not know the objective, so it compiles once for each p.

    With `basins`, (problems, siblings), each run of siblings solves one problem. A lane that is,
    or is heading, within the basin of a lower sibling is dropped, and one with no basin (NaN)
    never starts. Both have the value inf.
    """
    size, count = starts.shape
    starts = onto_box(starts, box[0][:, None], box[1][:, None], np)
    final = np.vstack(jax.tree.leaves((starts, scoring.initial_state(starts, np))))
    trial, point, value, predicted, outcome = slice(size), slice(size, 2 * size), 2 * size, -2, -1
    lanes = np.arange(count) if basins is None else np.flatnonzero(~np.isnan(basins))
    state = final[:, lanes]
    for _ in range(MAX_STEPS):
        if not len(lanes):
            break
        found, gradient, fisher = evaluate(lanes, state[trial])
        packed = np.vstack([state, tolerance[lanes], found, gradient, *fisher])
        state = blockwise(lambda block: advance_lanes(block, box), _BLOCK, packed)
        final[: value + 1, lanes], final[predicted:, lanes] = state[: value + 1], state[predicted:]
        going = np.flatnonzero(state[outcome] == RUNNING)
        if basins is not None and basins.shape[1] > 1:
            lane, siblings = lanes[going], basins.shape[1]
            others = lane - lane % siblings + np.arange(siblings)[:, None]
            sibling, own = np.nonzero(final[value, others] < final[value, lane])
            lower, behind = others[sibling, own], lane[own]
            distance = np.minimum(
                *(
                    np.abs(final[point, lower] - final[rows, behind]).max(0)
                    for rows in (point, trial)
                )
            )
            # A sibling that stopped with something still to gain stands for no optimum.
            leads = (final[outcome, lower] == RUNNING) | (final[predicted, lower] < _SETTLED)
            final[value, behind[leads & (distance < basins.ravel()[lower])]] = np.inf
            going = going[final[value, lane] < np.inf]
        state, lanes = state[:, going], lanes[going]
    return Minimum(final[point], final[value], final[outcome].astype(int))


def minimize(evaluate: Callable[[Array], Any], start: Array, box: Any, tolerance: Any) -> Minimum:
    """The same steps for one problem in a lax loop, for use under jit and vmap."""

    def step(carry: Any) -> Any:
        count, state, trial = carry
        return count + 1, *_advance(state, trial, evaluate(jnp.stack(trial)), box, tolerance)

    start = onto_box(start, box[0], box[1])
    _, state, _ = lax.while_loop(
        lambda c: (c[0] < MAX_STEPS) & (c[1].outcome == RUNNING),
        step,
        (0, _SCORING.init(start), list(start)),
    )
    return Minimum(jnp.stack(state.point), state.value, state.outcome)


def minimize_with(
    optimizer: Any, evaluate: Callable[[Array], Any], start: Array, box: Any, tolerance: Any
) -> Minimum:
    """One problem by any optax optimiser, judged by the same test of convergence.

    Such optimisers know no bounds, so they move in z with x = middle + half sin(z / half), where
    an optimum on a bound is an ordinary smooth one.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    middle, half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2

    def place(z: Array) -> Array:
        return middle + half * jnp.sin(z / half)

    @jax.custom_jvp
    def value_at(x: Array) -> Array:
        return evaluate(x)[0]

    @value_at.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        value, gradient, _ = evaluate(*primals)
        return value, gradient @ tangents[0]

    def step(carry: Any) -> Any:
        count, z, state, best, before = carry
        x = place(z)
        value, gradient, fisher = evaluate(x)
        flat = scoring.remaining_fall(x, gradient, fisher, *box) < 100 * tolerance
        outcome = jnp.where(
            flat & (jnp.abs(before - value) < tolerance), scoring.CONVERGED, RUNNING
        )
        outcome = jnp.where(jnp.isfinite(value), outcome, scoring.NOT_FINITE).astype(jnp.int32)
        better = value < best.value + tolerance
        best = Minimum(
            jnp.where(better, x, best.point),
            jnp.where(better, value, best.value),
            jnp.where(better | ~jnp.isfinite(value), outcome, RUNNING),
        )
        slope = gradient * jnp.cos(z / half)
        move, state = optimizer.update(
            slope, state, z, value=value, grad=slope, value_fn=lambda w: value_at(place(w))
        )
        return count + 1, optax.apply_updates(z, move), state, best, value

    # A start exactly on a bound would have no gradient in z.
    z = half * jnp.arcsin(jnp.clip((start - middle) / half, -0.999, 0.999))
    unknown = jnp.array(jnp.inf, start.dtype)
    carry = (0, z, optimizer.init(z), Minimum(start, unknown, jnp.int32(RUNNING)), unknown)
    best = lax.while_loop(
        lambda c: (c[0] < _OTHER_MAX_STEPS) & (c[3].outcome == RUNNING), step, carry
    )[3]
    point = jnp.where(
        best.point < box[0] + 1e-6,
        box[0],
        jnp.where(best.point > box[1] - 1e-6, box[1], best.point),
    )
    return best._replace(point=point)
