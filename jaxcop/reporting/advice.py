"""What a report advises, from the size of a family's misfit and from held-out rows."""

from typing import NamedTuple

import pandas as pd

from jaxcop.diagnostics.adequacy import Adequacy
from jaxcop.kl.projection import POOR


class Advice(NamedTuple):
    keep_family: bool
    headline: str
    reason: str


def advise(verdict: Adequacy, held_out: pd.DataFrame, has_spline: bool) -> Advice:
    """`has_spline` says whether the spline copula can stand in for the family, as with an ordinal x."""
    gain, error = held_out.set_index("candidate").loc["spline", ["gain", "gain_se"]]
    lower, upper = verdict.kl_interval
    if verdict.kl_verdict == "good":
        reason = "Its misfit is small."
        if not verdict.adequate:
            reason = "The test has found a misfit, but it is estimated to be too small to matter."
        if upper > POOR:
            reason = "Its misfit is estimated to be small, though this sample cannot rule out a large one."
        return Advice(True, "Keep the family.", reason)
    if not gain > 0:
        reason = (
            "It may not be the true one, but the spline copula predicts held-out rows no better."
        )
        return Advice(True, "Keep the family.", reason)
    if gain < error and lower == 0 and verdict.adequate:
        reason = (
            "This sample is too small to show a misfit, or that the spline copula predicts better."
        )
        return Advice(True, "Keep the family.", reason)

    margin = "clearly" if gain > 2 * error else "slightly"
    reason = (
        f"The family's misfit is not small, and the spline predicts held-out rows {margin} better."
    )
    return Advice(
        False, "Use the spline copula." if has_spline else "Do not rely on the family.", reason
    )
