"""Which built-in families are special cases or limits of others."""

from jaxcop.families.copula import Copula


def is_special_case(inner: Copula, outer: Copula) -> bool:
    """Whether the family of `outer`, at its rotation, holds that of `inner`."""
    if inner.family == "independence":
        # Every family comes as close to independence as the data could tell.
        return outer.family != "independence"
    if inner.family not in outer.definition.contains:
        return False
    return inner.rotation == outer.rotation or len(inner.definition.rotations) == 1
