"""The laws by the names that studies and fitted margins use for them."""

from jaxcop.laws.base import Law
from jaxcop.laws.extreme_value import ExtremeValue
from jaxcop.laws.normal import Normal
from jaxcop.laws.skew_normal import SkewNormal
from jaxcop.laws.student import StudentT

LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "student": StudentT,
    "skew_normal": SkewNormal,
    "extreme_value": ExtremeValue,
}
