"""The law of V given a category, and the conditional Q-Q table that compares it with a sample.

Under a copula for (U, V), a category of the ordinal variable is an interval lower < U <= upper,
whose ends are the cumulative shares of the categories. V is the continuous variable on the uniform
scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import UnionType
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.copula import Copula, label
from jaxcop.copulas.place import Place
from jaxcop.data.columns.ordinal import Levels, Merge
from jaxcop.data.columns.spelling import Level
from jaxcop.data.columns.values import Column
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.types import Floats, Integers, Numbers
from jaxcop.pairs.beta.copula import EmpiricalBeta
from jaxcop.pairs.diagnostics.categories import in_categories, plotting_positions
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.pair import MIXED, Kinds, Pair, Reading, Ties, read_pair
from jaxcop.pairs.spline.copula import SplineCopula
from jaxcop.results import Tabular
from jaxcop.runtime.arrays import (
    as_floats,
    call_in_precision,
    check_probabilities,
    is_traced,
    nan_unless,
)
from jaxcop.runtime.blocks import at_points, by_columns
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small

AnyCopula: TypeAlias = Copula | SplineCopula | EmpiricalBeta

# A category with more rows has its quantiles solved at this many of them, and interpolated.
_MOST_SOLVED = 2000
# Quantiles are solved in blocks of one size, so that one compiled kernel serves every sample.
_QUANTILES_PER_BLOCK = 128


def conditional_cdf(copula: AnyCopula, u_lower: Numbers, u_upper: Numbers, v: Numbers) -> Array:
    """Compute the CDF of V within one category of U, under a copula.

    Args:
        copula: A single parametric, spline or empirical beta copula.
        u_lower: The lower cutpoint of the category, in [0, 1].
        u_upper: The upper cutpoint.
        v: Points in [0, 1].

    Returns:
        P(V <= v | u_lower < U <= u_upper), in the shape to which those three broadcast.

    Examples:
        >>> print(f"{jc.conditional_cdf(jc.Copula('gaussian', 0.5), 0.0, 0.5, 0.5):.4f}")
        0.6667
    """
    require_single(copula)
    check_probabilities(u_lower=u_lower, u_upper=u_upper, v=v)
    _require_increasing(u_lower, u_upper)
    return call_in_precision(partial(at_points, _cdf, (False,)), copula, u_lower, u_upper, v)


def conditional_quantile(
    copula: AnyCopula, u_lower: Numbers, u_upper: Numbers, q: Numbers
) -> Array:
    """Compute quantiles of V within one category of U, under a copula.

    Args:
        copula: A single parametric, spline or empirical beta copula.
        u_lower: The lower cutpoint of the category, in [0, 1].
        u_upper: The upper cutpoint.
        q: Probabilities.

    Returns:
        The v at which `conditional_cdf` is q, in the shape to which those three broadcast.

    Examples:
        >>> print(f"{jc.conditional_quantile(jc.Copula('gaussian', 0.5), 0.0, 0.5, 2 / 3):.4f}")
        0.5000
    """
    require_single(copula)
    check_probabilities(u_lower=u_lower, u_upper=u_upper, q=q)
    _require_increasing(u_lower, u_upper)
    quantiles = partial(at_points, _quantile, (False,), cpu_size=_QUANTILES_PER_BLOCK)
    return call_in_precision(quantiles, copula, u_lower, u_upper, q)


def require_single(copula: object, kinds: type | UnionType = AnyCopula) -> None:
    """Raise ValueError unless `copula` is an instance of `kinds`, and one copula, not a batch."""
    if not isinstance(copula, kinds):
        raise ValueError(
            f"copula must be a fitted copula such as fit(x, y).best, not {type(copula).__name__}"
        )
    if getattr(copula, "batch_shape", ()):
        raise ValueError("copula must be a single copula, not a batch")


def _require_increasing(u_lower: Numbers, u_upper: Numbers) -> None:
    if is_traced((u_lower, u_upper)):
        return
    if np.any(as_floats("u_lower", u_lower) >= as_floats("u_upper", u_upper)):
        raise ValueError("u_lower must be below u_upper")


def _difference_quotient(
    function: Callable[[Array, Array], Array], lower: Array, upper: Array, v: Array
) -> Array:
    """Return (function(upper, v) - function(lower, v)) / (upper - lower)."""
    lower, upper, v = jnp.broadcast_arrays(lower, upper, v)
    # One call for both ends, so that the function is compiled once.
    at_lower, at_upper = function(jnp.stack([lower, upper]), v)
    return nan_unless(lower < upper, (at_upper - at_lower) / (upper - lower))


def _cdf(by_difference: bool, copula: AnyCopula, lower: Array, upper: Array, v: Array) -> Array:
    if isinstance(copula, Copula) and not by_difference:
        below = copula.condition(v, given=Place(lower, upper), transposed=True).lower
        return nan_unless(lower < upper, jnp.asarray(below))
    # For the other kinds `condition` would take a hundred times as long.
    return jnp.clip(_difference_quotient(copula.cdf, lower, upper, v), 0, 1)


def _quantile(
    by_difference: bool, copula: AnyCopula, lower: Array, upper: Array, q: Array
) -> Array:
    lower, upper, q = jnp.broadcast_arrays(lower, upper, q)

    def excess(v: Array) -> Array:
        return _cdf(by_difference, copula, lower, upper, v) - q

    def density(v: Array) -> Array:
        return _difference_quotient(copula.hfunc2, lower, upper, v)

    # The density of V in a category is at most 1 over its share, which brackets the root.
    share = upper - lower
    least = q * share
    most = 1 - (1 - q) * share
    v = find_root(excess, q, least, most, density)
    return jnp.where((q == 0) | (q == 1), q, v)


@dataclass(frozen=True, repr=False)
class ConditionalQQ(Tabular):
    """The result of `conditional_qq`: the observed and fitted quantiles of y in each category of x.

    `to_frame()` has a row for each observation, with the columns `level`, `probability`, `observed`
    and `fitted`. The table of an adequacy test also has a band, from `lower` to `upper`.

    Attributes:
        x_name: The name of x.
        y_name: The name of y.
        label: The name of the copula that gave the fitted quantiles.
        y_levels: If y is ordinal, the level that each number stands for.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> qq = jc.fit(x, y, "gaussian").qq()
        >>> qq.label, qq.to_frame().shape
        ('gaussian', (1000, 4))
    """

    x_name: str
    y_name: str
    label: str
    y_levels: dict[float, Level]
    margin: Margin  # that of y

    def _heading(self) -> str:
        return f"Quantiles of {self.y_name} given {self.x_name}, under {self.label}"


def conditional_qq(
    x: Column,
    y: Column,
    copula: AnyCopula,
    weights: Column | None = None,
    *,
    kinds: Kinds = MIXED,
    ties: Ties = "auto",
    sampling_weights: Column | None = None,
    levels: Levels = None,
    merge: Merge = None,
    y_levels: Levels = None,
    y_merge: Merge = None,
) -> ConditionalQQ:
    """Set the sorted y of each category of x beside the quantiles that a copula predicts for it.

    The m-th smallest of a category's n_j values is compared with the conditional quantile at
    (m - 0.5) / n_j, carried to the scale of y by the quantiles of the whole sample. The two are
    close if the copula fits. A continuous x is cut into five categories.

    Args:
        x: The first column.
        y: The second.
        copula: A single parametric, spline or empirical beta copula.
        weights: As in `fit`.
        kinds: As in `fit`.
        ties: As in `fit`.
        sampling_weights: As in `fit`.
        levels: As in `fit`.
        merge: As in `fit`.
        y_levels: As in `fit`.
        y_merge: As in `fit`.

    Returns:
        A table with a row for each observation, which `plot_qq` draws.

    Examples:
        >>> x, y = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2)).sample(0, 1000)
        >>> jc.conditional_qq(x, y, jc.Copula("gaussian", 0.8)).to_frame().head(2).round(3)
           level  probability  observed  fitted
        0      0        0.001    -4.630  -4.630
        1      0        0.003    -4.176  -4.402
    """
    require_single(copula)
    reading = Reading(
        kinds=kinds, ties=ties, levels=levels, merge=merge, y_levels=y_levels, y_merge=y_merge
    )
    return qq_of(read_pair(x, y, reading, weights, sampling_weights).repeated(), copula)


@in_float64
def qq_of(pair: Pair, copula: AnyCopula) -> ConditionalQQ:
    """Compute the table of `conditional_qq` for a checked pair without repeats."""
    pair = in_categories(pair)
    by_category_then_y = pair.order
    weights = np.split(pair.row_weights[by_category_then_y], offsets(pair.counts)[1:-1])
    probabilities = [plotting_positions(own) for own in weights]
    up_to = np.cumsum([0, *map(np.sum, weights)])
    v = _quantiles_by_category(copula, up_to / up_to[-1], probabilities)
    _, y = Margin.of_pair(pair)
    frame = pd.DataFrame(
        {
            "level": pd.Series(pair.x.levels).repeat(pair.counts).array,
            "probability": np.concatenate(probabilities),
            "observed": pair.y.values[by_category_then_y],
            "fitted": y.quantile(np.concatenate(v)),
        }
    )
    name = (
        "empirical beta"
        if isinstance(copula, EmpiricalBeta)
        else label(copula.family, copula.rotation)
    )
    y_ticks = dict(zip(np.unique(pair.y.values).tolist(), pair.y.levels, strict=False))
    return ConditionalQQ(frame, pair.x.name, pair.y.name, name, y_ticks, y)


def _quantiles_by_category(
    copula: AnyCopula, cutpoints: Floats, probabilities: list[Floats]
) -> list[Floats]:
    """Return the quantiles of V in each category, at that category's increasing `probabilities`.

    They are solved at a limited number of knots, all categories at once, and interpolated between.
    """
    knots = [q[spread_positions(len(q), _MOST_SOLVED)] for q in probabilities]
    knot_counts = [len(q) for q in knots]
    lower = np.repeat(cutpoints[:-1], knot_counts)
    upper = np.repeat(cutpoints[1:], knot_counts)

    solved = quantiles_in_blocks(copula, lower, upper, np.concatenate(knots))
    solved_by_category = np.split(solved, np.cumsum(knot_counts)[:-1])
    return [
        np.interp(wanted, at_knots, quantiles)
        for wanted, at_knots, quantiles in zip(
            probabilities, knots, solved_by_category, strict=True
        )
    ]


def quantiles_in_blocks(copula: AnyCopula, lower: Floats, upper: Floats, q: Floats) -> Floats:
    """`conditional_quantile` of checked flat arrays of any length, through one compiled shape."""
    # An empirical beta copula passes over its own rows for each point.
    costly = isinstance(copula, EmpiricalBeta) or (
        isinstance(copula, Copula) and copula.definition.costly
    )
    # Differences of the CDF compile in a fifth of the time, and cancel only in a tiny mass.
    masses = (upper - lower) * np.minimum(q, 1 - q)
    function = _exact_quantiles if np.any((masses > 0) & (masses < 1e-7)) else _quick_quantiles
    with hasty_if(is_small(rows=len(q), costly=costly)):
        return by_columns(function, copula, np.stack([lower, upper, q]), _QUANTILES_PER_BLOCK)[0]


def _exact_quantiles(copula: AnyCopula, columns: Array) -> Array:
    return _quantile(False, copula, *columns)[None]


def _quick_quantiles(copula: AnyCopula, columns: Array) -> Array:
    return _quantile(True, copula, *columns)[None]


def spread_positions(count: int, most: int) -> Integers:
    """Choose at most `most` of the positions in range(count), and all of them if they fit.

    They lie closest together at the two ends, where a quantile function bends most.
    """
    if count <= most:
        return np.arange(count)
    fractions = np.sin(np.linspace(0, np.pi / 2, most)) ** 2
    return np.unique(np.round((count - 1) * fractions).astype(int))
