"""From a search to the final optima of samples. A fit and its bootstrap replicates share this."""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxcop.engine.search import Search
from jaxcop.engine.status import Status
from jaxcop.engine.tables import padded
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import Optima, Problems, workspace
from jaxcop.families.base import Family
from jaxcop.fitting.refinement import refined
from jaxcop.fitting.tabulation.rectangles import TOP_LEVEL
from jaxcop.fitting.tabulation.tables import SampleTables
from jaxcop.numerics.types import Flags
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

# Rectangles reach their limit to rounding long before a bound. A bound within this is as good.
_SLACK = 1e-9


def final_optima(
    tables: SampleTables, search: Search, wanted: Mapping[Family, Flags]
) -> Mapping[Family, Optima]:
    """Those of the wanted candidates, with the best in the first slot."""
    search.run(wanted)
    optima = refined(tables, search, wanted)
    separated = tables.observed.separated()
    suspect = separated | tables.observed.meets_a_diagonal()
    if not suspect.any():
        return optima

    # The likelihood flattens out on its way to a corner of the box, so the solver stops short.
    # At a bound the integrand of a rectangle is all but a step.
    pages = tables.exact(TOP_LEVEL - 1, suspect)
    capacity = tables.sizes.tables
    pooled = np.zeros(1) if tables.rectangles is None else tables.rectangles.present
    slack = padded(_SLACK * pooled, capacity)[:, None, None]
    certain = padded(separated, capacity, False)[:, None, None]

    def with_corners(family: Family) -> Optima:
        fits = jax.tree.map(lambda field: field[:, :, :1], optima[family])
        if not family.parameters:
            return fits
        lanes = padded(wanted[family] & suspect[:, None], capacity, False)
        with workspace(family, tables.sizes) as space:
            for corner in itertools.product(*(parameter.box for parameter in family.parameters)):
                problems = Problems.at(lanes, np.array(corner, float))
                space.load(problems)
                fits = _move_if_better(fits, problems, space.evaluate(pages), slack, certain)
        return fits

    return dict(zip(wanted, map_on_device(with_corners, list(wanted)), strict=True))


@kernel()
def _move_if_better(
    fits: Optima,
    corner: Problems,
    there: Evaluation,
    slack: Array,
    separated: Bool[Array, "tables 1 1"],
) -> Optima:
    better = corner.wanted & (there.value <= fits.value + slack) & (there.underflow == 0)
    sound = (fits.status != Status.NOT_FINITE) & (fits.status != Status.UNDERFLOW)
    at_bound = corner.wanted & sound & (better | separated)
    return Optima(
        jnp.where(better[..., None], corner.params, fits.params),
        jnp.where(better, there.value, fits.value),
        jnp.where(at_bound, jnp.int32(Status.AT_BOUND), fits.status),
    )
