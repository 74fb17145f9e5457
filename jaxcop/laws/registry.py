"""The laws by the names that studies and fitted margins use for them."""

from jaxcop.laws.base import Law
from jaxcop.laws.built_in import (
    ExtremeValue,
    Laplace,
    LogGamma,
    Logistic,
    Normal,
    SkewNormal,
    StudentT,
)

LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "student": StudentT,
    "skew_normal": SkewNormal,
    "extreme_value": ExtremeValue,
    "logistic": Logistic,
    "laplace": Laplace,
    "log_gamma": LogGamma,
}
# Those that can be fitted as a margin. The errors of the fit need a smooth likelihood.
FITTED_LAWS = {
    name: LAWS[name] for name in ("normal", "student", "skew_normal", "extreme_value", "logistic")
}
