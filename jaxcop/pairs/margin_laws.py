"""The places of y in a batch of samples: by ranks, by a fitted law, or by a law or a CDF that the user gives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcop.copulas.cells import Estimate
from jaxcop.copulas.place import Place, points_between
from jaxcop.laws.base import Law
from jaxcop.laws.built_in import FITTED_LAWS, Normal, SkewNormal, StudentT
from jaxcop.numerics.descent import minimize
from jaxcop.numerics.linear import generalised_inverse
from jaxcop.numerics.ragged import offsets, run_numbers, run_sums, running_sums
from jaxcop.numerics.scoring import Local, Region, Vector
from jaxcop.numerics.status import Status
from jaxcop.numerics.types import Flags, Floats
from jaxcop.numerics.unit import Unit
from jaxcop.pairs.samples import Values
from jaxcop.runtime.blocks import by_columns, padded_runs
from jaxcop.runtime.kernels import traceable

_STEP = 1e-6
Cdf: TypeAlias = Callable[[Floats], ArrayLike]
# What users may pass as `margin=`, and what `check_margin` makes of it.
MarginOption: TypeAlias = str | type[Law] | Law | Cdf
MarginKind: TypeAlias = type[Law] | Law | Cdf | None


class _Coordinates(NamedTuple):
    """A point is the location, the log scale and, where there is one, a coordinate of the shape.

    They refer to y standardised by its median and its mean absolute deviation.
    """

    starts: Sequence[Sequence[float]] = ((0, 0.2),)
    lower: Sequence[float] = (-1e3, -15)
    upper: Sequence[float] = (1e3, 15)
    to_shape: Callable[[Array], Array] | None = None


_COORDINATES = {
    StudentT: _Coordinates(
        [(0, 0, 1.5)], (-1e3, -15, np.log(0.3)), (1e3, 15, np.log(1e4)), jnp.exp
    ),
    SkewNormal: _Coordinates(
        [(-1, 0.3, 1.5), (1, 0.3, -1.5)], (-1e3, -15, -5), (1e3, 15, 5), jnp.sinh
    ),
}


class _FittedLaws(NamedTuple):
    """The last three fields run over the distinct values, and the others over the samples."""

    parameters: Float[np.ndarray, "samples q"]  # the arguments of the law, in order
    converged: Flags
    log_tails: Float[np.ndarray, "values 2"]
    score_slopes: Float[np.ndarray, "values q"]  # of the normal score of v, in the coordinates
    influence: Float[np.ndarray, "values q"]  # of a row, on the coordinates


class _Terms(NamedTuple):
    log_density: Array
    score: Array  # the normal score of v
    log_tails: Array


def _arguments(kind: type[Law], point: Array) -> list[Array]:
    to_shape = _COORDINATES.get(kind, _Coordinates()).to_shape
    shape = [to_shape(point[2])] if to_shape else []
    return [*shape, point[0], jnp.exp(point[1])]


def _terms(kind: type[Law], point: Array, y: Array) -> tuple[_Terms, _Terms]:
    """The terms of each value, and their derivatives in the coordinates along a first axis."""

    def at(point: Array) -> _Terms:
        law = kind(*_arguments(kind, point))
        tails = law.standard_log_tails((y - law.loc) / law.scale)
        return _Terms(
            jnp.asarray(law.logpdf(y)), Unit.from_logs(*tails).score, jnp.stack(tails, axis=-1)
        )

    return jax.vmap(lambda direction: jax.jvp(at, (point,), (direction,)), out_axes=(None, 0))(
        jnp.eye(len(point))
    )


def _fit_one(kind: type[Law], y: Array, share: Array) -> _FittedLaws:
    coordinates = _COORDINATES.get(kind, _Coordinates())
    lower = jnp.array(coordinates.lower, float)
    upper = jnp.array(coordinates.upper, float)

    def evaluate(point: Vector) -> Local:
        terms, slopes = _terms(kind, jnp.stack(point), y)
        scores = slopes.log_density
        fisher = (scores * share[None]) @ scores.T
        return Local(
            point, -terms.log_density @ share, list(-scores @ share), [list(row) for row in fisher]
        )

    starts = jnp.array(coordinates.starts, float)
    if kind is Normal:
        # Its optimum is known, and an outlier would make the descent to it very slow.
        mean = share @ y
        starts = jnp.array([[mean, jnp.log(share @ (y - mean) ** 2) / 2]])
    ends = lax.map(
        lambda start: minimize(evaluate, list(start), Region(list(lower), list(upper)), 1e-12),
        starts,
    )
    best = jnp.argmin(ends.value)
    point = jnp.stack(ends.point)[:, best]
    free = (point > lower) & (point < upper)

    # The first of these points is the optimum; the others give the Hessian by differences.
    nearby = point[None] + _STEP * jnp.eye(len(point) + 1, len(point), k=-1)
    terms, slopes = lax.map(lambda at: _terms(kind, at, y), nearby)
    gradients = slopes.log_density @ share
    hessian = jnp.where(free[:, None] & free[None], (gradients[:1] - gradients[1:]) / _STEP, 0)
    influence = generalised_inverse((hessian + hessian.T) / 2) @ slopes.log_density[0]
    converged = (ends.status[best] == Status.CONVERGED) & free[1]
    return _FittedLaws._make(
        [
            jnp.stack(_arguments(kind, point)),
            converged,
            terms.log_tails[0],
            slopes.score[0].T,
            influence.T,
        ]
    )


@traceable(static=1)
def _fit_block(kind: type[Law], y: Array, share: Array) -> _FittedLaws:
    return lax.map(lambda sample: _fit_one(kind, *sample), (y, share))


def _fit_laws(kind: type[Law], values: Values) -> _FittedLaws:
    """Fit a law of this kind to the values of each sample."""
    sizes = values.sizes
    n = run_sums(values.weight, sizes)
    share = values.weight / np.repeat(n, sizes)
    below_half = 2 * running_sums(values.weight, sizes) < np.repeat(n, sizes)
    centre = values.value[offsets(sizes)[:-1] + run_sums(below_half.astype(int), sizes)]
    deviation = values.value - np.repeat(centre, sizes)
    spread = run_sums(share * np.abs(deviation), sizes)
    standard: Floats = deviation / np.repeat(spread, sizes)

    size = len(_COORDINATES.get(kind, _Coordinates()).lower)
    fitted = _FittedLaws(
        np.empty((len(sizes), size)),
        np.empty(len(sizes), bool),
        *(np.empty((len(share), width)) for width in (2, size, size)),
    )
    for block in padded_runs(sizes):
        found = jax.device_get(
            _fit_block(kind, standard[block.entry], share[block.entry] * block.real)
        )
        fitted.parameters[block.run] = found.parameters
        fitted.converged[block.run] = found.converged
        for name in ("log_tails", "score_slopes", "influence"):
            getattr(fitted, name)[block.entry[block.real]] = getattr(found, name)[block.real]
    fitted.parameters[:, -2:] *= spread[:, None]
    fitted.parameters[:, -2] += centre
    return fitted


class Margins(NamedTuple):
    """The margins of some samples, at their distinct values."""

    points: Place
    estimate: Estimate | None  # None for ranks; q is 0 for a margin that is known
    laws: Law | None  # the fitted laws, as a batch
    faults: dict[int, str]  # why a sample has no margin, with {y} for the name of its column

    @property
    def only_law(self) -> Law | None:
        """The fitted law, if there is one, of a single sample."""
        return jax.tree.map(lambda leaf: leaf.reshape(()), self.laws)


def check_margin(margin: MarginOption) -> MarginKind:
    """None for ranks, a class of law to fit, a law, or a CDF."""
    if isinstance(margin, str) and margin in ("ranks", *FITTED_LAWS):
        return FITTED_LAWS.get(margin)
    if (
        isinstance(margin, type)
        and margin.__module__.startswith("jaxcop.")
        and margin not in FITTED_LAWS.values()
    ):
        raise ValueError(
            f"a {margin.__name__} margin cannot be fitted; give it with its parameters"
        )
    if isinstance(margin, Law) or callable(margin):
        return margin
    raise ValueError(
        f"margin must be 'ranks', one of {', '.join(FITTED_LAWS)}, a law or a CDF, not {margin!r}"
    )


def rank_points(values: Values) -> Place:
    """The points rank / (n + 1)."""
    ranks = values.ranks()
    total = np.repeat(run_sums(values.weight, values.sizes) + 1, values.sizes)
    return points_between(ranks, total - ranks)


def margins_of(values: Values, kind: MarginKind) -> Margins:
    if kind is None:
        return Margins(rank_points(values), None, None, {})
    estimate = Estimate(*np.zeros((2, len(values.value), 0)))
    laws = None
    faults = {}
    if isinstance(kind, type) and issubclass(kind, Law):
        fitted = _fit_laws(kind, values)
        below, above = np.exp(fitted.log_tails.T)
        estimate = Estimate(fitted.score_slopes, fitted.influence)
        # A fit that failed may have no valid parameters, and its law is never used.
        laws = kind(*np.where(fitted.converged, fitted.parameters.T, 1.0))
        message = f"a {kind.__name__} margin cannot be fitted to {{y}}; use margin='ranks'"
        faults = dict.fromkeys(np.flatnonzero(~fitted.converged).tolist(), message)
    elif isinstance(kind, Law):
        below, above = np.exp(log_tails_of(kind, values.value))
    else:
        below, faults = _apply_cdf(cast("Cdf", kind), values)
        above = 1 - below
    return Margins(
        points_between(below, above), estimate, laws, _outside(values, below, above) | faults
    )


def log_tails_of(law: Law, values: Floats) -> Floats:
    """The logs of the probabilities below and above each value: (2, values)."""
    return by_columns(_log_tails, law, values[None])


def _log_tails(law: Law, y: Array) -> Array:
    return jnp.concatenate(law.standard_log_tails((y - law.loc) / law.scale))


def _apply_cdf(cdf: Cdf, values: Values) -> tuple[Floats, dict[int, str]]:
    """The user's function sees the increasing values of one sample at a time."""
    parts = []
    faults = {}
    for sample, y in enumerate(np.split(values.value, offsets(values.sizes)[1:-1])):
        v = np.asarray(cdf(y), float)
        if v.shape != y.shape or (np.diff(v) < 0).any():
            faults[sample] = "margin must be a CDF: one value for each y, never decreasing"
            v = np.full(len(y), 0.5)
        parts.append(v)
    return np.concatenate(parts), faults


def _outside(values: Values, below: Floats, above: Floats) -> dict[int, str]:
    """A message for each sample in which v reaches 0 or 1."""
    wrong = np.flatnonzero(~((below > 0) & (above > 0)))
    samples, first = np.unique(run_numbers(values.sizes)[wrong], return_index=True)
    return {
        sample: f"margin must lie strictly between 0 and 1, but is {below[i]:g} at {{y}} = {values.value[i]:g}"
        for sample, i in zip(samples.tolist(), wrong[first], strict=True)
    }
