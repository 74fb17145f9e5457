"""The two plots of a pair: its normal scores, and its conditional Q-Q plots."""

from jaxcop.reporting.qq_plot import plot_qq
from jaxcop.reporting.score_plot import plot_normal_scores

__all__ = ["plot_normal_scores", "plot_qq"]
