"""Copulas for pairs of ordinal and continuous variables.

The public names are listed in `_public.py`. Each loads on first use, so that a program imports only
what it needs, and the command line can answer without importing JAX.
"""

import ast
from functools import cache
from importlib import import_module
from importlib.resources import files
from importlib.util import find_spec
from typing import TYPE_CHECKING

# It notes the state of the source files, before any other is read.
import_module("jaxcop.runtime.sources")

if TYPE_CHECKING:
    from jaxcop._public import *  # noqa: F403

    __version__: str


@cache
def _homes() -> dict[str, str]:
    """The module of each public name. They are read from `_public.py`, since running it would import all."""
    tree = ast.parse(files(__name__).joinpath("_public.py").read_text("utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


def __getattr__(name: str) -> object:
    if name == "__all__":
        return __dir__()
    if name == "__version__":
        return import_module("importlib.metadata").version("jaxcop")
    if name in _homes():
        return getattr(import_module(_homes()[name]), name)
    raise AttributeError(f"module 'jaxcop' has no attribute {name!r}")


def __dir__() -> list[str]:
    # Whatever visits every name, as `import *` does, must work without scikit-learn.
    lacking = None if find_spec("sklearn") else "jaxcop.api.estimators"
    return sorted(name for name, home in _homes().items() if home != lacking)
