"""The public names."""

from jaxcop.diagnostics.adequacy import adequacy
from jaxcop.diagnostics.conditional import conditional_cdf, conditional_qq, conditional_quantile
from jaxcop.estimation.divergence import kl_divergence
from jaxcop.estimation.empirical_beta import EmpiricalBeta
from jaxcop.estimation.exploration import kl_boundary, worst_case
from jaxcop.estimation.fitting import fit, fit_many, polyserial
from jaxcop.estimation.latent import latent_scores
from jaxcop.estimation.minimum import minimum_kl
from jaxcop.estimation.projection import project
from jaxcop.families.copula import Copula
from jaxcop.families.registry import register_family
from jaxcop.models.laws import ExtremeValue, Normal, SkewNormal, StudentT
from jaxcop.models.mixture import Mixture
from jaxcop.models.regression import OrdinalRegression
from jaxcop.numerics.cache import enable_compile_cache
from jaxcop.numerics.runtime import compute_on
from jaxcop.reporting.pair_plots import plot_normal_scores, plot_qq
from jaxcop.reporting.screen_plots import plot_correlations, plot_tree
from jaxcop.reporting.sweep_plots import plot_map, plot_sweep
from jaxcop.studies.result import Sweep
from jaxcop.studies.running import sweep
from jaxcop.studies.study import Study
from jaxcop.tables.screening import screen

__all__ = [
    "Copula",
    "EmpiricalBeta",
    "ExtremeValue",
    "Mixture",
    "Normal",
    "OrdinalRegression",
    "SkewNormal",
    "StudentT",
    "Study",
    "Sweep",
    "adequacy",
    "compute_on",
    "conditional_cdf",
    "conditional_qq",
    "conditional_quantile",
    "enable_compile_cache",
    "fit",
    "fit_many",
    "kl_boundary",
    "kl_divergence",
    "latent_scores",
    "minimum_kl",
    "plot_correlations",
    "plot_map",
    "plot_normal_scores",
    "plot_qq",
    "plot_sweep",
    "plot_tree",
    "polyserial",
    "project",
    "register_family",
    "screen",
    "sweep",
    "worst_case",
]
