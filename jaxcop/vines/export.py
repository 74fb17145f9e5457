"""The JSON of vinecopulib's `Vinecop`."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcop.copulas import vinecopulib
from jaxcop.copulas.copula import Copula
from jaxcop.vines.edges import EdgeCopula
from jaxcop.vines.structure import Edge, Link


def _bicop_fields(
    copula: EdgeCopula, transposed: bool, types: tuple[str, str]
) -> dict[str, object]:
    if not isinstance(copula, Copula):
        raise ValueError("pyvinecopulib has no spline")
    rotation = copula.rotation
    params = copula.params
    if transposed:
        # Exchanging the variables exchanges the quarter turns.
        if rotation in (90, 270):
            rotation = 360 - rotation
        params = np.array(copula.definition.transposed(tuple(params), True))
    return vinecopulib.encode(copula.family, params, rotation, types)


def vinecop_fields(
    order: Sequence[Link],
    copulas: Mapping[Edge, EdgeCopula],
    discrete: Sequence[bool],
    name_of: Callable[[Edge], str],
) -> dict[str, object]:
    """vinecopulib lists the variables in the reverse of `order`, each as the U of its own edges."""
    links = order[::-1]
    position = {link.variable: number for number, link in enumerate(links, start=1)}
    types = [vinecopulib.type_of(own) for own in discrete]

    def encoded(edge: Edge, variable: int) -> dict[str, object]:
        try:
            return _bicop_fields(
                copulas[edge],
                variable != edge.first,
                (types[variable], types[edge.partner(variable)]),
            )
        except ValueError as error:
            raise ValueError(
                f"the edge {name_of(edge)} cannot be exported: {error}. "
                "Fit with families='pyvinecopulib' to keep to what it can hold"
            ) from None

    depth = len(links[0].edges)
    trees = [[link for link in links if len(link.edges) > tree] for tree in range(depth)]
    partners = [
        [position[link.edges[tree].partner(link.variable)] for link in own]
        for tree, own in enumerate(trees)
    ]
    return {
        "pair copulas": {
            f"tree{tree}": {
                f"pc{number}": encoded(link.edges[tree], link.variable)
                for number, link in enumerate(own)
            }
            for tree, own in enumerate(trees)
        },
        "structure": {
            "array": {"d": len(links), "data": partners, "t": depth},
            "order": [link.variable + 1 for link in links],
        },
        "var_types": types,
        "threshold": 0.0,
        "nobs_": 0,
        "loglik": None,
    }
