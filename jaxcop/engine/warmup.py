"""Compile the large kernels of a call in the background, while it starts on its small ones."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np

from jaxcop.engine.bundles import bundle_of, choose_bundles
from jaxcop.engine.rounds import Orders
from jaxcop.engine.sizes import Sizes
from jaxcop.engine.tables import Form, empty_tiles, plan_pages
from jaxcop.engine.workspace import workspace
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN, Choice, get_family
from jaxcop.runtime.devices import settings
from jaxcop.runtime.haste import hasty_if, is_hasty
from jaxcop.runtime.threads import in_background

Compile = Callable[[Family, Sizes], None]

_SMALL_TABLES = 16
_SMALL_ROWS = 10_000

_READY: set[Hashable] = set()


def _compile_rounds(form: Form, family: Family, sizes: Sizes) -> None:
    (plan,) = plan_pages(np.ones(1, int), sizes)
    with workspace(family, sizes) as space:
        space.send(plan.page(empty_tiles(sizes.page_tiles, form)), Orders(rounds=0))


_COMPILE_ROUNDS: dict[Form, Compile] = {form: partial(_compile_rounds, form) for form in Form}


def is_small(families: Iterable[Family], tables: int, rows: int = 0) -> bool:
    """Whether a search is so short that its kernels had best be compiled in haste."""
    cheap = not any(family.costly for family in families)
    return cheap and tables <= _SMALL_TABLES and rows <= _SMALL_ROWS


def hasty_pass(families: Iterable[Family], rows: int) -> AbstractContextManager[None]:
    """Mark a few passes over one sample's rows, which take far less time than its fit."""
    return hasty_if(is_small(families, 1, rows), calls=0.2)


@contextmanager
def compiling_ahead(
    choices: Sequence[Choice],
    sizes: Sizes,
    also: Compile | None = None,
    forms: Sequence[Form] = (Form.FAST,),
) -> Iterator[None]:
    """Compile the kernel of each family that a search for `choices` will fit, on tiles of these forms.

    `also` compiles a further kernel that the caller will need for each family that it asked for.
    """
    asked = [choice.family for choice in choices]
    inner = [get_family(name) for family in asked for name in family.contains]
    needed = [family for family in (GAUSSIAN, *inner, *asked) if family.parameters]
    variant = sizes.blocks, settings().precision
    choose_bundles(needed, variant)
    # One member of each bundle is enough. They go in the order in which the search needs them.
    members = {bundle_of(family, variant): family for family in needed}.values()
    tasks: list[tuple[Compile, Family]] = [
        (_COMPILE_ROUNDS[form], family)
        for family in sorted(members, key=lambda f: (bool(f.contains), -len(bundle_of(f, variant))))
        for form in forms
    ]
    if also:
        tasks += [(also, family) for family in asked]

    key = settings(), sizes.blocks, is_hasty()
    missing = [task for task in tasks if (task, key) not in _READY]
    with in_background([partial(function, family, sizes) for function, family in missing]):
        yield
    _READY.update((task, key) for task in missing)
