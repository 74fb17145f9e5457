"""The families by name, and the reading of the argument `families=`."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array

from jaxcop.copulas.families import (
    bb1,
    bb6,
    bb7,
    bb8,
    bb10,
    clayton,
    frank,
    gaussian,
    gumbel,
    independence,
    joe,
    plackett,
    skew_normal,
    student,
    tawn,
)
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.families.custom import FamilyFromCdf, check_copula
from jaxcop.numerics.types import AnyArray, Flags, Floats, Numbers
from jaxcop.runtime.arrays import array_module, as_floats, outside_any_trace
from jaxcop.runtime.limits import require_count

ROTATIONS = (0, 90, 180, 270)
BUILT_IN: tuple[Family, ...] = (
    independence.Independence(),
    gaussian.Gaussian(),
    student.Student(),
    clayton.Clayton(),
    gumbel.Gumbel(),
    frank.Frank(),
    joe.Joe(),
    plackett.Plackett(),
    bb1.BB1(),
    bb6.BB6(),
    bb7.BB7(),
    bb8.BB8(),
    bb10.BB10(),
    tawn.Tawn(),
    skew_normal.SkewNormal(),
)
# `register_family` adds the user's own families to this.
_FAMILIES = {family.name: family for family in BUILT_IN}
# Every search begins with it.
GAUSSIAN = _FAMILIES["gaussian"]
_ALIASES = {"t": "student", "asymmetric_gumbel": "tawn"}
_GROUPS = {
    # Its members are fixed. A new one would change every default, and mix the rows of a resumed sweep.
    "simple": "gaussian student clayton gumbel frank joe plackett bb1 bb6 bb7 bb8 bb10".split(),  # noqa: SIM905
    "all": list(_FAMILIES),
}
_MOST_STARTS = 100

# A name, a list of names, or names joined by commas.
Families: TypeAlias = str | Sequence[str]


class Choice(NamedTuple):
    """A family that the user asked for, and which of its rotations to fit.

    Attributes:
        family: The family.
        rotations: The rotations that were asked for by name, as in "gumbel_90".
        by_sign: Whether the family was also named without a rotation. That asks for the rotations
            that suit the sign of the dependence.
    """

    family: Family
    rotations: frozenset[int]
    by_sign: bool

    def suited(self, rho: AnyArray, doubt: float | AnyArray) -> Flags:
        """Which of the ROTATIONS to fit at each correlation. Its sign is in doubt where |rho| < doubt."""
        named = np.array([rotation in self.rotations for rotation in ROTATIONS])
        of_family = np.isin(ROTATIONS, self.family.rotations) & self.by_sign
        if not (self.family.positive_only and self.by_sign):
            # This does not read rho, which may be traced.
            return np.tile(named | of_family, (len(rho), 1))
        positive, negative = rho > -doubt, rho < doubt
        by_sign = array_module(rho).column_stack([positive, negative, positive, negative])
        return (by_sign & of_family[None]) | named[None]


def _split_name(text: str) -> tuple[bool, str, int | None]:
    """Take the prefix "survival_" and a suffix such as "_90" off a name, where it has them."""
    rest = text.removeprefix("survival_")
    angle = next((angle for angle in ROTATIONS if rest.endswith(f"_{angle}")), None)
    return rest != text, rest if angle is None else rest.removesuffix(f"_{angle}"), angle


def get_family(name: str) -> Family:
    """Return the family with this name or alias, in any letter case and without a rotation."""
    if not isinstance(name, str):
        raise ValueError(f"family must be a name such as 'gumbel', not {name!r}")
    key = name.strip().lower()
    family = _FAMILIES.get(_ALIASES.get(key, key))
    if family is None and key == "spline":
        raise ValueError("the spline copula is no parametric family; only fit and project take it")
    if family is None:
        nearest = difflib.get_close_matches(key, [*_FAMILIES, *_ALIASES], n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"unknown family {name!r}.{hint} The families are {', '.join(_FAMILIES)}.")
    return family


def is_registered(name: str) -> bool:
    return name in _FAMILIES


def _parse_name(text: str) -> Choice:
    """Return the choice that one lower-case name makes."""
    survival, name, angle = _split_name(text)
    family = get_family(name)
    if survival and angle is not None:
        raise ValueError(f"family {text!r} gives two rotations; write {name}_180 or {name}_{angle}")
    rotation = 180 if survival else angle
    if rotation is None:
        return Choice(family, rotations=frozenset(), by_sign=True)
    if rotation not in family.rotations:
        # This rotation maps the family onto itself, so the unrotated fit covers it.
        rotation = 0
    return Choice(family, rotations=frozenset({rotation}), by_sign=False)


def names_a_group(families: Families) -> bool:
    """Whether "simple" or "all" is among these names, which have been checked."""
    given = families.split(",") if isinstance(families, str) else families
    return any(name.strip().lower() in _GROUPS for name in given)


def parse_families(families: Families, with_independence: bool = False) -> list[Choice]:
    """Return one choice for each family that `families` names, in the order of first mention.

    Args:
        families: Names of families, with or without a rotation, or the groups "simple" and "all".
        with_independence: Whether the group "simple" also brings in the independence copula.
    """
    given = families.split(",") if isinstance(families, str) else list(families)
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"families must be a name or a list of one or more names, not {families!r}"
        )
    keys = [name.strip().lower() for name in given]
    if with_independence and "simple" in keys:
        keys.append("independence")
    names = [name for key in keys for name in _GROUPS.get(key, [key])]

    choices: dict[Family, Choice] = {}
    for choice in map(_parse_name, names):
        earlier = choices.get(choice.family, choice)
        choices[choice.family] = Choice(
            choice.family,
            rotations=earlier.rotations | choice.rotations,
            by_sign=earlier.by_sign or choice.by_sign,
        )
    return list(choices.values())


def register_family(
    name: str,
    cdf: Callable[..., Array],
    box: Mapping[str, tuple[float, float]],
    *,
    starts: Numbers | None = None,
) -> None:
    """Add a copula family from its CDF. The h-functions and the density come by autodiff.

    The formula is checked on a grid, all over the box, and one that is no copula is refused.
    Registering a name again replaces it. The groups "simple" and "all" do not change.

    Args:
        name: One word that is not the name of a built-in family or group.
        cdf: `cdf(u, v, *params)`, written elementwise in jax.numpy.
        box: The name and the closed, finite range of each of one to four parameters, in order.
        starts: Up to 100 points of the box, each with a value for each parameter. Every search
            descends from them, and from its own starts too.

    Examples:
        >>> def fgm(u, v, a):
        ...     return u * v * (1 + a * (1 - u) * (1 - v))
        >>> jc.register_family("fgm", fgm, {"a": (-1, 1)})
        >>> print(f"{jc.Copula('fgm', 0.5).hfunc2(0.5, 0.2):.3f}")
        0.575
    """
    key = name.lower()
    if not re.fullmatch(r"[a-z]\w*", key) or _split_name(key) != (False, key, None):
        raise ValueError(f"name {name!r} must be one word that does not read as a rotation")
    if key in (*_GROUPS["all"], *_ALIASES, *_GROUPS):
        raise ValueError(f"name {name!r} belongs to a built-in family or group")
    if not 1 <= len(box) <= 4:
        raise ValueError(f"box must have 1 to 4 parameters, not {len(box)}")
    for parameter, (low, high) in box.items():
        if not float("-inf") < low < high < float("inf"):
            raise ValueError(
                f"box[{parameter!r}] must be finite with lower < upper, not {(low, high)}"
            )
    family = FamilyFromCdf(key, cdf, box, _checked_starts(() if starts is None else starts, box))
    outside_any_trace(lambda: check_copula(family))
    _FAMILIES[key] = family


def _checked_starts(starts: Numbers, box: Mapping[str, tuple[float, float]]) -> Floats:
    """Return the starts as rows. One start alone, or those of one parameter, may be a flat list."""
    points = np.atleast_1d(as_floats("starts", starts))
    if points.ndim == 1 and (len(box) == 1 or len(points) in (0, len(box))):
        points = points.reshape(-1, len(box))
    if points.shape[1:] != (len(box),):
        raise ValueError(
            f"starts must be a list of points ({', '.join(box)}), but has shape {points.shape}"
        )
    require_count("the number of starts", len(points), most=_MOST_STARTS)
    for values, (name, (low, high)) in zip(points.T, box.items(), strict=True):
        outside = ~((values >= low) & (values <= high))
        if outside.any():
            raise ValueError(
                f"starts must lie in the box, but {name} = {values[outside][0]:g} is not in [{low}, {high}]"
            )
    return points
