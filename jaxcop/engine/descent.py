"""Local minimisation of the objective from given starts, for several families at a time."""

from collections.abc import Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcop.engine.other_optimizers import descend_with
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.tables import Tables
from jaxcop.engine.terms import Evaluation
from jaxcop.engine.workspace import Optima, Problems, Workspace, workspace
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN
from jaxcop.numerics.descent import MAX_STEPS
from jaxcop.numerics.status import Status
from jaxcop.runtime.devices import fetch
from jaxcop.runtime.kernels import kernel
from jaxcop.runtime.threads import map_on_device

# On tables of several pages, the host sends this many rounds before it asks whether lanes are left.
_FIRST_BURST = 2
_LONGEST_BURST = 8


def descend(
    problems: Mapping[Family, Problems],
    tables: Tables,
    sizes: Sizes,
    *,
    most_rounds: int = MAX_STEPS,
    drop_followers: bool = False,
    optimizer: optax.GradientTransformation | None = None,
) -> dict[Family, Optima]:
    """Descend from each wanted lane until the predicted gain is under its tolerance.

    With `drop_followers` the slots hold a family's starts, and a lane that heads for the optimum of
    a lower one is dropped. `optimizer` takes the place of the built-in steps.
    """

    def one_family(family: Family) -> Optima:
        own = problems[family]
        if not family.parameters:
            return _independence(own, tables, sizes)
        if optimizer is not None:
            return descend_with(optimizer, family, own, tables)
        with workspace(family, sizes) as space:
            space.load(own)
            for burst in _bursts(space, len(tables), most_rounds):
                space.run(tables, burst, drop_followers)
            return space.optima()

    families = slowest_first(problems)
    return dict(zip(families, map_on_device(one_family, families), strict=True))


def _independence(problems: Problems, tables: Tables, sizes: Sizes) -> Optima:
    """Evaluate it as the Gaussian copula at 0, whose kernel every search has compiled."""
    with workspace(GAUSSIAN, sizes) as space:
        space.load(problems._replace(params=jax.device_put(np.zeros((*problems.wanted.shape, 1)))))
        return _without_parameters(problems, space.evaluate(tables))


def _bursts(space: Workspace, pages: int, most_rounds: int) -> Iterator[int]:
    """The numbers of rounds to send. Only on one page can the kernel tell for itself when to stop."""
    burst = most_rounds if pages == 1 else _FIRST_BURST
    left = most_rounds
    while True:
        yield min(burst, left)
        left -= burst
        if left <= 0 or not fetch(space.running):
            return
        burst = min(2 * burst, _LONGEST_BURST)


def slowest_first(families: Iterable[Family]) -> list[Family]:
    """An order that lets threads end together: parameters cost most, then special functions."""
    return sorted(families, key=lambda family: (-len(family.parameters), family.positive_only))


@kernel()
def _without_parameters(problems: Problems, found: Evaluation) -> Optima:
    status: Array = jnp.where(jnp.isfinite(found.value), Status.CONVERGED, Status.NOT_FINITE)
    return Optima(
        problems.params,
        jnp.where(problems.wanted, found.value, jnp.inf),
        jnp.where(problems.wanted, status, Status.ABSENT).astype(jnp.int32),
    )
