"""Compile a function for a CPU: fused where that works, and as written where it does not.

Fusion only saves time, so none of its failures may reach the caller. There are two guards. Once in
a process, a probe is rewritten, compiled and checked; if it fails, nothing is fused. After that, a
function whose own fused form fails is compiled as written.
"""

from __future__ import annotations

import functools
import logging
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, TypeAlias

import jax

from jaxcop.runtime.devices import first_cpu
from jaxcop.runtime.fusion import probe
from jaxcop.runtime.fusion.elementary import FAST_FORMS, SHORT_FORMS, Forms
from jaxcop.runtime.fusion.emit import evaluate_rewritten

if TYPE_CHECKING:
    from jax.stages import Compiled, Lowered

_Options: TypeAlias = dict[str, str | int]

_log = logging.getLogger(__name__)

# Split over threads by XLA, a kernel on blocks of cache size takes twice the CPU time and ends no
# sooner. And work that is moved out of a loop is done even if the loop runs no times.
BLOCK_OPTIONS: _Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion"
}
# The algebraic simplifier would remove the reductions that end each loop. The rewrite does the
# little of its work that matters here.
_FUSED_OPTIONS: _Options = {key: f"{passes},algsimp" for key, passes in BLOCK_OPTIONS.items()}
_COMMON_OPTIONS: _Options = {
    # Two ways to compile sooner, at no cost in speed: the older code generator saves a third, and one
    # module for a whole kernel a fifth. Threads compile different kernels side by side anyway.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # XLA's default of 256 bits leaves half of AVX-512 unused, which costs a seventh of the time.
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK gets matrix products only. Given a large reduction with a broadcast of a broadcast
    # among its terms, it returns wrong numbers or crashes. See "XLA on a CPU" in docs/architecture.md.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_HASTY_OPTIONS = _COMMON_OPTIONS | {"xla_backend_optimization_level": 0}
# Tracing holds the GIL and compiling does not. Long traces take turns, so that the compiler has
# the first of them to work on while the next is traced.
_LONG_TRACE = threading.RLock()
# Threads that start together would otherwise each make the trials that one makes for all.
_TRIAL = threading.RLock()


def compile_for_cpu(
    function: Callable[..., object],
    arguments: Sequence[object],
    donated: Sequence[int] = (),
    *,
    fuse: bool = False,
    hasty: bool = False,
    in_blocks: bool = True,
) -> tuple[Lowered, Compiled]:
    """Lower and compile a function of pytrees of arrays, which has no side effects.

    Args:
        function: It takes its arguments by position.
        arguments: Arrays, or only their shapes.
        donated: The positions of the arguments whose memory it may reuse.
        fuse: Whether to gather its elementwise arithmetic in few loops, if that works.
        hasty: Whether it is made for a short time in the compiler, and not for speed.
        in_blocks: False if its arrays may be so large that threads should share them.
    """
    common = _HASTY_OPTIONS if hasty else _COMMON_OPTIONS

    def built(form: Callable[..., object], options: _Options) -> tuple[Lowered, Compiled]:
        jitted = jax.jit(form, donate_argnums=donated, compiler_options=options)
        with _LONG_TRACE if fuse else nullcontext():
            lowered = jitted.lower(*arguments)
        return lowered, lowered.compile()

    plain_options = _accepted(BLOCK_OPTIONS | common if in_blocks else common)
    if not (fuse and fusion_enabled()):
        return built(function, plain_options)
    try:
        return built(
            _rewritten(function, SHORT_FORMS if hasty else FAST_FORMS),
            _FUSED_OPTIONS | _accepted(common),
        )
    except Exception as error:
        reason = repr(error)
    # An error of the function's own comes again here, and reaches the caller.
    plain = built(function, plain_options)
    _log.warning("jaxcop could not fuse a kernel, which will run more slowly: %s", reason)
    return plain


def shortened(function: Callable[..., object]) -> Callable[..., object]:
    """The function with the library's own exp and log, which a GPU compiles sooner and runs as fast."""
    return _rewritten(function, SHORT_FORMS, gathers=False) if fusion_enabled() else function


def fusion_wanted() -> bool:
    return os.environ.get("JAXCOP_FUSION") != "off"


def fusion_enabled() -> bool:
    """Tell whether functions are fused: it is wanted, and this JAX passes the probe."""
    with _TRIAL:
        return fusion_wanted() and _passes_probe()


def _rewritten(
    function: Callable[..., object], forms: Forms = FAST_FORMS, gathers: bool = True
) -> Callable[..., object]:
    def rewritten(*arguments: object) -> object:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluate_rewritten(forms, gathers, closed, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    # The name is part of the key in JAX's persistent cache, and appears in profiles.
    rewritten.__name__ = getattr(function, "__name__", "fused")
    return rewritten


def _tried(function: Callable[..., object], options: _Options, *arguments: object) -> Compiled:
    """Compile ahead of time, which works even if the caller is in the middle of a trace."""
    with jax.default_device(first_cpu()):
        return jax.jit(function, compiler_options=options).lower(*arguments).compile()


@functools.cache
def _passes_probe() -> bool:
    """Tell whether the probe can be rewritten and compiled, and then gives the right answer."""
    try:
        options = _FUSED_OPTIONS | _accepted(_COMMON_OPTIONS)
        if probe.is_right(_tried(_rewritten(probe.probe), options, *probe.ARGUMENTS)):
            return True
        reason = "a test kernel gave a wrong result"
    except Exception as error:
        reason = repr(error)
    _log.warning(
        "jaxcop cannot fuse kernels under JAX %s, so they will run more slowly: %s",
        jax.__version__,
        reason,
    )
    return False


def _accepted(options: _Options) -> _Options:
    """Return those of the options that this version of XLA knows."""
    with _TRIAL:
        # Usually it knows them all, which one trial shows.
        if _accepts(*(BLOCK_OPTIONS | _HASTY_OPTIONS).items()):
            return options
        return dict(option for option in options.items() if _accepts(option))


@functools.cache
def _accepts(*options: tuple[str, str | int]) -> bool:
    try:
        _tried(lambda x: x, dict(options), 0.0)
    except Exception:
        return False
    return True
