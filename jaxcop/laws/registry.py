"""The laws by the names that studies and fitted margins use for them."""

from jaxcop.laws.base import Law
from jaxcop.laws.extreme_value import ExtremeValue
from jaxcop.laws.laplace import Laplace
from jaxcop.laws.log_gamma import LogGamma
from jaxcop.laws.logistic import Logistic
from jaxcop.laws.normal import Normal
from jaxcop.laws.skew_normal import SkewNormal
from jaxcop.laws.student import StudentT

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
