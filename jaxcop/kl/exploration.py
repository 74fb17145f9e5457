"""Gradient searches through a region of models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array

from jaxcop.families.registry import Families, parse_families
from jaxcop.kl.divergence import TRACED_NODES
from jaxcop.kl.minimum import batch_minimum
from jaxcop.kl.model import Model
from jaxcop.kl.projection import project
from jaxcop.runtime.arrays import as_floats, require, require_count
from jaxcop.runtime.devices import in_float64, parallel_map

Build = Callable[[Any], Model]


class WorstCase(NamedTuple):
    """The worst point found, its model, and its minimum KL by `project`. `ends` has a row for each start."""

    point: np.ndarray
    model: Model
    kl: float
    ends: pd.DataFrame


class _Region:
    """The log of the minimum KL on a box, in coordinates that run from 0 to 1."""

    def __init__(
        self, build: Build, lower: Any, upper: Any, families: Families, nodes: int
    ) -> None:
        self.build, self.families = build, families
        self.lower, upper = np.atleast_1d(as_floats("lower", lower), as_floats("upper", upper))
        if self.lower.shape != upper.shape or upper.ndim != 1:
            raise ValueError("lower and upper must be lists of the same length")
        self.width = upper - self.lower
        require(
            "upper - lower",
            self.width,
            lambda w: np.isfinite(w) & (w > 0),
            "be positive",
            0,
            "at index",
        )
        for corner in (self.lower, upper):
            if not isinstance(model := build(corner), Model) or model.batch_shape:
                raise ValueError("build must return a single model")
        choices = tuple(parse_families(families))

        def log_kl(unit: Array) -> Array:
            return jnp.log(
                jnp.maximum(
                    batch_minimum(choices, nodes, False, build(self.lower + self.width * unit)).kl,
                    1e-14,
                )
            )

        self.log_kl = jax.jit(jax.value_and_grad(log_kl))

    def starts(self, count: int, seed: int) -> np.ndarray:
        """A Latin hypercube."""
        require_count("starts", count, 1)
        rng, shape = np.random.default_rng(seed), (count, len(self.width))
        return (rng.random(shape).argsort(0) + rng.random(shape)) / count

    def checked(self, units: list[Any]) -> pd.DataFrame:
        """What `project` finds at each point: it searches harder, and refines its quadrature."""
        points = self.lower + self.width * np.array(units)
        winners = project([self.build(point) for point in points], self.families).winners()
        return winners.drop(columns="model").assign(point=list(points))


@in_float64
def worst_case(
    build: Build,
    lower: Any,
    upper: Any,
    families: Families,
    *,
    starts: int = 8,
    steps: int = 60,
    seed: int = 0,
    nodes: int = TRACED_NODES,
) -> WorstCase:
    """The point of the box whose model, `build(point)`, the families approximate worst.

    Projected Adam climbs from several starts. It finds local maxima, and proves no global one.
    """
    require_count("steps", steps, 1)
    region = _Region(build, lower, upper, families, nodes)
    adam = optax.adam(optax.cosine_decay_schedule(0.15, steps), b1=0.6, b2=0.9)

    def climb(unit: Any) -> Any:
        state, best = adam.init(unit), (-np.inf, unit)
        for _ in range(steps):
            value, gradient = region.log_kl(unit)
            best = (value, unit) if value > best[0] else best
            move, state = adam.update(-jnp.nan_to_num(gradient), state)
            unit = optax.projections.projection_hypercube(optax.apply_updates(unit, move))
        return best[1]

    ends = region.checked(parallel_map(climb, region.starts(starts, seed))).sort_values(
        "kl", ascending=False, ignore_index=True
    )
    return WorstCase(ends["point"][0], build(ends["point"][0]), float(ends["kl"][0]), ends)


@in_float64
def kl_boundary(
    build: Build,
    lower: Any,
    upper: Any,
    families: Families,
    level: float = 0.003,
    *,
    starts: int = 48,
    seed: int = 0,
    nodes: int = TRACED_NODES,
) -> pd.DataFrame:
    """Points of the box where the minimum KL of `build(point)` is `level`, to 0.1%.

    Each start walks to the boundary by Polyak steps, which here are Newton's. Those that do not
    arrive are left out, so the table is empty if the box has no boundary.
    """
    require("level", as_floats("level", level), lambda x: np.isfinite(x) & (x > 0), "be positive")
    region, polyak = (
        _Region(build, lower, upper, families, nodes),
        optax.polyak_sgd(max_learning_rate=np.inf, eps=1e-12),
    )

    def walk(unit: Any) -> Any:
        state = polyak.init(unit)
        for _ in range(25):
            value, gradient = region.log_kl(unit)
            if abs(miss := value - np.log(level)) < 1e-5:
                break
            move, state = polyak.update(jnp.sign(miss) * gradient, state, value=abs(miss))
            move = jnp.nan_to_num(move * jnp.minimum(1, 0.25 / jnp.abs(move).max()))
            unit = optax.projections.projection_hypercube(optax.apply_updates(unit, move))
        return unit

    ends = region.checked(parallel_map(walk, region.starts(starts, seed)))
    return ends[(ends["kl"] / level - 1).abs() < 1e-3].reset_index(drop=True)
