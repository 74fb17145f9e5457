"""Kernels: functions of arrays that are compiled once for each device and set of shapes."""

import contextvars
import functools
import inspect
import operator
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcop.numerics.promotion import lenient
from jaxcop.runtime import cache
from jaxcop.runtime.arrays import is_traced
from jaxcop.runtime.cache import Executable
from jaxcop.runtime.devices import current_device, wide_blocks
from jaxcop.runtime.fingerprints import compiling_settings, digest_of, tracing_settings
from jaxcop.runtime.fusion.compiling import compile_for_cpu, fusion_wanted, shortened
from jaxcop.runtime.haste import is_hasty
from jaxcop.runtime.progress import compiling
from jaxcop.runtime.threads import paced, stop_if_abandoned

Result = TypeVar("Result")
Leaves = list[jax.Array]

_shape_and_dtype = operator.attrgetter("shape", "dtype")
_LOCKS_LOCK = threading.Lock()
_INLINED = contextvars.ContextVar("inlined", default=False)


def is_inlined() -> bool:
    return _INLINED.get()


@contextmanager
def inlined() -> Iterator[None]:
    """Within the block a kernel is its plain function, so that code which calls kernels can be traced."""
    token = _INLINED.set(True)
    try:
        yield
    finally:
        _INLINED.reset(token)


class _Signature(NamedTuple):
    """What an executable serves."""

    device: jax.Device
    static: tuple[object, ...]
    structure: PyTreeDef
    types: Hashable
    hasty: bool


