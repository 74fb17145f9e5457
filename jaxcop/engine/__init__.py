"""The search for the best member of each family, on many models or samples at once.

Other code uses only these names. How the work is laid out on a device is no part of them.
"""

from jaxcop.engine.fits import Accuracy, Candidates, Fits
from jaxcop.engine.models.traced import MinimumKL, traced_divergence, traced_minimum
from jaxcop.engine.solving import FEW_PROBLEMS, chunks, solve

__all__ = [
    "FEW_PROBLEMS",
    "Accuracy",
    "Candidates",
    "Fits",
    "MinimumKL",
    "chunks",
    "solve",
    "traced_divergence",
    "traced_minimum",
]
