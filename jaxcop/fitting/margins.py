"""The margin of Y: by ranks, by a fitted law, or by a CDF that the user gives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcop.engine import scoring, solver
from jaxcop.fitting.columns import BadPair
from jaxcop.fitting.pair import Pair, rank_masses
from jaxcop.laws.base import Law
from jaxcop.laws.registry import LAWS
from jaxcop.laws.skew_normal import SkewNormal
from jaxcop.laws.student import StudentT
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.devices import blockwise


class Margin(NamedTuple):
    """Arrays over the distinct values of y. The last two are None for ranks, and have a row for
    each estimated parameter otherwise."""

    masses: np.ndarray  # (2, values): in proportion to v and 1 - v
    law: Law | None = None
    score_slopes: Any = None  # of the normal score of v, in the parameters
    influence: Any = None  # of a row, on the parameters


def check_margin(margin: Any) -> Any:
    """None for ranks, a class of law to fit, or a CDF."""
    if isinstance(margin, str) and margin in ("ranks", *LAWS):
        return LAWS.get(margin)
    if isinstance(margin, Law) or callable(margin):
        return margin
    raise ValueError(
        f"margin must be 'ranks', one of {', '.join(LAWS)}, a law or a CDF, not {margin!r}"
    )


def margin_of(pair: Pair, margin: Any) -> Margin:
    """`margin` comes from `check_margin`."""
    if margin is None:
        return Margin(rank_masses(pair))
    if margin in LAWS.values():
        return _fit_law(pair, margin)
    values = pair.distinct[0]
    if isinstance(margin, Law):
        masses = np.exp(blockwise(lambda y: _log_tails(margin, y), 1024, values))
    else:
        v = np.asarray(margin(values), float)
        if v.shape != values.shape or (np.diff(v) < 0).any():
            raise BadPair(
                "bad_margin", "margin must be a CDF: one value for each y, never decreasing"
            )
        masses = np.stack([v, 1 - v])
    return Margin(_inside(pair, masses), None, *np.zeros((2, 0, len(values))))


def _inside(pair: Pair, masses: np.ndarray) -> np.ndarray:
    if (wrong := ~(masses > 0).all(0)).any():
        at = f"{masses[0, wrong][0]:g} at {pair.y_name} = {pair.distinct[0][wrong][0]:g}"
        raise BadPair("bad_margin", f"margin must lie strictly between 0 and 1, but is {at}")
    return masses


@jax.jit
def _log_tails(law: Law, y: Array) -> Array:
    return jnp.stack(law.standard_log_tails((y - law.loc) / law.scale))


def _law_at(kind: Any, point: Any, centre: Any = 0.0, spread: Any = 1.0) -> Law:
    """`point` is the location, the log scale and, where there is one, a coordinate of the shape."""
    shape = (
        [jnp.exp(point[2])]
        if kind is StudentT
        else [jnp.sinh(point[2])]
        if kind is SkewNormal
        else []
    )
    return kind(*shape, centre + spread * point[0], spread * jnp.exp(point[1]))


@jax.jit(static_argnums=0)
def _row_terms(kind: Any, point: Array, y: Array) -> Any:
    def terms(at: Array) -> tuple[Array, Array]:
        law = _law_at(kind, at)
        return law.logpdf(y), Unit.from_logs(*_log_tails(law, y)).score

    (log_density, _), (scores, slopes) = jax.vmap(
        lambda t: jax.jvp(terms, (point,), (t,)), out_axes=(None, 0)
    )(jnp.eye(len(point)))
    return log_density, scores, slopes


def _fit_law(pair: Pair, kind: Any) -> Margin:
    """Maximum likelihood, on y standardised by its median and mean absolute deviation."""
    values, weight = pair.distinct[0], np.bincount(pair.distinct[2], pair.weights) / pair.n
    centre = values[np.searchsorted(np.cumsum(weight), 0.5)]
    spread = weight @ np.abs(values - centre)

    def rows(point: np.ndarray) -> Any:
        return blockwise(lambda y: _row_terms(kind, point, y), 1024, (values - centre) / spread)

    def evaluate(_: np.ndarray, points: np.ndarray) -> Any:
        found = [(-d @ weight, -s @ weight, (s * weight) @ s.T) for d, s, _ in map(rows, points.T)]
        return jax.tree.map(lambda *lanes: np.stack(lanes, axis=-1), *found)

    starts = np.array(
        {StudentT: [[0, 0, 1.5]], SkewNormal: [[-1, 0.3, 1.5], [1, 0.3, -1.5]]}.get(
            kind, [[0, 0.2]]
        ),
        float,
    ).T
    box = np.array(
        [
            [-1e3, -15, np.log(0.3) if kind is StudentT else -5],
            [1e3, 15, np.log(1e4) if kind is StudentT else 5],
        ]
    )[:, : len(starts)]
    found = solver.minimize_lanes(evaluate, starts, box, np.full(starts.shape[1], 1e-12))
    best = found.value.argmin()
    point = found.point[:, best]
    free = np.flatnonzero((point > box[0]) & (point < box[1]))
    if found.outcome[best] != scoring.CONVERGED or 1 not in free:
        raise BadPair(
            "bad_margin",
            f"a {kind.__name__} margin cannot be fitted to {pair.y_name}; use margin='ranks'",
        )
    _, scores, slopes = rows(point)
    hessian = np.stack(
        [(scores - rows(point + 1e-6 * step)[1]) @ weight / 1e-6 for step in np.eye(len(point))]
    )
    influence = np.linalg.pinv(hessian[np.ix_(free, free)]) @ scores[free]
    law = _law_at(kind, point, centre, spread)
    return Margin(margin_of(pair, law).masses, law, slopes[free], influence)
