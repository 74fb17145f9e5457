"""A vine while it is fitted, tree by tree."""

from collections.abc import Mapping, Sequence

from jaxcop.vines.edges import EdgeSample, are_known, widest_first
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.rules import EdgeFit
from jaxcop.vines.sample import Sample
from jaxcop.vines.structure import Edge, Variables


class Growth:
    """Ask for the `samples` of a tree's edges, `add` their fits, and go on to the next tree.

    Attributes:
        fits: Those that were added, in order.
        counts: The rows that each of their edges has.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.fits: dict[Edge, EdgeFit] = {}
        self.counts: dict[Edge, int] = {}
        self.conditionals = Conditionals(dict(enumerate(sample.places)), {})
        self._rank = {variable: i for i, variable in enumerate(widest_first(sample.places))}

    def edge(self, one: int, other: int, given: Variables) -> Edge:
        """As in the fit of a pair, an ordinal variable comes first. That also spares `fit_edges` a kind of cell."""
        first, second = sorted((one, other), key=self._rank.__getitem__)
        return Edge(first, second, given)

    def samples(self, tree: Sequence[Edge]) -> list[EdgeSample]:
        """The places of any variable that these edges do not join are forgotten."""
        every = dict(zip(tree, self.conditionals.move_up_to(tree), strict=True))
        for edge, rows in every.items():
            self.counts[edge] = int(self.sample.repeats[are_known(rows)].sum())
        return [self.sample.of_edge(edge.first, edge.second, rows) for edge, rows in every.items()]

    def add(self, fits: Mapping[Edge, EdgeFit]) -> None:
        self.fits.update(fits)
        self.conditionals.add_copulas({edge: fit.copula for edge, fit in fits.items()})
