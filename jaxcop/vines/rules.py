"""What an edge may be, and what each candidate is charged.

Regularised rules add two priors to the criterion. Both are of a fixed size, so they fade as n grows.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.place import Place, joined
from jaxcop.copulas.registry import GAUSSIAN, Choice
from jaxcop.numerics.status import Status
from jaxcop.pairs.nominal import order_parameters
from jaxcop.vines.edges import EdgeCopula, EdgeSample

# The prior on tau is some rows that are spread evenly over the four quadrants. Its density is a power
# of 1 - beta^2, where Blomqvist's beta is about tau. With so many rows, tau has a spread of about a third.
_PRIOR_ROWS = 6.0
# With this many points, the prior would move tau by a fifth of its standard error at most.
_MANY_ROWS = 500
_QUADRANTS = [Place(lower, lower + 0.5) for lower in np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) / 2]
# The prior on the family, as twice the log of the odds of the Gaussian to a family of one parameter,
# to one of more, and to the spline.
_DOUBT_OF_ONE = 4.0
_DOUBT_OF_MORE = 6.0
_DOUBT_OF_SPLINE = 8.0
# That of independence to any dependence on a nominal column, whose spline would follow noise one time in three.
_DOUBT_OF_NOMINAL = 4.0


class EdgeFit(NamedTuple):
    """The copula that was chosen for an edge."""

    copula: EdgeCopula
    loglik: float  # relative to independence
    score: float  # the criterion with any priors, which is 0 for independence; lower is better
    edf: float  # the effective number of parameters, with those of any order that was found
    status: Status


INDEPENDENT = EdgeFit(Copula("independence"), 0.0, 0.0, 0.0, Status.CONVERGED)


def penalty_of(criterion: str, n: float) -> float:
    """What "aic" or "bic" charges for a parameter."""
    return 2.0 if criterion == "aic" else float(np.log(n))


class Rules(NamedTuple):
    """How an edge's copula is chosen."""

    choices: Sequence[Choice]  # the families with parameters; independence is always a candidate
    spline: Literal["never", "nominal", "always"]  # the edges for which it is a candidate
    criterion: str
    regularised: bool
    exportable: bool  # whether a fit must lie within pyvinecopulib's bounds

    def allows_spline(self, edge: EdgeSample) -> bool:
        return self.spline == "always" or (self.spline == "nominal" and edge.has_nominal)

    def charges(self, edge: EdgeSample) -> dict[Family, float]:
        """What each family is charged."""
        least = min((_doubt(own.family) for own in self.choices), default=0)
        return {
            own.family: self._charge(family_edf(own.family, edge), _doubt(own.family) - least, edge)
            for own in self.choices
        }

    def spline_charge(self, edf: float, edge: EdgeSample) -> float:
        """Beside a nominal column, the spline is the plain choice."""
        has_rivals = bool(self.choices) and not edge.has_nominal
        return self._charge(edf, _DOUBT_OF_SPLINE if has_rivals else 0, edge)

    def _charge(self, edf: float, doubt: float, edge: EdgeSample) -> float:
        if edge.has_nominal:
            doubt += _DOUBT_OF_NOMINAL
        return penalty_of(self.criterion, edge.weight.sum()) * edf + (
            doubt if self.regularised else 0
        )

    def prior_rows(self, edge: EdgeSample) -> float:
        """The weight of the prior on tau.

        Its rows are rectangles, which double the time of an edge that has none. Nor can such an edge
        have an empty cell. So there the prior fades out, where it would no longer move the fit.
        """
        if not self.regularised:
            return 0
        if edge.has_rectangles:
            return _PRIOR_ROWS
        n = edge.weight.sum()
        # An interval hides the part of the variance of u that is the square of its width.
        u_shown, v_shown = (1 - edge.weight @ own.width**2 / n for own in edge.rows)
        return _PRIOR_ROWS * max(1 - n * u_shown * v_shown / _MANY_ROWS, 0)


def family_edf(family: Family, edge: EdgeSample) -> int:
    """Its parameters, and those of the order that was found for any nominal column."""
    levels = [len(side.patterns) for side in edge.sides if side.nominal]
    return len(family.parameters) + (int(order_parameters(np.array(levels)).sum()) if levels else 0)


def with_prior(edge: EdgeSample, rows: float) -> EdgeSample:
    """The edge with so many rows of the prior on tau."""
    if not rows:
        return edge
    u, v = (joined([own, added]) for own, added in zip(edge.rows, _QUADRANTS, strict=True))
    return edge._replace(rows=(u, v), weight=np.append(edge.weight, [rows / 4] * 4))


def _doubt(family: Family) -> float:
    if family is GAUSSIAN:
        return 0
    return _DOUBT_OF_ONE if len(family.parameters) == 1 else _DOUBT_OF_MORE
