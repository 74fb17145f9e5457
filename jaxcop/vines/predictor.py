"""What a vine says of its response in new rows, on the scale of the response's margin."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxcop.data.columns.advice import warn, which_rows
from jaxcop.data.files.table import Table
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import NewRows, read_if_there, read_rows
from jaxcop.pairs.smooth_margin import ranges_of
from jaxcop.runtime.progress import Tally, untold
from jaxcop.vines.allowance import NO_ALLOWANCE, Allowance
from jaxcop.vines.completions import Completions
from jaxcop.vines.conditional_law import ConditionalLaw, logit_of
from jaxcop.vines.joint import JointLaw
from jaxcop.vines.mean import Means
from jaxcop.vines.recursion import Conditionals
from jaxcop.vines.rows import Question, by_row
from jaxcop.vines.structure import Link

# A log score with more than the first variance is computed again, and with the second it is reported.
_SCORE_VARIANCE = 1 / 20
_ROUGH_VARIANCE = 1 / 8
_MORE_EFFORT = 16


@dataclass(frozen=True)
class Predictor:
    """Call its methods in float64. They take the rows that `read` gives."""

    joint: JointLaw
    link: Link  # the response, and its edges to its predictors
    allowance: Allowance
    done: Tally = field(default_factory=untold)  # counts the rows of each call

    @property
    def margin(self) -> Margin:
        return self.joint.margins[self.link.variable]

    @property
    def predictors(self) -> list[int]:
        return sorted(edge.partner(self.link.variable) for edge in self.link.edges)

    @property
    def has_mean(self) -> bool:
        return not (self.margin.levels or self.margin.has_wild_tails)

    def read(self, table: Table, unseen_is_gap: bool = False) -> NewRows:
        """The values of all variables. Those of other columns serve only a row that lacks a predictor."""
        margins = self.joint.margins
        if absent := [
            margins[i].name for i in self.predictors if not table.columns.has(margins[i].name)
        ]:
            raise ValueError(
                f"there is no column {absent[0]!r}, which is a predictor. If it is unknown, give it as "
                "a column of missing values"
            )
        own = read_rows(table, [margins[i] for i in self.predictors], unseen_is_gap)
        values = np.full((len(margins), len(own.usable)), np.nan)
        values[self.predictors] = own.values
        gaps = np.isnan(own.values).any(axis=0) & own.usable
        if gaps.any():
            for other in sorted(set(self.joint.order) - {self.link.variable, *self.predictors}):
                values[other] = read_if_there(table, margins[other], gaps)
        return NewRows(values, own.usable)

    def quantiles(self, rows: NewRows, q: Floats) -> Float[np.ndarray, "rows *q"]:
        def of_law(law: ConditionalLaw, own: Integers) -> Floats:
            row, level = np.divmod(np.arange(len(own) * q.size), q.size)
            logits = law.quantile_logits(q.ravel()[level], row)
            found = self.margin.quantile_at(np.where(np.isnan(logits), 0, logits))
            return np.where(np.isnan(logits), np.nan, found).reshape(len(own), *q.shape)

        return self._ask(rows, of_law, q.shape, np.ptp(self.margin.values))

    def means(self, rows: NewRows) -> Floats:
        means = Means(self.margin)
        # A wider law would bias the mean of a skewed response.
        plain = replace(self, allowance=NO_ALLOWANCE)
        scale = np.ptp(self.margin.values)
        return plain._ask(rows, lambda law, own: means.of(law, len(own)), scale=scale)

    def cdf(self, rows: NewRows, limits: Float[np.ndarray, "rows limits"]) -> Floats:
        def of_law(law: ConditionalLaw, own: Integers) -> Floats:
            logit = self.margin.cdf_logit(limits[own].ravel())
            within = np.clip(logit, -self.margin.reach, self.margin.reach)
            tails = law.tails(within, np.arange(len(own)).repeat(limits.shape[1]))
            return np.where(np.isinf(logit), logit > 0, tails.lower).reshape(len(own), -1)

        return self._ask(_among(rows, ~np.isnan(limits).any(axis=1)), of_law, limits.shape[1:])

    def probabilities(self, rows: NewRows) -> Float[np.ndarray, "rows levels"]:
        cuts = logit_of(self.margin.cutpoints[1:-1], self.margin.reach)
        shape = (len(self.margin.levels),)
        return self._ask(rows, lambda law, own: law.masses(np.tile(cuts, (len(own), 1))), shape)

    def log_scores(self, rows: NewRows, y: Floats) -> Floats:
        known = ~np.isnan(y)
        ranges = ranges_of(self.margin, np.where(known, y, self.margin.values[0]))
        strange = np.isnan(ranges.low)
        if strange.any():
            warn(
                f"the score is NaN for {which_rows(strange)}, where {self.margin.name} is no fitted "
                "level, so that the vine gives it no probability"
            )

        def of_law(law: ConditionalLaw, own: Integers) -> Floats:
            low, high = ranges.low[own], ranges.high[own]
            scores = law.log_mass(low, high) - ranges.log_length[own]
            return np.column_stack([scores, 1 / law.effective_completions(low, high)])

        # A difference of two tails has about this many times their rounding.
        ask = partial(self._ask, of_law=of_law, shape=(2,), scale=100)
        scores, variances = ask(_among(rows, known & ~strange)).T
        # Few completions may bear on a response that is unusual, or that its predictors all but fix.
        if (noisy := variances > _SCORE_VARIANCE).any():
            scores[noisy], variances[noisy] = ask(_among(rows, noisy), effort=_MORE_EFFORT)[noisy].T
        if (rough := variances > _ROUGH_VARIANCE).any():
            warn(
                f"the score is rough for {which_rows(rough)}: few of the values that were tried for "
                "the gaps there make the response likely. It may be too low."
            )
        return scores

    def _ask(
        self,
        rows: NewRows,
        of_law: Callable[[ConditionalLaw, Integers], Floats],
        shape: tuple[int, ...] = (),
        scale: float = 1.0,
        effort: int = 1,
    ) -> Floats:
        """`of_law` takes the law of the response in some rows, and their positions."""

        def answer(conditionals: Conditionals, own: Completions) -> Floats:
            law = ConditionalLaw(
                self.joint, self.link, conditionals, own.log_weight, self.allowance
            )
            return of_law(law, own.rows)

        question = Question(answer, shape, scale, effort)
        return by_row(self.joint, rows, question, self.done, self.link.variable)


def _among(rows: NewRows, chosen: Flags) -> NewRows:
    return rows._replace(usable=rows.usable & chosen)
