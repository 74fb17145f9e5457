"""Bundles: families that share one compiled kernel, in which a switch picks the formula.

Half the time that it takes to compile a family's kernel goes on its loops and its solver, which are
the same for all families of one size. A bundle compiles them only once.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import get_family
from jaxcop.engine.box import Box, box_of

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
# On a GPU the switch costs a wait in each round, and these two take half of all the rounds.
_SLOW = get_family("bb8"), get_family("bb10")


class Member(NamedTuple):
    """One family of a bundle, which is known only when the kernel runs."""

    bundle: Bundle
    position: ArrayLike

    def apply(self, function: Callable[[Family], Result]) -> Result:
        if len(self.bundle) == 1:
            return function(self.bundle[0])
        return lax.switch(self.position, [partial(function, family) for family in self.bundle])

    def box(self) -> Box:
        if len(self.bundle) == 1:
            return box_of(self.bundle[0], jnp.result_type(float))
        boxes = [box_of(family) for family in self.bundle]
        return jax.tree.map(lambda *ends: jnp.asarray(np.stack(ends))[self.position], *boxes)


@functools.cache
def bundle_of(family: Family, dense: bool = False) -> Bundle:
    """The bundle whose kernel serves a family, whatever else is asked for."""
    bundle = next((bundle for bundle in _BUNDLES if family in bundle), (family,))
    if not dense:
        return bundle
    return (family,) if family in _SLOW else tuple(own for own in bundle if own not in _SLOW)
