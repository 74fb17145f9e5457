"""Kendall's tau and the tail coefficients of many fits."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import parse_families
from jaxcop.copulas.rotation import rotate
from jaxcop.numerics.types import Floats, Integers
from jaxcop.runtime.blocks import COSTLY_BLOCK, by_columns

MEASURES = ("tau", "lower_tail", "upper_tail")

# They share one kernel, which compiles in a third of the time of one each.
_SIMPLE = tuple(choice.family for choice in parse_families("simple"))


def dependence_measures(
    families: Sequence[Family], family: Family, rotation: Integers, params: Floats
) -> Float[np.ndarray, "fits 3"]:
    """The MEASURES of some members of one of the `families` of a call. Call it in float64."""
    if not params.size:
        return np.zeros((len(rotation), len(MEASURES)))
    together = _SIMPLE if family in _SIMPLE and len(families) > 3 else (family,)
    columns = np.zeros((1 + max(len(own.parameters) for own in together), len(rotation)))
    columns[: 1 + params.shape[1]] = rotation, *params.T
    return by_columns(
        _measures, (together, np.int32(together.index(family))), columns, COSTLY_BLOCK
    ).T


def compile_measures(families: Sequence[Family]) -> None:
    """Compile the largest kernel that `dependence_measures` will need for these families."""
    for family in [own for own in families if own in _SIMPLE][:1]:
        lowest = [parameter.box[0] for parameter in family.parameters]
        dependence_measures(families, family, np.zeros(1, int), np.array([lowest]))


def measures_of(copulas: Sequence[Copula]) -> Float[np.ndarray, "copulas 3"]:
    found = np.zeros((len(copulas), len(MEASURES)))
    families = list({copula.definition for copula in copulas})
    for family in families:
        members = [i for i, copula in enumerate(copulas) if copula.definition is family]
        rotation = np.array([copulas[i].rotation for i in members])
        params = np.array([copulas[i].params for i in members])
        found[members] = dependence_measures(families, family, rotation, params)
    return found


def _measures(chosen: tuple[tuple[Family, ...], np.int32], columns: Array) -> Array:
    families, position = chosen
    rotation, *params = columns

    def of_family(family: Family) -> Array:
        copula = rotate(family, tuple(params[: len(family.parameters)]), rotation)
        return jnp.stack(
            [jnp.full_like(rotation, own) for own in (copula.tau(), *copula.tail_dependence())]
        )

    return lax.switch(position, [partial(of_family, family) for family in families])
