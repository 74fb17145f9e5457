"""Where and how compiled kernels run: devices, precision, fixed shapes and threads."""

import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcop.runtime.cache import block_kernel

P = ParamSpec("P")
T = TypeVar("T")


class Settings(NamedTuple):
    device: str | None = None
    precision: str = "float64"


_SETTINGS = contextvars.ContextVar("jaxcop_settings", default=Settings())  # noqa: B039
settings = _SETTINGS.get


def devices() -> tuple[Any, ...]:
    """The local devices that the current settings choose."""
    name = settings().device
    platform, _, index = (name or "").lower().partition(":")
    try:
        found = jax.local_devices(backend=platform or None)
        return (found[int(index)],) if index else tuple(found)
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        hint = (
            ' For an NVIDIA GPU install the extra "jaxcop[cuda]".'
            if platform in ("gpu", "cuda")
            else ""
        )
        raise ValueError(f"there is no device {name!r}; JAX sees {present}.{hint}") from None


def wide_blocks() -> bool:
    """Tell whether kernels should take the large blocks that suit an accelerator.

    They should if the chosen devices are not CPUs. JAXCOP_BLOCKS=gpu asks for the same blocks on a
    CPU, so that they can be tested there.
    """
    return os.environ.get("JAXCOP_BLOCKS") == "gpu" or devices()[0].platform != "cpu"


@contextmanager
def compute_on(device: str | None = None, precision: str = "float64") -> Iterator[None]:
    """Choose the devices ("cpu", "gpu", "gpu:1"; all local ones by default) and the precision.

    "float32" applies to the objective of `project`, the fits and sweeps: see docs/scaling.md.
    """
    if precision not in ("float64", "float32"):
        raise ValueError(f"precision must be 'float64' or 'float32', not {precision!r}")
    token = _SETTINGS.set(Settings(device, precision))
    try:
        devices()
        yield
    finally:
        _SETTINGS.reset(token)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run under JAX's scoped x64 flag, on the chosen device."""

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), jax.default_device(devices()[0]):
            return function(*args, **kwargs)

    return scoped


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_WORKER = threading.local()


def parallel_map(
    function: Callable[[Any], T], items: Iterable[Any], uneven: bool = False
) -> list[T]:
    """Map on a thread for each core: XLA runs kernels of cache size on one core, without the GIL.

    Only the outermost map with enough items makes threads, so memory does not multiply. `uneven`
    work, which often waits for the GIL, gets a spare thread to fill the gaps.
    """
    items = list(items)
    threads = min(len(items), cores() + (uneven and cores() > 1), 16)
    if threads < 2 or getattr(_WORKER, "busy", False):
        return [function(item) for item in items]
    chosen = settings()

    def work(item: Any) -> T:
        _WORKER.busy = 2 * threads > min(cores(), 16)
        _SETTINGS.set(chosen)
        return in_float64(function)(item)

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


def even_chunks(count: int, largest: int, smallest: int = 1) -> list[slice]:
    """Slices of about equal size, as many as keep every core busy to the end."""
    parts = -(-count // largest)
    parts = max(parts, min(-(-parts // cores()) * cores(), count // smallest))
    edges = np.linspace(0, count, parts + 1).round().astype(int).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def blockwise(kernel: Callable[..., Any], size: int, *arrays: Any, threads: bool = False) -> Any:
    """kernel over the last axis of pytrees of NumPy arrays, in blocks of one compiled size."""
    leaves, structure = jax.tree.flatten(arrays)
    count = leaves[0].shape[-1]

    def block(leaf: np.ndarray, start: int) -> np.ndarray:
        """The last one is filled by repeating its last entry."""
        part, filled = (
            leaf[..., start : start + size],
            np.empty((*leaf.shape[:-1], size), leaf.dtype),
        )
        filled[..., : part.shape[-1]], filled[..., part.shape[-1] :] = part, part[..., -1:]
        return filled

    def run(start: int) -> Any:
        return kernel(*jax.tree.unflatten(structure, [block(leaf, start) for leaf in leaves]))

    parts = (parallel_map if threads else map)(run, range(0, count, size))
    return jax.tree.map(lambda *xs: np.concatenate(xs, axis=-1)[..., :count], *parts)


def replicate(tree: Any) -> Any:
    """A copy on each chosen device."""
    chosen = devices()
    where = (
        chosen[0]
        if len(chosen) == 1
        else NamedSharding(Mesh(np.array(chosen), "batch"), PartitionSpec())
    )
    return jax.device_put(tree, where)


@functools.cache
def sharded(
    kernel: Callable[..., Any], static: tuple[Any, ...], chosen: Sequence[Any], fuse: bool = False
) -> Callable[..., Any]:
    """kernel(*static, shared, own), compiled, with the first axis of `own` and of the result
    split over the devices."""
    if len(chosen) == 1:
        return block_kernel(kernel, *static, fuse=fuse)
    split, mesh = PartitionSpec("batch"), Mesh(np.array(chosen), "batch")
    bound = functools.partial(kernel, *static)
    return jax.jit(
        jax.shard_map(
            bound, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    )
