"""The public names."""

from jaxcop.estimation.divergence import kl_divergence
from jaxcop.estimation.projection import project
from jaxcop.families.copula import Copula
from jaxcop.families.registry import register_family
from jaxcop.models.laws import ExtremeValue, Normal, SkewNormal, StudentT
from jaxcop.models.mixture import Mixture
from jaxcop.models.regression import OrdinalRegression
from jaxcop.numerics.runtime import compute_on

__all__ = [
    "Copula",
    "ExtremeValue",
    "Mixture",
    "Normal",
    "OrdinalRegression",
    "SkewNormal",
    "StudentT",
    "compute_on",
    "kl_divergence",
    "project",
    "register_family",
]
