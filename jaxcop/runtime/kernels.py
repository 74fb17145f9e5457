"""Kernels: functions of arrays that are compiled once for each device and set of shapes."""

import functools
import inspect
import operator
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import jax
from jax.stages import Compiled

from jaxcop.runtime import cache
from jaxcop.runtime.devices import current_device, wide_blocks
from jaxcop.runtime.fusion import fused_jit, fusion_enabled, plain_jit
from jaxcop.runtime.progress import compiling
from jaxcop.runtime.threads import paced, stop_if_abandoned

Result = TypeVar("Result")

_shape_and_dtype = operator.attrgetter("shape", "dtype")


class Kernel(Generic[Result]):
    """Like `jax.jit`, but threads share one compilation, and the cache keeps the executable.

    It takes its arguments by position, as JAX or NumPy arrays or pytrees of them, and cannot be traced; under a
    transformation use `function`.
    """

    def __init__(
        self, function: Callable[..., Result], static: int, donate: Sequence[str], fuse: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.static = static
        self._fuse = fuse
        names = list(inspect.signature(function).parameters)
        self._donated = tuple(names.index(name) - static for name in donate)
        self._compiled: dict[Hashable, Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *arguments: object) -> Result:
        stop_if_abandoned()
        static = arguments[: self.static]
        arrays = arguments[self.static :]
        leaves, structure = jax.tree.flatten(arrays)
        key = current_device(), static, structure, tuple(map(_shape_and_dtype, leaves))
        compiled = self._compiled.get(key)
        if compiled is None:
            with self._locks.setdefault(key, threading.Lock()):
                if key not in self._compiled:
                    self._compiled[key] = self._load_or_compile(repr(key), static, arrays)
            compiled = self._compiled[key]
        return paced(compiled(*leaves))

    def _load_or_compile(
        self, description: str, static: Sequence[object], arrays: Sequence[object]
    ) -> Compiled:
        """An executable that takes the leaves of `arrays`, since not every pytree survives a pickle."""
        device = current_device()
        fused = self._fuse and not wide_blocks() and fusion_enabled()
        name = f"{self.function.__module__}.{self.function.__qualname__}"
        path = cache.kernel_path(f"{name} {fused} {description}", device)
        if path and (stored := cache.load_kernel(path, device)):
            return stored
        with compiling():
            compiled = self._compile(static, arrays, fused, to_store=path is not None)
        if path:
            cache.store_kernel(path, compiled)
        return compiled

    def _compile(
        self, static: Sequence[object], arrays: Sequence[object], fused: bool, to_store: bool
    ) -> Compiled:
        leaves, structure = jax.tree.flatten(arrays)
        owner = [i for i, argument in enumerate(arrays) for _ in jax.tree.leaves(argument)]
        donated = [leaf for leaf, i in enumerate(owner) if i in self._donated]
        bound = functools.partial(self.function, *static)

        def flat(*leaves: object) -> Result:
            return bound(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = self.function.__name__
        if to_store:
            # An executable that comes from JAX's own cache cannot be stored again. A new name avoids a hit.
            flat.__name__ += f"_{uuid.uuid4().hex}"
        if fused:
            return fused_jit(flat, donated).lower(*leaves).compile()
        if current_device().platform == "cpu":
            return plain_jit(flat, donated).lower(*leaves).compile()
        return jax.jit(flat, donate_argnums=donated).lower(*leaves).compile()


def kernel(
    static: int = 0, donate: str | Sequence[str] = (), fuse: bool = False
) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    """Make a function a Kernel.

    Its first `static` arguments are hashable constants. It may reuse the memory of the arguments
    that `donate` names. With `fuse`, a CPU runs it as `runtime.fusion` rewrites it.
    """
    names = [donate] if isinstance(donate, str) else donate
    return lambda function: Kernel(function, static, names, fuse)
