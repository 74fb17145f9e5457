"""The families by name, and the reading of `families=`."""

import difflib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jax import Array

from jaxcop.families import (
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
from jaxcop.families.base import Family
from jaxcop.families.custom import FamilyFromCdf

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
_FAMILIES = {family.name: family for family in BUILT_IN}
_ALIASES = {"t": "student", "asymmetric_gumbel": "tawn"}
_GROUPS = {
    "simple": [family.name for family in BUILT_IN if 1 <= len(family.parameters) <= 2],
    "all": list(_FAMILIES),
}
_NAME = re.compile(r"(survival_)?(.*?)(?:_(0|90|180|270))?")

Families = str | Sequence[str]


class Choice(NamedTuple):
    """A family, the rotations asked for by name, and whether those that suit the sign are too."""

    family: Family
    rotations: frozenset[int]
    by_sign: bool


def get_family(name: str) -> Family:
    if not isinstance(name, str):
        raise ValueError(f"family must be a name such as 'gumbel', not {name!r}")
    key = name.strip().lower()
    family = _FAMILIES.get(_ALIASES.get(key, key))
    if family is None:
        nearest = difflib.get_close_matches(key, [*_FAMILIES, *_ALIASES], n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"unknown family {name!r}.{hint} The families are {', '.join(_FAMILIES)}.")
    return family


def parse_families(families: Families, with_independence: bool = False) -> list[Choice]:
    """One Choice for each family that `families` names, in the order of first mention.

    `with_independence` adds the independence copula to the group "simple".
    """
    given = families.split(",") if isinstance(families, str) else list(families)
    if not given or not all(isinstance(name, str) for name in given):
        raise ValueError(
            f"families must be a name or a list of one or more names, not {families!r}"
        )
    keys = [name.strip().lower() for name in given]
    if with_independence and "simple" in keys:
        keys.append("independence")
    choices: dict[Family, Choice] = {}
    for text in (name for key in keys for name in _GROUPS.get(key, [key])):
        survival, name, angle = _NAME.fullmatch(text).groups()  # type: ignore[union-attr]
        family = get_family(name)
        if survival and angle:
            raise ValueError(
                f"family {text!r} gives two rotations; write {name}_180 or {name}_{angle}"
            )
        _, rotations, by_sign = choices.get(family, Choice(family, frozenset(), False))
        if survival or angle:
            rotation = 180 if survival else int(angle)
            rotations |= {rotation if rotation in family.rotations else 0}
        choices[family] = Choice(family, rotations, by_sign or not (survival or angle))
    return list(choices.values())


def register_family(
    name: str, cdf: Callable[..., Array], box: Mapping[str, tuple[float, float]]
) -> None:
    """Add a family from its CDF, `cdf(u, v, *params)`, written elementwise in jax.numpy.

    `box` gives each parameter's name and closed range, in order. The h-functions and the density
    come by autodiff. Registering a name again replaces it. "simple" and "all" do not change.
    """
    key = name.lower()
    if not re.fullmatch(r"[a-z]\w*", key) or _NAME.fullmatch(key).group(2) != key:  # type: ignore[union-attr]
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
    _FAMILIES[key] = FamilyFromCdf(key, cdf, box)
