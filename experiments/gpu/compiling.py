"""Compile for a GPU that is not there, with XLA's CUDA plugin and NVIDIA's ptxas."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax._src.debugging import debug_callback_p
from jax.experimental.topologies import get_topology_desc
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import mlir

from experiments.gpu.cards import Card
from experiments.gpu.recording import Function


class Compiled(NamedTuple):
    """The functions of a job, as a card would run them."""

    texts: list[str]
    cpu_seconds: float


def absent_device(card: Card) -> jax.Device:
    """A device that can be compiled for, but runs nothing."""
    try:
        found = get_topology_desc(platform="cuda", target_config=card.target(), topology="1x1x1")
    except NotImplementedError:
        raise SystemExit("JAX finds no CUDA plugin. `make gpu` installs one.") from None
    return found.devices[0]


def compile_all(functions: Sequence[Function], device: jax.Device) -> Compiled:
    """Compile each function, without the callbacks that counted its loops."""
    mlir.register_lowering(debug_callback_p, lambda *_, **__: [], platform="cuda")
    start = _cpu_seconds()
    texts = [_compile(function, device) for function in functions]
    return Compiled(texts, _cpu_seconds() - start)


def _compile(function: Function, device: jax.Device) -> str:
    sharding = jax.sharding.SingleDeviceSharding(device)
    arguments = [
        jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=sharding)
        for own in function.jaxpr.in_avals
    ]
    jitted = jax.jit(
        jaxpr_as_fun(function.jaxpr), donate_argnums=function.donated, out_shardings=sharding
    )
    try:
        with jax.enable_x64(True):
            lowered = jitted.trace(*arguments).lower(lowering_platforms=("cuda",))
            return str(lowered.compile().as_text())
    except Exception as error:
        error.add_note(f"in compiling {function.site.name} for the {device.device_kind}")
        raise


def _cpu_seconds() -> float:
    """Those of this process and of its children, since ptxas is one."""
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system
