"""Bundles: families that share one compiled kernel, in which a switch picks the formula.

Half the time that it takes to compile a family's kernel goes on its loops and its solver, which are
the same for all families of one size. A bundle compiles them only once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

from jax import Array, lax

from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import get_family

Result = TypeVar("Result")
Bundle = tuple[Family, ...]

# The t is left on its own. It takes as long as the five others, so a second core can compile it.
_BUNDLES = [
    tuple(map(get_family, names))
    for names in (
        ("gaussian", "clayton", "gumbel", "frank", "joe", "plackett"),
        ("bb1", "bb6", "bb7", "bb8", "bb10"),
    )
]


class Member(NamedTuple):
    """One family of a bundle, which is known only when the kernel runs."""

    bundle: Bundle
    position: Array

    def apply(self, function: Callable[[Family], Result]) -> Result:
        if len(self.bundle) == 1:
            return function(self.bundle[0])
        return lax.switch(self.position, [partial(function, family) for family in self.bundle])


def bundle_of(family: Family) -> Bundle:
    """The bundle whose kernel serves a family, whatever else is asked for."""
    return next((bundle for bundle in _BUNDLES if family in bundle), (family,))
