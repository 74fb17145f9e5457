"""What a report advises, from the test, the size of a family's misfit, and held-out rows.

The advice has no words of its own for the size. It repeats those of `diagnostics.grades`.
"""

import math
from enum import Enum
from typing import NamedTuple

import pandas as pd

from jaxcop.diagnostics.adequacy import LEVEL, Adequacy
from jaxcop.diagnostics.grades import grades_within, in_words

# A held-out gain within this many standard errors of 0 may well be chance.
_CLEAR = 2


class Action(Enum):
    """What to do. The value is the headline."""

    KEEP = "Keep the family."
    KEEP_FOR_NOW = "Keep the family for now."
    UNCLEAR = "The evidence is unclear."
    MERGE = "Merge some levels, and judge again."
    MEND_SPARSE = "Deal with the sparse levels, and judge again."
    USE_SPLINE = "Use the spline copula."
    DISTRUST = "Do not rely on the family."


class Advice(NamedTuple):
    action: Action
    reason: str

    @property
    def headline(self) -> str:
        return self.action.value

    @property
    def keep_family(self) -> bool:
        return self.action in (Action.KEEP, Action.KEEP_FOR_NOW)

    @property
    def use_spline(self) -> bool:
        return self.action is Action.USE_SPLINE

    @property
    def unclear(self) -> bool:
        return self.action is Action.UNCLEAR


def advise(verdict: Adequacy, held_out: pd.DataFrame, has_spline: bool, sparse: bool) -> Advice:
    """`has_spline` is whether x is ordinal, as the spline needs. `sparse` is whether a level has few rows."""
    gain, error = held_out.set_index("candidate").loc["spline", ["gain", "gain_se"]]
    lead = gain / error if error > 0 else math.nan
    grades = grades_within(*verdict.kl_interval)
    rejected = not verdict.adequate
    spline_wins = lead > _CLEAR
    may_be_good = "good" in grades
    category_departs = (verdict.to_frame()["adjusted_p_value"] <= LEVEL).any()
    signs = (rejected, category_departs, spline_wins, not may_be_good, verdict.kl_verdict == "poor")
    suspect = any(signs)

    if rejected and verdict.kl_may_be_low and grades != ("poor",):
        reason = "The test has found a misfit, whose size cannot be measured with so many levels."
        return Advice(Action.MERGE, reason)

    def because(action: Action, conclusion: str = "") -> Advice:
        evidence = f"The fit is {in_words(grades)}. {_on_held_out(lead)}"
        return Advice(action, f"{evidence} {conclusion}".rstrip())

    def keep(conclusion: str) -> Advice:
        # An interval that may be too low cannot clear a family.
        if verdict.kl_may_be_low:
            return because(Action.KEEP_FOR_NOW, "With so many levels, the misfit may be larger.")
        found = "The test has found a misfit, but " if rejected else ""
        return because(Action.KEEP, f"{found}{conclusion}".capitalize())

    if grades == ("good",):
        return keep("a divergence of that size does not matter.")
    if sparse and (suspect or verdict.kl_verdict != "good"):
        reason = "Any misfit may be that of a few rows; see the note above."
        return Advice(Action.MEND_SPARSE, reason)
    if spline_wins and has_spline:
        return because(Action.USE_SPLINE)
    if "poor" not in grades:
        return keep("the interval rules out a poor fit.")
    if grades == ("poor",) or (spline_wins and not may_be_good):
        return because(Action.DISTRUST, "Try other families, and see in the plots where it fails.")
    if suspect:
        conclusion = "There are signs of a misfit, and more rows would tell whether it matters."
        return because(Action.UNCLEAR, f"{conclusion} Until then, judge by the plots.")
    return because(
        Action.KEEP_FOR_NOW, "Little speaks against it, but only more rows could clear it."
    )


def _on_held_out(lead: float) -> str:
    """`lead` is the spline's gain on the family, in standard errors."""
    if math.isnan(lead):
        return "The held-out rows cannot compare the spline with the family."
    if abs(lead) > _CLEAR:
        side = "better" if lead > 0 else "worse"
        return (
            f"The spline predicts held-out rows clearly {side}, by over {_CLEAR} standard errors."
        )
    return (
        "It is unclear whether the spline predicts held-out rows better: "
        f"its gain of {lead:.1f} standard errors may be chance."
    )
