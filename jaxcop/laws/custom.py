"""A law that the user gives by its log density."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcop.laws.base import Law
from jaxcop.laws.formula import Formula, Function
from jaxcop.laws.survey import MOST_KINKS, Survey, survey
from jaxcop.numerics.logspace import NOTHING, at_least, both_log_tails, tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.quadrature import legendre
from jaxcop.numerics.roots import find_root
from jaxcop.numerics.types import Numbers
from jaxcop.numerics.unit import Unit
from jaxcop.runtime.arrays import (
    FloatArray,
    as_floats,
    inside_trace,
    is_traced,
    nan_unless,
    outside_any_trace,
    require,
)
from jaxcop.runtime.devices import x64
from jaxcop.runtime.kernels import traceable

_PANEL_RULE = legendre(10)
# The first of these counts is taken on which the CDF is accurate.
_PANEL_COUNTS = (64, 320, 1600)
_TRACED_PANELS = 320
_ACCURACY = 1e-10
# Panels shrink toward each kink by these factors, for a density that goes as |z|^1.5 there.
_GRADING = np.concatenate([-(4.0 ** -np.arange(8)), [0], 4.0 ** -np.arange(8)])


class _Panels(NamedTuple):
    """The mass of the unnormalised density, in units of exp(`log_unit`). The last axis runs over edges."""

    edges: Array
    below: Array
    above: Array
    log_unit: Array


class CustomLaw(Law):
    """The law of loc + scale Z, where Z has a log density that you write in jax.numpy.

    The density need not be normalised. It may have up to four kinks or jumps, which are found, and it
    may be -inf outside its support. It should be roughly standard: a narrow peak far from 0 may go unseen.

    Args:
        logpdf: `logpdf(z, **params)`, for one number z, at loc 0 and scale 1.
        loc: The location.
        scale: The scale.
        cdf: `cdf(z, **params)`, if there is a formula. It is checked against the density.
        **params: Shape parameters. They broadcast with `loc` and `scale`, and can be differentiated.

    Examples:
        >>> law = jc.CustomLaw(lambda z: -z * z / 2, loc=[0, 1])
        >>> law.cdf(1.0).round(4)
        array([0.8413, 0.5   ])
    """

    params: dict[str, FloatArray]
    # These only place the nodes of integrals, and so need no derivatives. See `Survey`.
    _centre: FloatArray
    _core: FloatArray
    _low: FloatArray
    _high: FloatArray
    _kinks: tuple[FloatArray, ...]
    _logpdf: Formula = eqx.field(static=True)
    _cdf: Formula | None = eqx.field(static=True)
    _panel_count: int = eqx.field(static=True)

    def __init__(
        self,
        logpdf: Function,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        cdf: Function | None = None,
        **params: Numbers,
    ) -> None:
        if not callable(logpdf) or not (cdf is None or callable(cdf)):
            raise ValueError("logpdf and cdf must be functions, such as lambda z: -jnp.abs(z)")
        self._set_parameters(loc=loc, scale=scale)
        self.params = {name: as_floats(name, value) for name, value in params.items()}
        for name, value in self.params.items():
            require(name, value, np.isfinite, "be finite", where="at index")
        self._check_shapes(loc=self.loc, scale=self.scale, **self.params)
        self._logpdf = Formula(logpdf, ("logpdf", "z"), params)
        self._cdf = None if cdf is None else Formula(cdf, ("cdf", "z"), params)

        if inside_trace(self.params) and self.params:
            found = _survey_all(self._logpdf, lax.stop_gradient(self.params))
            # What `_checked_survey` would refuse is marked, so that `is_valid` sees it.
            core = nan_unless(found.has_mass & found.ends & found.is_number, found.core)
            self._take(found._replace(core=core), MOST_KINKS)
            self._panel_count = _TRACED_PANELS
            return
        outside_any_trace(self._measure)

    def _measure(self) -> None:
        with x64(), lenient():
            found = _checked_survey(self._logpdf, self.params)
            self._take(found, int(found.kink_count.max()))
            self._panel_count = _PANEL_COUNTS[0]
            # The panels do not depend on loc and scale, which may be traced.
            concrete = jax.tree.map(
                lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, self
            )
            self._panel_count = _enough_panels(concrete)

    def _take(self, found: Survey, kinks: int) -> None:
        self._centre = found.centre
        self._core = found.core
        self._low = found.low
        self._high = found.high
        self._kinks = tuple(found.kinks[..., i] for i in range(kinks))

    @property
    def arguments(self) -> dict[str, object]:
        return {"logpdf": self._logpdf.name, "loc": self.loc, "scale": self.scale, **self.params}

    def _raw(self, z: Array, extra_axes: int = 0) -> Array:
        """The user's log density, at points that have `extra_axes` after those of the law."""
        params = {
            name: jnp.asarray(own)[(..., *[None] * extra_axes)] for name, own in self.params.items()
        }
        # Beyond its range the formula may overflow, and even its derivative must not be NaN.
        low, high = (
            jnp.asarray(end)[(..., *[None] * extra_axes)] for end in (self._low, self._high)
        )
        inside = (z >= low) & (z <= high)
        logs = self._logpdf(jnp.clip(z, low, high), params=params)
        return jnp.where(inside & (logs > NOTHING), logs, NOTHING)

    def _mass(self, lower: Array, upper: Array, log_unit: Array, extra_axes: int) -> Array:
        points, weights = (part.astype(lower.dtype) for part in _PANEL_RULE)
        width = (upper - lower)[..., None]
        logs = self._raw(lower[..., None] + width * points, extra_axes + 1)
        return jnp.sum(width * weights * jnp.exp(logs - log_unit[..., None]), axis=-1)

    def _panels(self, count: int | None = None) -> _Panels:
        count = count or self._panel_count
        centre, core, low, high, *kinks = (
            lax.stop_gradient(jnp.asarray(leaf))[..., None]
            for leaf in jnp.broadcast_arrays(
                self._centre, self._core, self._low, self._high, *self._kinks
            )
        )
        first, last = (jnp.arcsinh((end - centre) / core) for end in (low, high))
        step = (last - first) / count
        edges = centre + core * jnp.sinh(first + step * jnp.arange(count + 1, dtype=step.dtype))
        if kinks:
            grading = _GRADING.astype(step.dtype)
            graded = [kink + step * jnp.hypot(core, kink - centre) * grading for kink in kinks]
            edges = jnp.sort(jnp.clip(jnp.concatenate([edges, *graded], axis=-1), low, high))
        log_unit = lax.stop_gradient(self._raw(edges, 1).max(axis=-1))
        masses = self._mass(edges[..., :-1], edges[..., 1:], log_unit[..., None], 1)
        nothing = jnp.zeros_like(masses[..., :1])
        below = jnp.cumsum(jnp.concatenate([nothing, masses], axis=-1), axis=-1)
        above = lax.cumsum(
            jnp.concatenate([masses, nothing], axis=-1), masses.ndim - 1, reverse=True
        )
        return _Panels(edges, below, above, log_unit)

    def standard_logpdf(self, z: Array) -> Array:
        panels = self._panels()
        return self._raw(z) - panels.log_unit - jnp.log(panels.above[..., 0])

    def standard_log_tails(self, z: Array) -> tuple[Array, Array]:
        if self._cdf is None:
            return self._integrated_tails(self._panels(), z)
        below = self._cdf(jnp.clip(z, self._low, self._high), params=self.params)
        return _logs_of_tails(below, 1 - below)

    def _integrated_tails(self, panels: _Panels, z: Array) -> tuple[Array, Array]:
        z = jnp.clip(z, panels.edges[..., 0], panels.edges[..., -1])
        panel = jnp.sum(z[..., None] >= panels.edges[..., 1:-1], axis=-1)
        left, right = _at(panels.edges, panel), _at(panels.edges, panel + 1)
        below = _at(panels.below, panel) + self._mass(left, z, panels.log_unit, 0)
        above = _at(panels.above, panel + 1) + self._mass(z, right, panels.log_unit, 0)
        return _logs_of_tails(below, above)

    def standard_quantile(self, u: Unit) -> Array:
        panels = self._panels()
        total = panels.above[..., :1]
        in_lower_half = u.log < u.log1m
        passed = jnp.where(
            in_lower_half[..., None],
            panels.below[..., 1:-1] <= u.p[..., None] * total,
            panels.above[..., 1:-1] >= u.q[..., None] * total,
        )
        panel = jnp.sum(passed, axis=-1)
        left, right = _at(panels.edges, panel), _at(panels.edges, panel + 1)

        def excess(z: Array) -> Array:
            log_below, log_above = self._integrated_tails(panels, z)
            return jnp.where(in_lower_half, log_below - u.log, u.log1m - log_above)

        return find_root(excess, (left + right) / 2, left, right)

    def standard_core(self) -> FloatArray:
        return self._core

    def standard_kinks(self) -> tuple[FloatArray, ...]:
        return self._kinks


