"""The public names."""

from jaxcop.families.copula import Copula
from jaxcop.families.registry import register_family

__all__ = ["Copula", "register_family"]
