"""Draw the variables that some rows lack, given those that they have."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcop.copulas.place import Place, from_logits, from_logs, logs_of, middle_of, where
from jaxcop.copulas.scores import scores_at
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.progress import Tally
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.allowance import Allowance
from jaxcop.vines.completions import Completions, Sampler
from jaxcop.vines.conditional_law import ConditionalLaw, logit_of
from jaxcop.vines.joint import JointLaw, Plan
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.structure import Link

# The draws that are picked from one set of completions, and the effective completions for each.
_MOST_PICKS = 125
_COMPLETIONS_PER_PICK = 4
_FEWEST_COMPLETIONS = 48
_ROWS_FOR_COVARIANCE = 1000
# A draw may be that of a uniform whose logit is off by this.
_TOLERANCE = 1e-5


class Draws(NamedTuple):
    values: Float[np.ndarray, "rows draws variables"]  # on the scales of the margins
    doubtful: Flags  # the rows whose draws may be far from their law


def draw(
    joint: JointLaw,
    values: Float[np.ndarray, "variables rows"],
    count: int,
    generator: np.random.Generator,
    done: Tally,
    widening: float = 1.0,
) -> Draws:
    """Complete each row `count` times. Call it in float64.

    `done` counts the completed rows. `widening` multiplies the spread of each draw, in normal scores.
    """
    variables, rows = values.shape
    if not rows * count:
        return Draws(np.empty((rows, count, variables)), np.zeros(rows, bool))
    plans, pattern = joint.plans(np.isnan(values))
    # To spare memory, each entry is in turn a uniform, a logit if its variable is hidden, and a value.
    found = np.empty((rows, count, variables))
    found[..., joint.order] = generator.random(found.shape)
    hidden = hidden_in(plans, variables)
    sampled = np.flatnonzero(np.array([bool(plan.hidden) for plan in plans])[pattern])
    doubtful = np.zeros(rows, bool)
    if len(sampled):
        own = hidden[pattern[sampled]]
        doubtful[sampled] = _pick_into(joint, values, sampled, own, found, generator, widening)
    flat = found.reshape(-1, variables)

    def complete(start: int) -> None:
        chunk = flat[start : start + joint.chunk_rows]
        row = np.arange(start, start + len(chunk)) // count
        drawn = np.ascontiguousarray(chunk.T)
        places = [own[row - row[0]] for own in joint.places(values[:, row[0] : row[-1] + 1])]
        is_hidden = hidden[pattern[row]].T
        for variable in np.flatnonzero(is_hidden.any(axis=1)).tolist():
            picked = joint.margins[variable].holding(from_logits(drawn[variable]))
            places[variable] = where(is_hidden[variable], picked, places[variable])
        if widening != 1:
            uniforms = from_logits(logit_of(np.where(is_hidden, 0.5, drawn), np.inf))
            drawn = Allowance(widening).unwidened(uniforms).lower
        conditionals = _linked(joint, places, plans, pattern[row], drawn)
        doubtful[row[conditionals.extreme_rows()]] = True
        for variable, margin in enumerate(joint.margins):
            own = values[variable, row]
            gaps = np.flatnonzero(np.isnan(own))
            own[gaps] = margin.quantile_at(
                middle_of(conditionals.places(variable, frozenset())[gaps]).logit
            )
            chunk[:, variable] = own
        done.add(len(chunk))

    parallel_map(complete, range(0, len(flat), joint.chunk_rows))
    return Draws(found, doubtful)


def simulated_places(joint: JointLaw, count: int) -> list[Place]:
    """Those of a seeded sample of the vine. Call it in float64."""
    missing = np.ones((len(joint.margins), count), bool)
    uniforms = np.empty(missing.shape)
    uniforms[joint.order] = np.random.default_rng(0).random(missing.shape)
    places = joint.places(np.full(missing.shape, np.nan))
    conditionals = _linked(joint, places, *joint.plans(missing), uniforms)
    return [conditionals.places(variable, frozenset()) for variable in range(len(places))]


def score_covariance(joint: JointLaw) -> Floats:
    """That of the normal scores of the variables' places, as a `Sampler` takes it."""
    places = simulated_places(joint, _ROWS_FOR_COVARIANCE)
    return np.cov([scores_at(middle_of(own)) for own in places])


