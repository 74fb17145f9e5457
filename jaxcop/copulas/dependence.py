"""Kendall's tau and the tail coefficients of many fits."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.rotation import rotate
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.blocks import by_columns

MEASURES = ("tau", "lower_tail", "upper_tail")
# Some families integrate over hundreds of nodes for each fit, so blocks are narrow.
_BLOCK = 9


def dependence_measures(
    family: Family, rotation: Integers, params: Floats
) -> Float[np.ndarray, "fits 3"]:
    """The MEASURES of some members of one family. Call it in float64."""
    if not params.size:
        return np.zeros((len(rotation), len(MEASURES)))
    return by_columns(_measures, _BLOCK, family, np.vstack([rotation, params.T])).T


def measures_of(copulas: Sequence[Copula]) -> Float[np.ndarray, "copulas 3"]:
    found = np.zeros((len(copulas), len(MEASURES)))
    for family in {copula.definition for copula in copulas}:
        members = [i for i, copula in enumerate(copulas) if copula.definition is family]
        rotation = np.array([copulas[i].rotation for i in members])
        params = np.array([copulas[i].params for i in members])
        found[members] = dependence_measures(family, rotation, params)
    return found


def _measures(family: Family, columns: Array) -> Array:
    rotation, *params = columns
    copula = rotate(family, tuple(params), rotation)
    return jnp.stack(jnp.broadcast_arrays(copula.tau(), *copula.tail_dependence()))
