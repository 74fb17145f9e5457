"""The search for the best member of each family, on many models or samples at once.

Other code uses only these names. How the work is laid out on a device is no part of them.
"""

from jaxcop.engine.fits import HANDICAP, Accuracy, Candidates, Fits
from jaxcop.engine.models.traced import MinimumKL, traced_divergence, traced_minimum
from jaxcop.engine.samples.traced import MaximumLikelihood, traced_maximum
from jaxcop.engine.solving import FEW_PROBLEMS, chunks, solve

__all__ = [
    "FEW_PROBLEMS",
    "HANDICAP",
    "Accuracy",
    "Candidates",
    "Fits",
    "MaximumLikelihood",
    "MinimumKL",
    "chunks",
    "solve",
    "traced_divergence",
    "traced_maximum",
    "traced_minimum",
]
