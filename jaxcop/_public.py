"""The public names."""

from jaxcop.diagnostics.adequacy import adequacy
from jaxcop.diagnostics.conditional import conditional_cdf, conditional_qq, conditional_quantile
from jaxcop.estimation.divergence import kl_divergence
from jaxcop.estimation.empirical_beta import EmpiricalBeta
from jaxcop.estimation.fitting import fit, fit_many, polyserial
from jaxcop.estimation.latent import latent_scores
from jaxcop.estimation.projection import project
from jaxcop.families.copula import Copula
from jaxcop.families.registry import register_family
from jaxcop.models.laws import ExtremeValue, Normal, SkewNormal, StudentT
from jaxcop.models.mixture import Mixture
from jaxcop.models.regression import OrdinalRegression
from jaxcop.numerics.cache import enable_compile_cache
from jaxcop.numerics.runtime import compute_on

__all__ = [
    "Copula",
    "EmpiricalBeta",
    "ExtremeValue",
    "Mixture",
    "Normal",
    "OrdinalRegression",
    "SkewNormal",
    "StudentT",
    "adequacy",
    "compute_on",
    "conditional_cdf",
    "conditional_qq",
    "conditional_quantile",
    "enable_compile_cache",
    "fit",
    "fit_many",
    "kl_divergence",
    "latent_scores",
    "polyserial",
    "project",
    "register_family",
]
