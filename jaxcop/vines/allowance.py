"""What a prediction allows for the error of the fit."""

import math
from typing import NamedTuple

import numpy as np

from jaxcop.copulas.place import Place, from_logs, middle_of, where
from jaxcop.copulas.scores import scores_at

# What n rows never show may still happen in 3 of n.
_UNSEEN_ROWS = 3


class Allowance(NamedTuple):
    """The two ways in which the law of a response is made less sure than the fitted one."""

    widening: float = 1.0  # multiplies the spread of its normal score within that law
    blending: float = 0.0  # the weight that its margin is mixed in with

    @staticmethod
    def for_levels(n: float) -> "Allowance":
        """The Gaussian's tails are so thin that one odd row could cost more than all others gain."""
        return Allowance(blending=_UNSEEN_ROWS / (n + _UNSEEN_ROWS))

    @staticmethod
    def for_values(n: float, parameters_per_row: float, sets: int) -> "Allowance":
        """In least squares, the log of the widening is about (parameters + 1) / n.

        To that, simulations add half the log of the number of `sets` that the predictors were chosen from.
        """
        return Allowance(widening=math.exp(parameters_per_row + (1 + math.log(sets) / 2) / n))

    def blended(self, fitted: Place, in_margin: Place) -> Place:
        """From the places of some points in the fitted law and in the margin."""
        if not self.blending:
            return fitted

        def mixed(own: np.ndarray, other: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.logaddexp(
                    own + math.log1p(-self.blending), other + math.log(self.blending)
                )

        below = mixed(fitted.log_below, in_margin.log_below)
        above = mixed(fitted.log_above, in_margin.log_above)
        return from_logs(below, fitted.log_width, above)

    def widened(self, points: Place) -> Place:
        """The places in the widened law of points that have these in the fitted one."""
        return _scaled(points, 1 / self.widening)

    def unwidened(self, points: Place) -> Place:
        return _scaled(points, self.widening)


NO_ALLOWANCE = Allowance()


def _scaled(points: Place, factor: float) -> Place:
    """The points whose normal scores are so many times those of these."""
    if factor == 1:
        return points
    scores = scores_at(middle_of(points)) * factor
    lost = np.isnan(scores)
    return where(lost, points, Place.from_scores(np.where(lost, 0, scores)))