def _at(table: Array, position: Array) -> Array:
    """Look each position up in its own law's row of the table."""
    rows = jnp.arange(table[..., 0].size).reshape(table.shape[:-1])
    return table.ravel()[rows * table.shape[-1] + position]


def _logs_of_tails(below: Array, above: Array) -> tuple[Array, Array]:
    """Normalise two masses, and take the log of the larger from the smaller, which keeps its digits."""
    left = below < above
    smaller = jnp.where(left, below, above) / (below + above)
    log_tail = jnp.log(at_least(smaller, tiny(smaller) ** 0.5))
    return both_log_tails(log_tail, left)


@traceable(static=1)
def _survey_all(logpdf: Formula, params: dict[str, FloatArray]) -> Survey:
    shape = np.broadcast_shapes(*map(jnp.shape, params.values()))
    flat = {name: jnp.broadcast_to(value, shape).ravel() for name, value in params.items()}

    def of_one(own: dict[str, FloatArray]) -> Survey:
        return survey(partial(logpdf, params=own))

    if not params:
        return of_one({})
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), lax.map(of_one, flat))


def _checked_survey(logpdf: Formula, params: dict[str, FloatArray]) -> Survey:
    found: Survey = jax.device_get(_survey_all(logpdf, params))
    _refuse(~found.has_mass, params, "it is nowhere above -inf")
    _refuse(~found.ends, params, "it does not fall fast enough in its tails")
    _refuse(
        ~found.is_number,
        params,
        "it is NaN or +inf in places; outside its support, make it -inf by jnp.where",
    )
    return found


