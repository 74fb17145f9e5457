"""Which built-in families are special cases or limits of others."""

from jaxcop.families.copula import Copula

# For each family, those that it holds at the same rotation.
_SPECIAL_CASES = {
    "student": ("gaussian",),
    "skew_normal": ("gaussian",),
    "bb1": ("clayton", "gumbel"),
    "bb6": ("gumbel", "joe"),
    "bb7": ("clayton", "joe"),
    "bb8": ("frank", "joe"),
    "bb10": ("clayton",),
    "tawn": ("gumbel",),
}


def is_special_case(inner: Copula, outer: Copula) -> bool:
    """Whether the family of `outer`, at its rotation, holds that of `inner`."""
    if inner.family == "independence":
        # Every family comes as close to independence as the data could tell.
        return outer.family != "independence"
    if inner.family not in _SPECIAL_CASES.get(outer.family, ()):
        return False
    return inner.rotation == outer.rotation or len(inner.definition.rotations) == 1
