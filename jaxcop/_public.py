"""The public names."""

from jaxcop.analysis.correlation import Correlation
from jaxcop.analysis.fit import fit, fit_uniforms, polychoric, polyserial
from jaxcop.analysis.result import FitResult
from jaxcop.analysis.vine import Vine
from jaxcop.analysis.vine_fit import fit_vine
from jaxcop.diagnostics.adequacy import Adequacy, adequacy
from jaxcop.diagnostics.conditional import (
    ConditionalQQ,
    conditional_cdf,
    conditional_qq,
    conditional_quantile,
)
from jaxcop.families.copula import Copula
from jaxcop.families.place import Place
from jaxcop.families.registry import register_family
from jaxcop.fitting.placing import places
from jaxcop.kl.copula_model import CopulaModel
from jaxcop.kl.divergence import MinimumKL, kl_divergence, minimum_kl
from jaxcop.kl.exploration import WorstCase, kl_boundary, worst_case
from jaxcop.kl.misfit import model_misfit
from jaxcop.kl.mixture import Mixture
from jaxcop.kl.projection import Projection, project
from jaxcop.kl.regression import OrdinalRegression
from jaxcop.laws.built_in import (
    ExtremeValue,
    Laplace,
    LogGamma,
    Logistic,
    Normal,
    SkewNormal,
    StudentT,
)
from jaxcop.laws.custom import CustomLaw
from jaxcop.nonparametric.empirical_beta import EmpiricalBeta
from jaxcop.nonparametric.latent import latent_scores
from jaxcop.nonparametric.spline.copula import SplineCopula
from jaxcop.ranking.many import ManyFits, fit_many
from jaxcop.ranking.risk import Risk, estimation_risk
from jaxcop.ranking.vuong import Vuong
from jaxcop.reporting.model_plots import plot_copula, plot_model
from jaxcop.reporting.qq_plot import plot_qq
from jaxcop.reporting.score_plot import plot_normal_scores
from jaxcop.reporting.screen_plots import plot_correlations, plot_tree
from jaxcop.reporting.sweep_map import plot_map
from jaxcop.reporting.sweep_plots import plot_sweep
from jaxcop.runtime.cache_folder import enable_compile_cache
from jaxcop.runtime.devices import compute_on
from jaxcop.studies.result import Sweep
from jaxcop.studies.running import sweep
from jaxcop.studies.study import Study
from jaxcop.tables.frames import read_table
from jaxcop.tables.screening import Screening, screen

__all__ = [
    "Adequacy",
    "ConditionalQQ",
    "Copula",
    "CopulaModel",
    "Correlation",
    "CustomLaw",
    "EmpiricalBeta",
    "ExtremeValue",
    "FitResult",
    "Laplace",
    "LogGamma",
    "Logistic",
    "ManyFits",
    "MinimumKL",
    "Mixture",
    "Normal",
    "OrdinalRegression",
    "Place",
    "Projection",
    "Risk",
    "Screening",
    "SkewNormal",
    "SplineCopula",
    "StudentT",
    "Study",
    "Sweep",
    "Vine",
    "Vuong",
    "WorstCase",
    "adequacy",
    "compute_on",
    "conditional_cdf",
    "conditional_qq",
    "conditional_quantile",
    "enable_compile_cache",
    "estimation_risk",
    "fit",
    "fit_many",
    "fit_uniforms",
    "fit_vine",
    "kl_boundary",
    "kl_divergence",
    "latent_scores",
    "minimum_kl",
    "model_misfit",
    "places",
    "plot_copula",
    "plot_correlations",
    "plot_map",
    "plot_model",
    "plot_normal_scores",
    "plot_qq",
    "plot_sweep",
    "plot_tree",
    "polychoric",
    "polyserial",
    "project",
    "read_table",
    "register_family",
    "screen",
    "sweep",
    "worst_case",
]
