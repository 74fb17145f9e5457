"""What the process has compiled."""

from contextlib import contextmanager
from unittest import mock

from jax._src import compiler

from jaxcop.runtime import cache, kernels


def signatures_of(name):
    """Those of the executables that are kept of the package's kernel of this name."""
    return [own for kernel, own in kernels._PACKAGE_CODE._kept if kernel.function.__name__ == name]


@contextmanager
def compilations():
    """Yields a list, which gets an entry for all that JAX compiles and each kernel that is looked for on disk."""
    made = []

    def noted(module, name):
        function = getattr(module, name)

        def call(*arguments, **options):
            made.append(name)
            return function(*arguments, **options)

        return mock.patch.object(module, name, call)

    with noted(compiler, "compile_or_get_cached"), noted(cache, "load_kernel"):
        yield made
