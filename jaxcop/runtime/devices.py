"""Which devices compute, and in what precision."""

import contextvars
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import NamedTuple, ParamSpec, TypeVar

import jax

from jaxcop.numerics.promotion import lenient

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# For a device that does not tell its own.
_USUAL_MEMORY = 8 * 2**30


class Settings(NamedTuple):
    """The arguments of `compute_on`."""

    device: str | None = None
    precision: str = "float64"


_SETTINGS = contextvars.ContextVar("jaxcop_settings", default=Settings())  # noqa: B039

# Whether JAX's default device is the one that `in_float64` set, and not the user's.
_SCOPED = contextvars.ContextVar("jaxcop_scoped", default=False)


def settings() -> Settings:
    """Those of `compute_on`. Where it names no device, `jax.default_device` may."""
    chosen = _SETTINGS.get()
    if chosen.device is not None or _SCOPED.get():
        return chosen
    default = jax.default_device.value
    return chosen._replace(
        device=device_name(default) if isinstance(default, jax.Device) else default
    )


def devices() -> tuple[jax.Device, ...]:
    """The local devices that the current settings choose."""
    name = settings().device
    platform, _, index = (name or "").lower().partition(":")
    try:
        found = jax.local_devices(backend=platform or None)
        numbered = {str(number): device for number, device in enumerate(found)}
        return (numbered[index],) if index else tuple(found)
    except (RuntimeError, KeyError, ValueError):
        present = ", ".join(map(device_name, jax.local_devices()))
        message = f"there is no device {name!r}; JAX sees {present}."
        if platform in ("gpu", "cuda"):
            message += ' For an NVIDIA GPU install the extra "jaxcop[cuda]".'
        raise ValueError(message) from None


def device_name(device: jax.Device) -> str:
    """The name by which `compute_on` chooses this device alone."""
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def first_cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def current_device() -> jax.Device:
    """The device on which new arrays are made."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def wide_blocks() -> bool:
    """Tell whether kernels should take the large blocks that suit an accelerator.

    They should if the chosen devices are not CPUs. JAXCOP_BLOCKS=gpu asks for the same blocks on a
    CPU, so that they can be tested there.
    """
    return os.environ.get("JAXCOP_BLOCKS") == "gpu" or devices()[0].platform != "cpu"


def widened(limit: int) -> int:
    """A limit on the size of a batch that suits a CPU, or a larger one for a GPU."""
    return limit * (32 if wide_blocks() else 1)


def device_memory() -> int:
    """The bytes that JAX may use on the least of the chosen devices."""
    known = [(device.memory_stats() or {}).get("bytes_limit") for device in devices()]
    return min(limit or _USUAL_MEMORY for limit in known)


@contextmanager
def compute_on(device: str | None = None, precision: str = "float64") -> Iterator[None]:
    """Choose the devices and the precision for the calls within a `with` block.

    Args:
        device: "cpu", "gpu", or one device such as "gpu:1". By default all local devices are used.
        precision: "float64", or "float32" for GPUs with slow float64. It applies to the objective of
            `project`, the fits and sweeps, which is then good to about 1e-5 a row.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> with jc.compute_on("cpu"):
        ...     projection = jc.project(model, "gaussian")
    """
    if precision not in ("float64", "float32"):
        raise ValueError(f"precision must be 'float64' or 'float32', not {precision!r}")
    token = _SETTINGS.set(Settings(device, precision))
    try:
        devices()
        yield
    finally:
        _SETTINGS.reset(token)


def x64() -> AbstractContextManager[object]:
    """JAX's scoped flag for 64 bits, which was experimental before version 0.8."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(True)


@contextmanager
def unwatched() -> Iterator[None]:
    """Turn off JAX's watch for NaN and infinity, which fill the unused slots of the engine's arrays.

    A fit that meets one says so in its status.
    """
    hook = getattr(importlib.import_module("jax._src.api"), "_post_hook_state", None)
    with ExitStack() as stack:
        if hook is not None:
            # JAX leaves this thread's hook cleared, which would end the user's own watch.
            stack.callback(hook.set_local, hook.get_local())
        with jax.debug_nans(False), jax.debug_infs(False):
            yield


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function under JAX's scoped x64 flag and NumPy's promotion, on the first of the chosen devices."""

    @functools.wraps(function)
    def scoped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        settled = _SETTINGS.set(settings())
        scope = _SCOPED.set(True)
        try:
            with x64(), jax.default_device(devices()[0]), lenient(), unwatched():
                return function(*args, **kwargs)
        finally:
            _SCOPED.reset(scope)
            _SETTINGS.reset(settled)

    return scoped


def placed(tree: Result) -> Result:
    """Small arrays where kernels get them soonest: on a GPU, or else where they are."""
    return jax.device_put(tree) if wide_blocks() else tree


def fetch(tree: Result) -> Result:
    """Wait for a pytree of arrays, and bring it to the host as NumPy.

    It is the one place where the engine waits for a GPU.
    """
    return jax.device_get(tree)
