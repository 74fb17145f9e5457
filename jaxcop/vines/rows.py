"""Compute something of each of many rows, with their gaps integrated out, and say which results are unsure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.data.columns.advice import warn, which_rows
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.new_rows import NewRows
from jaxcop.runtime.progress import Tally
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.completions import Completions, Sampler
from jaxcop.vines.drawing import hidden_in, score_covariance
from jaxcop.vines.edges import LEAST_SHARE
from jaxcop.vines.joint import JointLaw
from jaxcop.vines.recursion import Conditionals

# A result that changes when the floor of the probabilities is raised to this rests on that floor.
_RAISED_FLOOR = 1e-200
_TOLERANCE = 1e-6
# The effective completions that a row with hidden variables is to have, and those that will do.
_WANTED = 256
_ENOUGH = 100


class Question(NamedTuple):
    """What is asked of each row."""

    answer: Callable[[Conditionals, Completions], Floats]
    shape: tuple[int, ...] = ()  # of one row's result
    scale: float = 1.0  # the size of a result, to which its accuracy is relative
    effort: int = 1  # multiplies the completions


def by_row(
    joint: JointLaw,
    new: NewRows,
    question: Question,
    done: Tally,
    target: int | None = None,
) -> Float[np.ndarray, "rows *shape"]:
    """Answer for the usable rows. The others get NaN. Call it in float64.

    So, with a warning, does a row whose result depends on a probability that no float can hold.
    Rows may have gaps if the question is about the law of a `target`, whose own values are NaN.
    """
    values, asked = new
    results = np.full((len(asked), *question.shape), np.nan)
    rough = np.zeros(len(asked), bool)
    if not results.size:
        return results
    beyond = _beyond_reach(joint, values)
    rows = np.flatnonzero(asked & ~beyond)
    done.add(len(asked) - len(rows))

    def answer(completions: Completions) -> None:
        results[completions.rows] = _unless_floored(joint, completions, question)
        done.add(len(completions.rows))

    if target is not None:
        sampled, hidden = _hidden_from(joint, values, rows, target)
        if sampled.any():
            own = rows[sampled]
            wanted = question.effort * _WANTED
            effective = Sampler(joint, score_covariance(joint), wanted, target=target).visit(
                values, own, hidden, lambda found: answer(found._replace(rows=own[found.rows]))
            )
            rough[own] = effective < _ENOUGH
        rows = rows[~sampled]

    # A result of many numbers takes as much room as many rows.
    most = max(min(joint.chunk_rows, 32 * joint.chunk_rows // results[0].size), 1)
    chunks = [rows[start : start + most] for start in range(0, len(rows), most)]
    parallel_map(lambda own: answer(Completions(own, joint.places(values[:, own]), None)), chunks)
    lost = asked & np.isnan(results).reshape(len(asked), -1).any(axis=1)
    results[lost] = np.nan
    if lost.any():
        warn(
            f"the result is NaN for {which_rows(lost)}: under the vine, that combination of values "
            "is too unlikely to compute with. Check it for a mistake."
        )
    if (rough & ~lost).any():
        warn(
            f"the result is rough for {which_rows(rough & ~lost)}: the gaps there are too many, or the "
            "values too unlikely, to be integrated out closely. A probability may be off by 0.1 or more."
        )
    return results


def _beyond_reach(joint: JointLaw, values: Floats) -> Flags:
    """The rows with a value so far in the tail of a law that all such have the same place."""
    beyond = np.zeros(values.shape[1], bool)
    for margin, own in zip(joint.margins, values, strict=True):
        if margin.law is not None:
            place = margin.place(own)
            beyond |= np.minimum(place.log_below, place.log_above) < np.log(LEAST_SHARE)
    return beyond


def _hidden_from(
    joint: JointLaw, values: Floats, rows: Integers, target: int
) -> tuple[Flags, Flags]:
    """In which of the rows the target's law depends on a hidden variable, and the hidden ones of those."""
    missing = np.isnan(values)[:, rows]
    missing[target] = False
    plans, pattern = joint.plans(missing)
    hidden = hidden_in(plans, len(values))
    needed = frozenset[int]().union(*(own for own in joint.support.values() if target in own))
    sampled = np.array([bool(plan.hidden & needed) for plan in plans], bool)[pattern]
    return sampled, hidden[pattern[sampled]]


def _unless_floored(joint: JointLaw, completions: Completions, question: Question) -> Floats:
    conditionals = joint.conditionals(completions.places)
    results = question.answer(conditionals, completions)
    size = 1 if completions.log_weight is None else completions.log_weight.shape[1]
    extreme = np.unique(conditionals.extreme_rows() // size)
    if len(extreme):
        own = completions.of_rows(extreme)
        check = question.answer(joint.conditionals(own.places, _RAISED_FLOOR), own)
        same = np.isclose(check, results[extreme], rtol=0, atol=_TOLERANCE * question.scale)
        results[extreme] = np.where(same, results[extreme], np.nan)
    return results