def hidden_in(plans: Sequence[Plan], variables: int) -> Flags:
    """Whether each variable is hidden: (plans, variables)."""
    hidden = np.zeros((len(plans), variables), bool)
    for own, plan in zip(hidden, plans, strict=True):
        own[list(plan.hidden)] = True
    return hidden


def _pick_into(
    joint: JointLaw,
    values: Floats,
    rows: Integers,
    hidden: Flags,
    found: Float[np.ndarray, "all_rows draws variables"],
    generator: np.random.Generator,
    widening: float,
) -> Flags:
    """Put the logits of the rows' hidden variables into `found`. Return which rows had too few to pick from."""
    count = found.shape[1]
    groups = -(-count // _MOST_PICKS)
    picks = -(-count // groups)
    entropy = int(generator.integers(2**63))
    wanted = max(_FEWEST_COMPLETIONS, _COMPLETIONS_PER_PICK * picks)
    sampler = Sampler(joint, score_covariance(joint), wanted, entropy, widening=widening)

    def resample(completions: Completions) -> None:
        assert completions.log_weight is not None
        own = np.random.default_rng([entropy, completions.rows[0]])
        chosen = _systematic(completions.log_weight, picks, own)
        row, group = np.divmod(completions.rows, groups)
        turn = group[:, None] * picks + np.arange(picks)
        for variable in np.flatnonzero(hidden[row].any(axis=0)):
            at, pick = np.nonzero((turn < count) & hidden[row, variable][:, None])
            logits = middle_of(completions.places[variable][chosen[at, pick]]).logit
            found[rows[row[at]], turn[at, pick], variable] = logits

    effective = sampler.visit(values, rows.repeat(groups), hidden.repeat(groups, axis=0), resample)
    return effective.reshape(-1, groups).mean(axis=1) < wanted / _COMPLETIONS_PER_PICK


def _systematic(log_weight: Floats, picks: int, generator: np.random.Generator) -> Integers:
    """Flat positions of completions, in random order. One is picked twice only if its weight is over 1 / picks."""
    rows, size = log_weight.shape
    # In a row where none has weight, any will do: it is reported.
    reached = np.cumsum(np.nan_to_num(np.exp(log_weight), nan=1 / size))
    turns = generator.permuted(np.tile(np.arange(picks), (rows, 1)), axis=1)
    row = np.arange(rows)[:, None]
    chosen = np.searchsorted(reached, row + (turns + generator.random((rows, 1))) / picks)
    return np.clip(chosen, row * size, (row + 1) * size - 1)


def _linked(
    joint: JointLaw,
    places: Sequence[Place],
    plans: Sequence[Plan],
    pattern: Integers,
    uniforms: Float[np.ndarray, "variables rows"],
) -> Conditionals:
    """Draw the links of each row's plan. The rows that draw the same link in a turn do so together."""
    conditionals = joint.conditionals(places)
    present = np.flatnonzero(np.bincount(pattern)).tolist()
    for turn in range(max(len(plans[number].links) for number in present)):
        patterns = defaultdict(list)
        for number in present:
            for link in plans[number].links[turn : turn + 1]:
                patterns[link.variable, tuple(link.edges)].append(number)
        for (variable, edges), numbers in patterns.items():
            rows = np.flatnonzero(np.isin(pattern, numbers))
            _draw_link(joint, Link(variable, list(edges)), conditionals, rows, uniforms[variable])
        conditionals.forget_gaps()
    return conditionals


def _draw_link(
    joint: JointLaw, link: Link, conditionals: Conditionals, rows: Integers, uniforms: Floats
) -> None:
    variable = link.variable
    margin = joint.margins[variable]
    law = ConditionalLaw(joint, link, conditionals)
    if len(rows) == len(uniforms) and not margin.has_intervals:
        # The way back through the edges passes the places that later links need.
        found = law.unconditioned(from_logits(logit_of(uniforms, margin.reach)), rows, _TOLERANCE)
        givens = [frozenset[int](), *(edge.variables - {variable} for edge in link.edges)]
        for given, place in zip(givens, found, strict=True):
            conditionals.add_variable(variable, place, given)
        return
    # Later variables depend on the level that was drawn, not on the place within it.
    drawn = margin.holding(from_logits(law.quantile_logits(uniforms[rows], rows, _TOLERANCE)))
    logs = np.array(logs_of(conditionals.places(variable, frozenset())))
    logs[:, rows] = logs_of(drawn)
    conditionals.add_variable(variable, from_logs(*logs))
