"""The law of V given a category, and the paper's conditional Q-Q table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.families.copula import Copula, label
from jaxcop.fitting.pair import Pair, read_pair
from jaxcop.nonparametric.empirical_beta import EmpiricalBeta
from jaxcop.numerics.ragged import offsets
from jaxcop.numerics.roots import bracketed_newton
from jaxcop.results.tabular import Tabular
from jaxcop.runtime.arrays import as_floats, call_in_precision, check_probabilities, is_traced
from jaxcop.runtime.devices import blockwise, in_float64

AnyCopula = Copula | EmpiricalBeta
# A category with more rows has its quantiles solved at this many of them, and interpolated.
_MOST_SOLVED = 2000


def require_single(copula: Any, kinds: Any = AnyCopula) -> None:
    if not isinstance(copula, kinds):
        raise ValueError(
            f"copula must be a fitted copula such as fit(x, y).best, not {type(copula).__name__}"
        )
    if copula.batch_shape if isinstance(copula, EmpiricalBeta) else copula.params.ndim > 1:
        raise ValueError("copula must be a single copula, not a batch")


def _check(copula: AnyCopula, u_lower: Any, u_upper: Any, **point: Any) -> None:
    require_single(copula)
    check_probabilities(u_lower=u_lower, u_upper=u_upper, **point)
    if not is_traced((u_lower, u_upper)) and np.any(
        as_floats("u_lower", u_lower) >= as_floats("u_upper", u_upper)
    ):
        raise ValueError("u_lower must be below u_upper")


def _share(function: Any, lower: Array, upper: Array, v: Array) -> Array:
    lower, upper, v = jnp.broadcast_arrays(lower, upper, v)
    ends = function(jnp.stack([lower, upper]), v)
    return (ends[1] - ends[0]) / (upper - lower)


@jax.jit
def _cdf(copula: AnyCopula, lower: Array, upper: Array, v: Array) -> Array:
    return jnp.clip(_share(copula.cdf, lower, upper, v), 0, 1)


@jax.jit
def _quantile(copula: AnyCopula, lower: Array, upper: Array, q: Array) -> Array:
    lower, upper, q = jnp.broadcast_arrays(lower, upper, q)

    def miss(v: Array) -> tuple[Array, Array]:
        return _cdf(copula, lower, upper, v) - q, _share(copula.hfunc2, lower, upper, v)

    # The density of V in a category is at most 1 over its share, which brackets the root.
    share = upper - lower
    v = bracketed_newton(miss, q, q * share, 1 - (1 - q) * share)
    return jnp.where((q == 0) | (q == 1), q, v)


def conditional_cdf(copula: AnyCopula, u_lower: Any, u_upper: Any, v: Any) -> Array:
    """P(V <= v | u_lower < U <= u_upper) = (C(u_upper, v) - C(u_lower, v)) / (u_upper - u_lower)."""
    _check(copula, u_lower, u_upper, v=v)
    return call_in_precision(_cdf, copula, u_lower, u_upper, v)


def conditional_quantile(copula: AnyCopula, u_lower: Any, u_upper: Any, q: Any) -> Array:
    """The v at which `conditional_cdf` is q."""
    _check(copula, u_lower, u_upper, q=q)
    return call_in_precision(_quantile, copula, u_lower, u_upper, q)


@dataclass(frozen=True, repr=False)
class ConditionalQQ(Tabular):
    """A row for each observation: level, probability, observed, fitted, and perhaps a band."""

    x_name: str
    y_name: str
    label: str

    def _heading(self) -> str:
        return f"Quantiles of {self.y_name} given {self.x_name}, under {self.label}"


def conditional_qq(
    x: Any,
    y: Any,
    copula: AnyCopula,
    weights: Any = None,
    *,
    levels: Sequence[Any] | None = None,
    merge: Mapping[Any, Any] | None = None,
) -> ConditionalQQ:
    """The sorted y of each category, beside the copula's quantiles at (m - 0.5) / n_j."""
    require_single(copula)
    return qq_of(read_pair(x, y, weights, levels, merge).repeated(), copula)


def spread_positions(count: int, most: int) -> np.ndarray:
    """All of range(count), or at most `most` of them, closest together at the two ends."""
    if count <= most:
        return np.arange(count)
    return np.unique(
        np.round((count - 1) * np.sin(np.linspace(0, np.pi / 2, most)) ** 2).astype(int)
    )


@in_float64
def qq_of(pair: Pair, copula: AnyCopula) -> ConditionalQQ:
    counts, cuts = pair.counts, pair.cutpoints
    probabilities = [(np.arange(count) + 0.5) / count for count in counts]
    knots = [q[spread_positions(len(q), _MOST_SOLVED)] for q in probabilities]
    sizes = np.array([len(q) for q in knots])
    ends = np.repeat(cuts[:-1], sizes), np.repeat(cuts[1:], sizes)
    solved = blockwise(lambda *block: _quantile(copula, *block), 128, *ends, np.concatenate(knots))
    v = np.concatenate(
        list(map(np.interp, probabilities, knots, np.split(solved, offsets(sizes)[1:-1])))
    )
    frame = pd.DataFrame(
        {
            "level": pd.Series(pair.levels).repeat(counts).array,
            "probability": np.concatenate(probabilities),
            "observed": pair.y[np.lexsort((pair.y, pair.codes))],
            "fitted": pair.y_quantile(v),
        }
    )
    name = label(copula.family, copula.rotation) if isinstance(copula, Copula) else "empirical beta"
    return ConditionalQQ(frame, pair.x_name, pair.y_name, name)
