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
from jaxtyping import Array, Bool, Float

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

    @property
    def log_total(self) -> Float[Array, "parts rows"]:
        return log_total(self.log_value, axis=1)

    @property
    def errors(self) -> Float[Array, "parts panels rows"]:
        """Relative to the integrals."""
        return jnp.exp(self.log_error - self.log_total[:, None])

    def errors_of_logs(self, largest_log: float) -> Float[Array, "parts rows"]:
        """Those of the integrals' logs, relative to any that is large, up to this size."""
        return self.errors.sum(axis=1) / jnp.clip(-self.log_total, 1, largest_log)

    @property
    def inaccurate(self) -> Bool[Array, " rows"]:
        return (self.errors_of_logs(100) > _TOLERANCES[self.start.dtype.name]).any(axis=0)


def log_integrals(
    integrand: LogIntegrand[Arguments], arguments: Arguments, like: Float[Array, " rows"]
) -> Float[Array, "parts rows"]:
    """Return the logs of the integrals over [0, 1], or NaN for any that the panels cannot resolve.

    They can be differentiated in `arguments`, so `integrand` must not close over a traced value.
    """
    panels = _adapted(partial(integrand, lax.stop_gradient(arguments)), like)
    resolved = panels.errors_of_logs(np.inf) < _LARGEST_ERROR
    return jnp.where(resolved, _integrals(integrand, arguments, panels), jnp.nan)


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


def _adapted(integrand: Callable[[Array], Array], like: Array) -> _Panels:
    position = jnp.arange(_MOST_PANELS)[:, None]

    def halve_worst(state: tuple[Array, _Panels]) -> tuple[Array, _Panels]:
        used, panels = state
        worst = position == jnp.argmax(panels.errors.max(axis=0), axis=0)
        start = jnp.sum(jnp.where(worst, panels.start, 0), axis=0)
        half = jnp.sum(jnp.where(worst, panels.width, 0), axis=0) / 2
        halves = _on_panels(integrand, jnp.stack([start, start + half]), jnp.stack([half, half]))
        # A row that is done is left alone, so that its digits do not depend on the other rows.
        active = panels.inaccurate

        def updated(old: Array, new: Array) -> Array:
            with_left = jnp.where(active & worst, new[..., :1, :], old)
            return jnp.where(active & (position == used), new[..., 1:, :], with_left)

        return used + 1, jax.tree.map(updated, panels, halves)

    # The first panel is the whole range, and is not evaluated: its error makes sure that it is halved.
    parts = jax.eval_shape(integrand, like[None]).shape[0]
    zeros = jnp.zeros((_MOST_PANELS, len(like)), like.dtype)
    logs = jnp.stack([jnp.where(position == 0, zeros, NOTHING)] * parts)
    whole = _Panels(zeros, jnp.where(position == 0, 1, zeros), logs, logs)
    return lax.while_loop(
        lambda state: (state[0] < _MOST_PANELS) & state[1].inaccurate.any(),
        halve_worst,
        (jnp.int32(1), whole),
    )[1]


@partial(kept_jvp, nondiff_argnums=(0,))
def _integrals(integrand: LogIntegrand[Arguments], arguments: Arguments, panels: _Panels) -> Array:
    return panels.log_total


@_integrals.defjvp
@lenient()
def _integrals_jvp(
    integrand: LogIntegrand[Arguments],
    primals: tuple[Arguments, _Panels],
    tangents: tuple[Arguments, _Panels],
) -> tuple[Array, Array]:
    """An integral does not depend on its panels, so they stay where they are."""
    arguments, panels = primals

    def on_fixed_panels(own: Arguments) -> Array:
        return _on_panels(partial(integrand, own), panels.start, panels.width).log_total

    _, slope = jax.jvp(on_fixed_panels, (arguments,), tangents[:1])
    return _integrals(integrand, arguments, panels), slope
