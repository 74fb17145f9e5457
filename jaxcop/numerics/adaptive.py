"""Adaptive quadrature in log space, which JAX can trace and differentiate.

Each row has its own integrals. The panel with the largest error is halved until all are accurate.
The rule on a panel is Clenshaw and Curtis's. It holds a coarser rule, which gives its error, and it
has nodes at the ends, so that neither side of a peak can go unseen.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcop.numerics.derivatives import kept_jvp
from jaxcop.numerics.logspace import NOTHING, at_least, log, log_total, tiny
from jaxcop.numerics.promotion import lenient
from jaxcop.numerics.quadrature import clenshaw_curtis

Arguments = TypeVar("Arguments")
# It maps its arguments and nodes in [0, 1], (nodes, rows), to finite logs, (parts, nodes, rows).
LogIntegrand: TypeAlias = Callable[[Arguments, Array], Array]

_STEPS = 16
_MOST_PANELS = 64
# These bound the error of the coarser rule. That of the finer is about its square.
_TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
_LARGEST_ERROR = 1e-3


class _Panels(NamedTuple):
    """Those not yet in use have no width."""

    start: Float[Array, "panels rows"]
    width: Float[Array, "panels rows"]
    log_value: Float[Array, "parts panels rows"]
    log_error: Float[Array, "parts panels rows"]


class _Progress(NamedTuple):
    used: Int[Array, ""]
    panels: _Panels
    log_total: Float[Array, "parts rows"]
    errors: Float[Array, "parts panels rows"]  # relative to the totals

    def errors_of_logs(self, largest_log: float) -> Float[Array, "parts rows"]:
        """Those of the integrals' logs, relative to any that is large, up to this size."""
        return self.errors.sum(axis=1) / jnp.clip(-self.log_total, 1, largest_log)

    @property
    def inaccurate(self) -> Bool[Array, " rows"]:
        return (self.errors_of_logs(100) > _TOLERANCES[self.errors.dtype.name]).any(axis=0)


def log_integrals(
    integrand: LogIntegrand[Arguments], arguments: Arguments, like: Float[Array, " rows"]
) -> Float[Array, "parts rows"]:
    """Return the logs of the integrals over [0, 1], or NaN for any that the panels cannot resolve.

    They can be differentiated in `arguments`, so `integrand` must not close over a traced value.
    """
    end = _adapted(partial(integrand, lax.stop_gradient(arguments)), like)
    resolved = end.errors_of_logs(np.inf) < _LARGEST_ERROR
    return jnp.where(resolved, _integrals(integrand, arguments, end), jnp.nan)


def _on_panels(
    integrand: Callable[[Array], Array], start: Float[Array, "panels rows"], width: Array
) -> _Panels:
    nodes, fine = (part.astype(start.dtype)[:, None, None] for part in clenshaw_curtis(_STEPS))
    coarse = np.zeros_like(fine)
    coarse[::2, 0, 0] = clenshaw_curtis(_STEPS // 2)[1]
    x = start + width * nodes
    logs = integrand(x.reshape(-1, x.shape[-1])).reshape(-1, *x.shape)
    peak = lax.stop_gradient(logs.max(axis=1))
    scaled = jnp.exp(logs - peak[:, None])
    scale = jnp.where(width > 0, peak + log(at_least(width, tiny(width))), NOTHING)
    error = at_least(jnp.abs(jnp.sum((fine - coarse) * scaled, axis=1)), tiny(width))
    return _Panels(start, width, scale + log(jnp.sum(fine * scaled, axis=1)), scale + log(error))


def _adapted(integrand: Callable[[Array], Array], like: Array) -> _Progress:
    position = jnp.arange(_MOST_PANELS)[:, None]

    def halve_worst(state: _Progress) -> _Progress:
        used, panels, _, errors = state
        worst = position == jnp.argmax(errors.max(axis=0), axis=0)
        start = jnp.sum(jnp.where(worst, panels.start, 0), axis=0)
        half = jnp.sum(jnp.where(worst, panels.width, 0), axis=0) / 2
        halves = _on_panels(integrand, jnp.stack([start, start + half]), jnp.stack([half, half]))
        # A row that is done is left alone, so that its digits do not depend on the other rows.
        active = state.inaccurate

        def updated(old: Array, new: Array) -> Array:
            with_left = jnp.where(active & worst, new[..., :1, :], old)
            return jnp.where(active & (position == used), new[..., 1:, :], with_left)

        panels = jax.tree.map(updated, panels, halves)
        total = log_total(panels.log_value, axis=1)
        return _Progress(used + 1, panels, total, jnp.exp(panels.log_error - total[:, None]))

    # The first panel is the whole range, and is not evaluated: its error makes sure that it is halved.
    parts = jax.eval_shape(integrand, like[None]).shape[0]
    zeros = jnp.zeros((_MOST_PANELS, len(like)), like.dtype)
    first = jnp.where(position == 0, 1, zeros)
    nothing = jnp.full((parts, *zeros.shape), NOTHING, like.dtype)
    whole = _Panels(zeros, first, nothing, nothing)
    start = _Progress(jnp.int32(1), whole, nothing[:, 0], jnp.stack([first] * parts))
    return lax.while_loop(
        lambda state: (state.used < _MOST_PANELS) & state.inaccurate.any(), halve_worst, start
    )


@partial(kept_jvp, nondiff_argnums=(0,))
def _integrals(integrand: LogIntegrand[Arguments], arguments: Arguments, end: _Progress) -> Array:
    return end.log_total


@_integrals.defjvp
@lenient()
def _integrals_jvp(
    integrand: LogIntegrand[Arguments],
    primals: tuple[Arguments, _Progress],
    tangents: tuple[Arguments, _Progress],
) -> tuple[Array, Array]:
    """An integral does not depend on its panels, so they stay where they are."""
    arguments, end = primals

    def on_fixed_panels(own: Arguments) -> Array:
        panels = _on_panels(partial(integrand, own), end.panels.start, end.panels.width)
        return log_total(panels.log_value, axis=1)

    _, slope = jax.jvp(on_fixed_panels, (arguments,), tangents[:1])
    return _integrals(integrand, arguments, end), slope
