"""The JSON of vinecopulib's `Bicop`. Parameters and rotations mean the same there as here."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxcop.numerics.types import Floats


class Counterpart(NamedTuple):
    """vinecopulib's name for a family, and its closed bounds on each parameter."""

    name: str
    bounds: list[tuple[float, float]]


class Member(NamedTuple):
    """One copula of a family, as the arguments of `Copula`."""

    family: str
    params: list[float]
    rotation: int


FAMILIES = {
    "independence": Counterpart("Independence", []),
    "gaussian": Counterpart("Gaussian", [(-1, 1)]),
    "student": Counterpart("Student", [(-1, 1), (2, 50)]),
    "clayton": Counterpart("Clayton", [(1e-10, 28)]),
    "gumbel": Counterpart("Gumbel", [(1, 50)]),
    "frank": Counterpart("Frank", [(-35, 35)]),
    "joe": Counterpart("Joe", [(1, 30)]),
    "bb1": Counterpart("BB1", [(0, 7), (1, 7)]),
    "bb6": Counterpart("BB6", [(1, 6), (1, 8)]),
    "bb7": Counterpart("BB7", [(1, 6), (0.01, 25)]),
    "bb8": Counterpart("BB8", [(1, 8), (1e-4, 1)]),
    "tawn": Counterpart("Tawn", [(0, 1), (0, 1), (1, 60)]),
}
# vinecopulib does not rotate these. A quarter turn changes the sign of their first parameter.
_NEVER_ROTATED = ("independence", "gaussian", "student", "frank")
# Nearer to 0 than this, a parameter changes the copula less than vinecopulib's rounding does.
_NEGLIGIBLE = 1e-8
_NEGLIGIBLE_IN_BB1 = 1e-7
_SMALL_DELTA_OF_BB8 = 5e-4
# An export is warned of unless vinecopulib keeps three digits from 1 - this u up to this u.
_FAR_IN_A_TAIL = 0.999
# A term that is added to 1 must be this large to keep them.
_LEAST_TERM = 1e-12


def type_of(discrete: bool) -> str:
    return "d" if discrete else "c"


def holds(family: str, params: Floats) -> bool:
    """Return whether the parameters of a shared family are within vinecopulib's bounds."""
    bounded = zip(params.tolist(), FAMILIES[family].bounds, strict=True)
    return all(low <= value <= high for value, (low, high) in bounded)


def encode(family: str, params: Floats, rotation: int, types: Sequence[str]) -> dict[str, object]:
    """Return the JSON fields of a copula, or raise a ValueError if vinecopulib cannot hold it."""
    if family not in FAMILIES:
        raise ValueError(f"pyvinecopulib has no {family} family")
    if params.ndim != 1:
        raise ValueError("pyvinecopulib holds one copula, not a batch")
    member = _unrotated(_plainest(Member(family, params.tolist(), rotation)))
    values = member.params
    for value, (low, high) in zip(values, FAMILIES[member.family].bounds, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"{family} parameter {value:g} is outside "
                f"pyvinecopulib's bounds [{low:g}, {high:g}]"
            )
    if _loses_digits(member):
        warnings.warn(
            f"pyvinecopulib's formulas for {family} lose their digits at "
            f"{', '.join(f'{value:g}' for value in values)}. "
            "Its values may be wrong or NaN, above all in the tails.",
            stacklevel=3,
        )
    return {
        "fam": FAMILIES[member.family].name,
        "rot": member.rotation,
        "par": {"data": values or None, "shape": [len(values), 1 if values else 0]},
        "vt": list(types),
        "npars": len(values),
        "nobs": 0,
        "ll": None,
    }


def _plainest(member: Member) -> Member:
    """At or next to a limit where vinecopulib's formula is 0 / 0, return the family of that limit."""
    independence = Member("independence", [], 0)
    match member.family, member.params:
        case "frank" | "clayton", [theta] if abs(theta) < _NEGLIGIBLE:
            return independence
        case "tawn", [psi1, psi2, _] if min(psi1, psi2) < _NEGLIGIBLE:
            return independence
        case "bb1", [theta, delta] if theta < _NEGLIGIBLE_IN_BB1:
            return Member("gumbel", [delta], member.rotation)
        case "bb8", [theta, delta] if delta < _SMALL_DELTA_OF_BB8 and theta * delta < 0.01:
            # The two agree to the first order in delta.
            return _plainest(Member("frank", [-(theta - 1) * math.log1p(-delta)], member.rotation))
        case (("bb6" | "bb8"), [theta, 1]):
            # Its Joe keeps the digits in the upper tail that these two lose.
            return Member("joe", [theta], member.rotation)
    return member


def _unrotated(member: Member) -> Member:
    if member.family not in _NEVER_ROTATED:
        return member
    params = list(member.params)
    if params and member.rotation in (90, 270):
        params[0] = -params[0]
    return Member(member.family, params, 0)


def _loses_digits(member: Member) -> bool:
    """Whether vinecopulib's formulas cancel or overflow. The limits come from a scan against ours."""
    match member.family, member.params:
        case "frank", [theta]:
            return theta > 28
        case "bb1", [theta, delta]:
            return theta * delta > 40
        case "bb6", [theta, _]:
            return theta > 4
        case "bb7", [theta, delta]:
            return theta > 4 or delta * (1 - _FAR_IN_A_TAIL) ** theta < _LEAST_TERM
        case "bb8", [theta, delta]:
            return (1 - delta * _FAR_IN_A_TAIL) ** theta < _LEAST_TERM
        case "tawn", [psi1, psi2, _]:
            return min(psi1, psi2) < 1e-4
    return False


def family_named(name: str) -> str:
    """Return our name for a family of vinecopulib, or raise a ValueError if there is none."""
    for family, counterpart in FAMILIES.items():
        if counterpart.name == name:
            return family
    raise ValueError(f"jaxcop has no counterpart of pyvinecopulib's {name} family")


def decode(name: str, params: list[float], rotation: int) -> Member:
    """Return the copula that vinecopulib means by these."""
    family = family_named(name)
    # vinecopulib's bounds include two limits that are other families here: BB1 at theta = 0, and
    # Tawn with either psi at 0.
    if family == "bb1" and params[:1] == [0]:
        return Member("gumbel", params[1:], rotation)
    if family == "tawn" and len(params) == 3 and 0 in params[:2]:
        return Member("independence", [], rotation)
    return Member(family, params, rotation)
