"""What a report advises, from the size of a family's misfit and from held-out rows."""

from typing import NamedTuple

import pandas as pd

from jaxcop.diagnostics.adequacy import Adequacy
from jaxcop.kl.projection import POOR


class Advice(NamedTuple):
    keep_family: bool
    headline: str
    reason: str
    use_spline: bool = False


def advise(verdict: Adequacy, held_out: pd.DataFrame, has_spline: bool, sparse: bool) -> Advice:
    """`has_spline` is whether x is ordinal, as the spline needs. `sparse` is whether a level has few rows."""
    gain, error = held_out.set_index("candidate").loc["spline", ["gain", "gain_se"]]
    small = verdict.kl_verdict == "good"
    if small and verdict.kl_may_be_low and not verdict.adequate:
        reason = "The test has found a misfit, whose size cannot be measured with so many levels."
        return Advice(False, "Merge some levels, and judge again.", reason)
    if small:
        return Advice(True, "Keep the family.", _why_small(verdict))
    if sparse:
        reason = "The misfit may be that of a few rows; see the note above."
        return Advice(False, "Deal with the sparse levels, and judge again.", reason)
    if not gain > error:
        reason = "It may not be the true one, but the spline predicts held-out rows no better, within noise."
        return Advice(True, "Keep the family.", reason)

    margin = "clearly" if gain > 2 * error else "slightly"
    reason = (
        f"The family's misfit is not small, and the spline predicts held-out rows {margin} better."
    )
    if has_spline:
        return Advice(False, "Use the spline copula.", reason, use_spline=True)
    return Advice(False, "Do not rely on the family.", reason)


def _why_small(verdict: Adequacy) -> str:
    reason = "Its misfit is estimated to be too small to matter"
    if not verdict.adequate:
        reason = "The test has found a misfit, but it is estimated to be too small to matter"
    _, upper = verdict.kl_interval
    return reason + (", though this sample cannot rule out a large one." if upper > POOR else ".")
