"""The rows that a vine is fitted to: their margins, places and weights."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxcop.copulas.place import Place
from jaxcop.data.columns.advice import option
from jaxcop.data.columns.typed import TypedColumn
from jaxcop.laws.base import Law
from jaxcop.numerics.types import Floats
from jaxcop.pairs.latent_matrix import CodedTable
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.margin_laws import Cdf, MarginKind, margins_of
from jaxcop.pairs.pair import Ties, scaled_weights
from jaxcop.vines.edges import EdgeRows, EdgeSample, are_known
from jaxcop.vines.spline.basis import Side, nominal_side, smooth_side


class Weights(NamedTuple):
    """Those of some rows."""

    repeats: Floats
    sampling: Floats | None = None

    def of_rows(self, rows: np.ndarray) -> "Weights":
        return Weights(self.repeats[rows], None if self.sampling is None else self.sampling[rows])

    @property
    def product(self) -> Floats:
        return self.repeats if self.sampling is None else self.repeats * self.sampling

    @property
    def scaled(self) -> Floats:
        """Both together, with the sum of the repeats."""
        return scaled_weights(self.repeats, self.sampling, np.array([len(self.repeats)]))

    @property
    def design_effect(self) -> float:
        """Kish's."""
        return float(np.sum(self.scaled**2 / self.repeats) / self.repeats.sum())

    @property
    def worth(self) -> Floats:
        """How many equally weighted rows each is worth. The criteria and the priors go by this."""
        return self.scaled / self.design_effect


class Sample(NamedTuple):
    """The rows of all variables."""

    places: Sequence[Place]  # NaN where a value is missing
    sides: Sequence[Side]
    repeats: Floats
    worth: Floats
    coded: CodedTable

    @staticmethod
    def of(margins: Sequence[Margin], values: Floats, weights: Weights, ties: Ties) -> "Sample":
        places = [margin.place(own) for margin, own in zip(margins, values, strict=True)]
        sides = [nominal_side(own.cutpoints) if own.nominal else smooth_side() for own in margins]
        coded = CodedTable.of(margins, values, weights.repeats, weights.scaled, ties)
        return Sample(places, sides, weights.repeats, weights.worth, coded)

    def of_edge(self, first: int, second: int, rows: EdgeRows) -> EdgeSample:
        """`rows` are the places of those variables in some tree."""
        sides = self.sides[first], self.sides[second]
        known = are_known(rows)
        if known.all():
            return EdgeSample(rows, self.worth, sides)
        return EdgeSample((rows[0][known], rows[1][known]), self.worth[known], sides)


def require_varying(column: TypedColumn) -> None:
    """The column is that of the rows which are used."""
    known = column.values[~np.isnan(column.values)]
    if not len(known) or not np.ptp(known):
        raise ValueError(
            f"{column.name} is constant in the {len(column.values):,} rows that are used; "
            f"leave it out with {option('skip')}"
        )


def margins_for(
    columns: Sequence[TypedColumn], weights: Weights, ties: Ties, laws: Mapping[str, MarginKind]
) -> list[Margin]:
    """Each is of the rows in which its column has a value."""
    margins = []
    for column in columns:
        known = ~np.isnan(column.values)
        own = weights.of_rows(known)
        rows = column.in_rows(known), ties, own.repeats, own.scaled
        margin = Margin.of(*rows)
        if (kind := laws.get(column.name)) is not None:
            margin = Margin.of(*rows, _law_of(margin, kind))
        margins.append(margin)
    return margins


def _law_of(by_ranks: Margin, kind: type[Law] | Law | Cdf) -> Law | Cdf:
    """The law of this kind that fits the values, or else the given one, once it is seen to cover them."""
    found = margins_of(by_ranks.tally, kind)
    if found.faults:
        fault = found.faults[0].replace("{y}", by_ranks.name).replace("; use margin='ranks'", "")
        raise ValueError(f"margins[{by_ranks.name!r}]: {fault}")
    return cast("Law", found.only_law) if isinstance(kind, type) else kind