def _refuse(wrong: np.ndarray | Array, params: dict[str, FloatArray], reason: str) -> None:
    if not np.any(wrong):
        return
    first = {
        name: np.broadcast_to(value, np.shape(wrong))[wrong].flat[0]
        for name, value in params.items()
    }
    where = "".join(f" at {name} = {value:g}" for name, value in first.items())
    raise ValueError(f"the density of logpdf cannot be integrated{where}: {reason}")


def _enough_panels(law: CustomLaw) -> int:
    """Return the first count of panels that agrees with one half as large again."""
    for count in _PANEL_COUNTS:
        gap, cdf_gap = jax.device_get(_gaps(count, law))
        if np.all(gap < _ACCURACY):
            if not np.all(cdf_gap < 100 * _ACCURACY):
                raise ValueError(
                    f"cdf is not the integral of the density: they differ by {np.max(cdf_gap):.2g}"
                )
            return count
    reason = f"it is unbounded, or has very narrow peaks, or more than {MOST_KINKS} kinks"
    _refuse(~(gap < _ACCURACY), law.params, reason)
    return count


@traceable(static=1)
def _gaps(count: int, law: CustomLaw) -> tuple[Array, Array]:
    """How far the CDF on these panels is from that on others, and from the user's."""
    panels = law._panels(count)
    # The law's own axes come last in the points.
    z = jnp.moveaxis(panels.edges, -1, 0)
    own = jnp.moveaxis(panels.below / panels.above[..., :1], -1, 0)
    other = law._panels(3 * count // 2 + 1)
    below = jnp.exp(law._integrated_tails(other, z)[0])
    log_totals = [part.log_unit + jnp.log(part.above[..., 0]) for part in (panels, other)]
    gap = jnp.abs(own - below).max(axis=0) + jnp.abs(log_totals[0] - log_totals[1])
    return gap, jnp.abs(own - (own if law._cdf is None else law._cdf(z, params=law.params))).max(
        axis=0
    )
