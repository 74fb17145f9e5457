"""The public names."""

from jaxcop.api.correlation import Correlation
from jaxcop.api.correlation_matrix import CorrelationMatrix, correlations
from jaxcop.api.estimators import VineClassifier, VineRegressor
from jaxcop.api.fit import fit, fit_uniforms, polychoric, polyserial
from jaxcop.api.result import FitResult
from jaxcop.api.risk import Risk, estimation_risk
from jaxcop.api.vine import Vine
from jaxcop.api.vine_fit import fit_vine
from jaxcop.api.vine_projection import VineProjection, project_vine
from jaxcop.copulas.copula import Copula
from jaxcop.copulas.place import Place
from jaxcop.copulas.registry import register_family
from jaxcop.data.files.frames import read_table
from jaxcop.engine import MaximumLikelihood, MinimumKL
from jaxcop.kl.conditional_model import ConditionalModel
from jaxcop.kl.copula_model import CopulaModel
from jaxcop.kl.divergence import kl_divergence, minimum_kl
from jaxcop.kl.exploration import WorstCase, kl_boundary, worst_case
from jaxcop.kl.misfit import model_misfit
from jaxcop.kl.mixture import Mixture
from jaxcop.kl.multivariate.discriminant import Discriminant
from jaxcop.kl.multivariate.predictors import Predictors
from jaxcop.kl.multivariate.regression import Regression
from jaxcop.kl.projection import Projection, project
from jaxcop.kl.regression import OrdinalRegression
from jaxcop.kl.table import TableModel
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
from jaxcop.pairs.beta.copula import EmpiricalBeta
from jaxcop.pairs.diagnostics.adequacy import Adequacy, adequacy
from jaxcop.pairs.diagnostics.conditional import (
    ConditionalQQ,
    conditional_cdf,
    conditional_qq,
    conditional_quantile,
)
from jaxcop.pairs.diagnostics.vuong import Vuong
from jaxcop.pairs.latent import latent_scores
from jaxcop.pairs.likelihood import maximum_likelihood
from jaxcop.pairs.many import ManyFits, fit_many
from jaxcop.pairs.placing import places
from jaxcop.pairs.screening import Screening, screen
from jaxcop.pairs.spline.copula import SplineCopula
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
