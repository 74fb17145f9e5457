"""Compile the kernels of a call side by side, before its chunks would queue for them one by one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcop.engine.cells import Cells, units_of_scores
from jaxcop.engine.descent import descend, natural_box
from jaxcop.engine.objective import Objective
from jaxcop.engine.search import GAUSSIAN, slowest_first
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice, get_family
from jaxcop.runtime import devices as runtime

_READY: set[Any] = set()


def compile_ahead(
    choices: Sequence[Choice], also: Callable[[Family, np.ndarray, np.ndarray], Any] | None = None
) -> None:
    """`also(family, params, rotation)` runs a further kernel that the caller will need."""
    asked = [choice.family for choice in choices]
    families = dict.fromkeys(
        [
            GAUSSIAN,
            *asked,
            *(get_family(name) for family in asked for name in family.contains),
        ]
    )
    key = runtime.settings(), also
    missing = [family for family in families if family.parameters and (family, key) not in _READY]
    if not missing:
        return
    objective = Objective(
        Cells.from_categories(
            units_of_scores(np.zeros(2)), np.ones(2), np.ones(2, int), np.array([2])
        )
    )

    def prepare(family: Family) -> None:
        lane, params = np.zeros(1, int), natural_box(family).mean(0)[:, None]
        descend(family, objective, lane, lane, params, np.array([np.inf]))
        if also and family in asked:
            also(family, params, lane)
        _READY.add((family, key))

    runtime.parallel_map(prepare, slowest_first(missing), uneven=True)
