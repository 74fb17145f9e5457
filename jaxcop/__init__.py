"""Copulas for a pair of one ordinal and one continuous variable.

Names load on first use, so that the command line can answer without importing JAX.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcop._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__" or not (name.startswith("_") or find_spec(f"jaxcop.{name}")):
        public = import_module("jaxcop._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'jaxcop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
