"""Choose a response's predictors and their order, by what each adds to its conditional likelihood.

The vine is canonical: in tree k, the k-th predictor is joined to the response and to all later
columns. So the response's edges add up to its likelihood given the predictors.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.registry import GAUSSIAN
from jaxcop.vines.edges import EdgeSample
from jaxcop.vines.growth import Growth
from jaxcop.vines.guesses import promise, useful_nominals
from jaxcop.vines.rules import EdgeFit, Rules
from jaxcop.vines.sample import Sample
from jaxcop.vines.selection import fit_edges
from jaxcop.vines.structure import Edge

# At each step, the edges of so many of the most promising columns are fitted.
_TRIED = 3
# The search ends after so many steps that gain nothing.
_PATIENCE = 2
# Free edges have been picked from many, so their criterion must beat that of Gaussian ones by this.
_CLEAR_GAIN = 15.0
# A Gaussian edge whose likelihood ratio statistic is this keeps half its slope.
_CHANCE = 2.0
# A column that truncation leaves out is reported if its promise is over this, and over this for each row.
_MISSED = 16.0
_MISSED_PER_ROW = 0.15**2


class Goal(NamedTuple):
    """What the user asked of a vine with a response."""

    response: int
    most: int  # predictors
    order: Sequence[int] | None  # if they are fixed


class Regression(NamedTuple):
    """The part of a vine that predicts its response."""

    order: list[int]  # the predictors
    fits: dict[Edge, EdgeFit]  # of the edges among those and the response
    score: float  # the criterion of the response's edges, with the charges for choosing them
    missed: list[int]  # the columns that would add to it if there were more trees


def regression_of(
    sample: Sample, goal: Goal, rules: Rules, reached: Callable[[int], None]
) -> Regression:
    """Call it in float64. `reached` is told the number of trees that the search has come to.

    An edge that follows its own pair closely may spoil the later ones, as when it bends to make up
    for a predictor that is yet to come. So regularised rules also try Gaussian edges throughout.
    """
    # Only in the first trees does each level of a nominal column keep an interval of its own.
    leading = useful_nominals(sample, goal.response, goal.most) if goal.order is None else []
    free = _forward(sample, goal, rules, leading, reached)
    gaussian = [choice for choice in rules.choices if choice.family is GAUSSIAN]
    plain_rules = rules._replace(
        choices=gaussian, spline="never" if rules.spline == "never" else "nominal"
    )
    if not (rules.regularised and gaussian) or plain_rules == rules:
        return free
    plain = _forward(sample, goal, plain_rules, leading)
    return free if free.score + _CLEAR_GAIN < plain.score else plain


def _forward(
    sample: Sample,
    goal: Goal,
    rules: Rules,
    leading: Sequence[int],
    reached: Callable[[int], None] = lambda _: None,
) -> Regression:
    """Add the best column at each step, any `leading` ones first, and keep the best number of steps."""
    growth = Growth(sample)
    fixed = goal.order is not None
    others = [i for i in range(len(sample.places)) if i != goal.response]
    left = others if goal.order is None else list(goal.order)
    order: list[int] = []
    scores = [0.0]
    missed: list[int] = []
    while left:
        given = frozenset(order)
        edges = [growth.edge(goal.response, other, given) for other in left]
        samples = dict(zip(left, growth.samples(edges), strict=True))
        if len(order) == goal.most:
            missed = [other for other in left if _is_missed(samples[other])]
            break
        allowed = left[:1] if fixed else [other for other in leading if other in left] or left
        root, fit = _best_of({other: samples[other] for other in allowed}, rules)
        chosen_from = len(left) if rules.regularised else 1
        scores.append(scores[-1] + fit.score + _charge_for_choice(chosen_from, len(order)))
        left.remove(root)
        order.append(root)
        idle = len(order) - max(int(np.argmin(scores)), len(leading))
        if idle >= _PATIENCE and not fixed:
            break
        _add_star(
            growth,
            [growth.edge(root, other, given) for other in (goal.response, *left)],
            fit,
            rules,
        )
        reached(len(order))

    kept = len(order) if fixed else int(np.argmin(scores))
    used = {goal.response, *order[:kept]}
    fits = {edge: fit for edge, fit in growth.fits.items() if edge.variables <= used}
    return Regression(order[:kept], fits, scores[kept], missed if kept == goal.most else [])


def _best_of(samples: Mapping[int, EdgeSample], rules: Rules) -> tuple[int, EdgeFit]:
    """The column whose edge to the response has the best score, and that edge."""
    tried = list(samples)
    if len(tried) > _TRIED:
        tried = sorted(tried, key=lambda other: -promise(samples[other]))[:_TRIED]
    fits = fit_edges([samples[other] for other in tried], rules, dependent=rules.regularised)
    best, fit = min(zip(tried, fits, strict=True), key=lambda found: found[1].score)
    return best, _shrunk(fit, samples[best]) if rules.regularised else fit


def _add_star(growth: Growth, tree: list[Edge], to_response: EdgeFit, rules: Rules) -> None:
    """The tree's first edge is that of the response, which has been fitted."""
    # Even a chance correlation between predictors must be taken out, as least squares does.
    others = fit_edges(growth.samples(tree)[1:], rules, dependent=rules.regularised)
    growth.add(dict(zip(tree, [to_response, *others], strict=True)))


def _charge_for_choice(left: int, taken: int) -> float:
    """Twice the log of the prior odds against one more predictor, if any number is as likely as another."""
    return 2 * max(np.log(left / (taken + 1)), 0)


def _shrunk(fit: EdgeFit, edge: EdgeSample) -> EdgeFit:
    """A Gaussian edge that is barely clear of chance is overstated by having been chosen.

    The score stays, since it measures the evidence.
    """
    if fit.copula.family != GAUSSIAN.name:
        return fit
    (rho,) = fit.copula.params
    evidence = 2 * max(fit.loglik, 0)
    slope = rho / np.sqrt(1 - rho**2) * evidence / (evidence + _CHANCE)
    copula = Copula(GAUSSIAN.name, [slope / np.hypot(1, slope)], fit.copula.rotation)
    return fit._replace(copula=copula, loglik=edge.loglik(copula))


def _is_missed(edge: EdgeSample) -> bool:
    return promise(edge) > max(_MISSED, _MISSED_PER_ROW * edge.weight.sum())
