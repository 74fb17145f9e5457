"""Compile the large kernels of a call in the background, while it starts on its small ones."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from jaxcop.engine.bundles import bundle_of
from jaxcop.engine.rounds import Orders
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.tables import Form, empty_tiles, plan_pages
from jaxcop.engine.workspace import workspace
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN, get_family
from jaxcop.runtime.devices import settings
from jaxcop.runtime.haste import is_hasty
from jaxcop.runtime.threads import in_background

# It only saves time: a kernel that is missing after all is compiled when it is called.
_BEGUN: set[Hashable] = set()


def _compile_rounds(form: Form, family: Family, sizes: Sizes) -> None:
    (plan,) = plan_pages(np.ones(1, int), sizes)
    with workspace(family, sizes) as space:
        space.send(plan.page(empty_tiles(sizes.page_tiles, form)), Orders(rounds=0))


def compiling_ahead(
    asked: Sequence[Family], sizes: Sizes, forms: Sequence[Form]
) -> AbstractContextManager[None]:
    """Compile the kernel of each family that a search for these will fit, on tiles of these forms."""
    inner = [get_family(name) for family in asked for name in family.contains]
    # They go in the order in which the search needs them.
    needed = sorted((GAUSSIAN, *inner, *asked), key=lambda family: bool(family.contains))
    tasks = []
    for family in needed:
        for form in forms if family.parameters else ():
            key = bundle_of(family), form, sizes.blocks, settings(), is_hasty()
            if key not in _BEGUN:
                _BEGUN.add(key)
                tasks.append(partial(_compile_rounds, form, family, sizes))
    return in_background(tasks)
