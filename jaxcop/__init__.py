"""Copulas for pairs of ordinal and continuous variables.

The public names are listed in `_public.py`. They load on first use, so that the command line can
answer without importing JAX.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxcop._public import *  # noqa: F403

    __version__: str


def _may_be_public(name: str) -> bool:
    """Whether a name is worth importing JAX for.

    Tools probe for private names, and `from jaxcop import cli` asks for the attribute before it
    imports the subpackage. Neither should load the library.
    """
    return not name.startswith("_") and find_spec(f"jaxcop.{name}") is None


def __getattr__(name: str) -> object:
    if name == "__all__":
        return __dir__()
    if name == "__version__":
        return import_module("importlib.metadata").version("jaxcop")
    if _may_be_public(name):
        public = import_module("jaxcop._public")
        if name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'jaxcop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(import_module("jaxcop._public").__all__)
