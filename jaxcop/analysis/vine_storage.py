"""The parts of a vine as JSON values, and back."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import pandas as pd

from jaxcop.analysis import storage
from jaxcop.fitting.dependence import MEASURES
from jaxcop.vines.columns import Variable
from jaxcop.vines.structure import Link

FORMAT_VERSION = 1
EDGE_COLUMNS = [
    *("tree", "first", "second", "given", "family", "rotation", "params"),
    *(*MEASURES, "loglik", "status"),
]


class StoredVariable(TypedDict):
    margin: storage.StoredMarginal
    missing: list[storage.StoredLevel]


def store_variable(variable: Variable) -> StoredVariable:
    return StoredVariable(
        margin=storage.store_marginal(variable.marginal),
        missing=list(map(storage.store_level, variable.missing)),
    )


def load_variable(stored: StoredVariable) -> Variable:
    missing = list(map(storage.load_level, stored["missing"]))
    return Variable(storage.load_marginal(stored["margin"]), missing)


def load_edges(stored: Sequence[Mapping[str, object]]) -> pd.DataFrame:
    edges = pd.DataFrame(stored)[EDGE_COLUMNS].astype(dict.fromkeys([*MEASURES, "loglik"], float))
    in_order = edges["tree"].is_monotonic_increasing
    if not in_order or (edges["given"].map(len) != edges["tree"] - 1).any():
        raise ValueError("the stored edges are damaged: they are not in their trees")
    return edges


def require_whole(order: Sequence[Link], response: int | None) -> None:
    """Refuse a stored vine from which an edge is missing, or in which one is misplaced."""
    depth = len(order[-1].edges)
    for position, link in enumerate(order):
        partners = [edge.partner(link.variable) for edge in link.edges]
        nested = all(edge.given == set(partners[:i]) for i, edge in enumerate(link.edges))
        if not nested or len(partners) != min(position, depth):
            raise ValueError("the stored edges are damaged: they do not form a regular vine")
    if response not in (None, order[-1].variable):
        raise ValueError("the stored edges are damaged: the response is not a leaf of every tree")
