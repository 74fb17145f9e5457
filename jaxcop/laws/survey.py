"""Find where a density lies, and where it has kinks, from its log alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_KINKS = 4
# The line is scanned at z = sinh(t), out to 1e30. The odd shift keeps round numbers off the grid.
_SCAN = np.linspace(-70, 70, 8193) + 0.00371
# The range of a density ends where its mass has fallen by this much, in logs.
_DEPTH = 80.0
# With more than this share of its peak at the end of the scan, the mass has not ended.
_MOST_AT_END = 1e-16
_KINK_GRID = 2048
# A suspect is looked at again on a grid that is 8 times finer, this many times over.
_ZOOMS = 15
_ZOOM_GRID = np.linspace(-3, 3, 49)


class Survey(NamedTuple):
    """What is known of one density. A kink may also be a jump, as at the end of its support."""

    centre: Array
    core: Array  # the width of its middle
    low: Array
    high: Array
    kinks: Array  # MOST_KINKS of them, the real ones first, and the others at `low`
    kink_count: Array
    has_mass: Array
    ends: Array  # whether its tails fall fast enough to be integrated
    is_number: Array  # whether it is free of NaN and of +inf, wherever it has mass


def survey(log_density: Callable[[Array], Array]) -> Survey:
    """`log_density` maps an array of points to their unnormalised log densities."""
    t = jnp.asarray(_SCAN)
    z = jnp.sinh(t)
    raw = log_density(z)
    # Far out, a formula may overflow into NaN. That is an error only beside some mass.
    broken = jnp.isnan(raw) | (raw == jnp.inf)
    logs = jnp.where(broken, -jnp.inf, raw) + jnp.log(jnp.cosh(t))
    peak = logs.max()
    mass = jnp.exp(logs - peak)
    matters = logs > peak - _DEPTH
    first = jnp.maximum(jnp.argmax(matters) - 1, 0)
    last = jnp.minimum(len(t) - jnp.argmax(matters[::-1]), len(t) - 1)
    position = jnp.arange(len(t))

    up_to = (jnp.cumsum(mass) - mass / 2) / mass.sum()
    lower, centre, upper = jnp.interp(jnp.array([0.25, 0.5, 0.75]), up_to, z)
    core = 1.5 * (upper - lower)
    ends = jnp.arcsinh((jnp.stack([z[first], z[last]]) - centre) / core)

    def at(s: Array) -> Array:
        return centre + core * jnp.sinh(s)

    def density(s: Array) -> Array:
        logs = log_density(at(s))
        return jnp.where(jnp.isnan(logs), 0, jnp.exp(logs - peak)) * core * jnp.cosh(s)

    places, real = find_kinks(density, ends[0], ends[1], MOST_KINKS)
    order = jnp.argsort(~real, stable=True)
    return Survey(
        centre=centre,
        core=core,
        low=z[first],
        high=z[last],
        kinks=jnp.where(real, at(places), z[first])[order],
        kink_count=real.sum(),
        has_mass=jnp.isfinite(peak),
        ends=jnp.maximum(mass[0], mass[-1]) < _MOST_AT_END,
        is_number=~jnp.any(broken & (position >= first) & (position <= last)),
    )


def find_kinks(
    density: Callable[[Array], Array], low: Array, high: Array, most: int
) -> tuple[Array, Array]:
    """Look at the places where a function is roughest. Return them, and which are kinks.

    On a finer grid, sixth differences fall as the sixth power of its step where the function is
    smooth. At a break in the function or in its first three derivatives, they fall more slowly.
    """
    grid = jnp.linspace(low, high, _KINK_GRID)
    step = grid[1] - grid[0]
    values = density(grid)
    noise = 1e-12 * values.max()

    def roughest(points: Array, roughness: Array) -> Array:
        return points[3:-3][jnp.argmax(roughness)]

    def zoom(place: Array, width: Array) -> tuple[Array, Array]:
        points = place + width * _ZOOM_GRID
        roughness = jnp.abs(jnp.diff(density(points), 6))
        # Once the break is lost in rounding, it has been placed as well as it can be.
        return jnp.where(
            roughness.max() > noise, roughest(points, roughness), place
        ), roughness.max()

    def examine(roughness: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        suspect = roughest(grid, roughness)
        place, finer = lax.scan(zoom, suspect, step * 8.0 ** -np.arange(_ZOOMS))
        is_kink = (finer[0] > noise) & (finer[0] > roughness.max() / 8**4.5)
        return jnp.where(jnp.abs(grid[3:-3] - suspect) < 6 * step, 0, roughness), (place, is_kink)

    _, (places, real) = lax.scan(examine, jnp.abs(jnp.diff(values, 6)), length=most)
    return places, real