class _Shelf:
    """The executables of all kernels that were last used. Each holds memory, and maps of it."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._kept: OrderedDict[tuple[object, _Signature], Executable] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: tuple[object, _Signature]) -> Executable | None:
        with self._lock:
            found = self._kept.get(key)
            if found is not None:
                self._kept.move_to_end(key)
            return found

    def put(self, key: tuple[object, _Signature], executable: Executable) -> None:
        with self._lock:
            self._kept[key] = executable
            if len(self._kept) > self._room:
                self._kept.popitem(last=False)


# A loop that makes new functions must not push out the package's own kernels.
_PACKAGE_CODE = _Shelf(500)
_USERS_CODE = _Shelf(48)


class Kernel(Generic[Result]):
    """Like `jax.jit`, but threads share one compilation, and the cache keeps the executable.

    It takes its arguments by position, as JAX or NumPy arrays or pytrees of them. It must be called
    in float64, and cannot be traced; under a transformation use `function`, or `inlined`.
    """

    # Whether it works on blocks that fit a CPU's cache.
    _in_blocks = True

    def __init__(
        self, function: Callable[..., Result], static: int, donate: Sequence[str], fuse: bool
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.static = static
        self._fuse = fuse
        names = list(inspect.signature(function).parameters)
        self._donated = tuple(names.index(name) - static for name in donate)
        self._locks: WeakValueDictionary[_Signature, threading.Condition] = WeakValueDictionary()

    def __call__(self, *arguments: object) -> Result:
        if _INLINED.get():
            return self.function(*arguments)
        stop_if_abandoned()
        arrays = arguments[self.static :]
        leaves, structure = jax.tree.flatten(arrays)
        static = arguments[: self.static]
        signature = _Signature(current_device(), static, structure, self._types(leaves), is_hasty())
        found = self._kept(signature)
        if found is None:
            with _LOCKS_LOCK:
                lock = self._locks.setdefault(signature, threading.Condition())
            with lock:
                found = self._kept(signature) or self._load_or_compile(signature, arrays)
        return found.structure.unflatten(paced(found.compiled(*leaves)))

    def _kept(self, signature: _Signature) -> Executable | None:
        return _PACKAGE_CODE.get((self, signature)) or _USERS_CODE.get((self, signature))

    def _types(self, leaves: Sequence[object]) -> Hashable:
        return tuple(map(_shape_and_dtype, leaves))

    def _load_or_compile(self, signature: _Signature, arrays: Sequence[object]) -> Executable:
        may_fuse = fusion_wanted() and not wide_blocks()
        hasty = signature.hasty and may_fuse
        device, static, structure, types, _ = signature
        name = self.function.__module__, self.function.__qualname__
        way = self._fuse, fusion_wanted(), wide_blocks(), hasty
        description = name, static, structure, repr(types), way, compiling_settings()
        path = cache.kernel_path(description, device)
        compiled = cache.load_kernel(path, device)
        if compiled is None:
            with compiling(), lenient():
                compiled = self._compile(signature, arrays, may_fuse, hasty, path)
        shelf = _PACKAGE_CODE if path or digest_of(description) else _USERS_CODE
        shelf.put((self, signature), compiled)
        return compiled

    def _compile(
        self,
        signature: _Signature,
        arrays: Sequence[object],
        may_fuse: bool,
        hasty: bool,
        path: Path | None,
    ) -> Executable:
        """Compile, and store at `path`. It goes from leaves to leaves, since not every pytree survives a pickle."""
        leaves = jax.tree.leaves(arrays)
        owner = [i for i, argument in enumerate(arrays) for _ in jax.tree.leaves(argument)]
        donated = [leaf for leaf, i in enumerate(owner) if i in self._donated]

        traced: list[PyTreeDef] = []

        def flat(*leaves: object) -> Leaves:
            result = self.function(*signature.static, *signature.structure.unflatten(leaves))
            traced.append(jax.tree.structure(result))
            return jax.tree.leaves(result)

        flat.__name__ = self.function.__name__
        if path:
            # An executable that comes from JAX's own cache cannot be stored again. A new name avoids a hit.
            flat.__name__ += f"_{uuid.uuid4().hex}"
        form = shortened(flat) if self._fuse and wide_blocks() else flat
        if signature.device.platform == "cpu":
            # In haste even the user's arrays are small, and the fused form compiles sooner.
            fuse = may_fuse and (self._fuse or (hasty and not self._in_blocks))
            lowered, compiled = compile_for_cpu(
                form, leaves, donated, fuse=fuse, hasty=hasty, in_blocks=self._in_blocks
            )
        else:
            lowered = jax.jit(form, donate_argnums=donated).lower(*leaves)
            compiled = lowered.compile()
        executable = Executable(compiled, traced[0])
        if path and cache.is_self_contained(lowered.as_text()):
            cache.store_kernel(path, executable, signature.device)
        return executable


def kernel(
    static: int = 0, donate: str | None = None, fuse: bool = False
) -> Callable[[Callable[..., Result]], Kernel[Result]]:
    """Make a function a Kernel.

    Its first `static` arguments are hashable constants. It may reuse the memory of the argument
    that `donate` names. With `fuse`, a CPU runs it as `runtime.fusion` rewrites it.
    """
    return lambda function: Kernel(function, static, [donate] if donate else [], fuse)


class Bookkeeping(Kernel[Result]):
    """A little work between kernels, written for either `array_module`.

    It is a kernel only for a GPU. A CPU's arrays are the host's, and NumPy needs no compiling.
    """

    def __call__(self, *arguments: object) -> Result:
        if _INLINED.get() or wide_blocks():
            return super().__call__(*arguments)
        arrays = jax.tree.map(np.asarray, arguments[self.static :])
        with np.errstate(all="ignore"):
            return self.function(*arguments[: self.static], *arrays)


def bookkeeping(static: int = 0) -> Callable[[Callable[..., Result]], Bookkeeping[Result]]:
    """Make a function Bookkeeping. Its first `static` arguments are hashable constants."""
    return lambda function: Bookkeeping(function, static, donate=(), fuse=False)


class Traceable(Kernel[Result]):
    """A kernel for the user's own arrays, of any size, precision and device.

    Wherever an executable will not do, as under a transformation, it is `jax.jit` of its function.
    """

    _in_blocks = False

    def __init__(self, function: Callable[..., Result], static: int) -> None:
        super().__init__(function, static, donate=(), fuse=False)
        self._jitted = jax.jit(function, static_argnums=range(static))

    def __call__(self, *arguments: object) -> Result:
        leaves = jax.tree.leaves(arguments[self.static :])
        disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
        if disabled or is_traced(leaves) or any(map(_lies_elsewhere, leaves)):
            with lenient():
                return self._jitted(*arguments)
        return super().__call__(*arguments)

    def _types(self, leaves: Sequence[object]) -> Hashable:
        return tuple(map(jax.typeof, leaves)), tracing_settings()


def _lies_elsewhere(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and leaf.devices() != {current_device()}


def traceable(static: int = 0) -> Callable[[Callable[..., Result]], Traceable[Result]]:
    """Make a function a Traceable. Its first `static` arguments are hashable constants."""
    return lambda function: Traceable(function, static)
