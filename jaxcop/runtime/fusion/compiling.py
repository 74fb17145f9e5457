"""Compile a function for a CPU: fused where that works, and as written where it does not.

Fusion only saves time, so none of its failures may reach the caller. There are two guards. Once in
a process, a probe is rewritten, compiled and checked; if it fails, nothing is fused. After that, a
function whose own fused form fails is compiled as written.
"""

from __future__ import annotations

import functools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

import jax

from jaxcop.runtime.devices import first_cpu
from jaxcop.runtime.fusion import probe
from jaxcop.runtime.fusion.elementary import FAST_FORMS, SHORT_FORMS
from jaxcop.runtime.fusion.emit import evaluate_fused

if TYPE_CHECKING:
    from jax.stages import Compiled, Lowered, Wrapped

Result = TypeVar("Result")
Outcome = TypeVar("Outcome")

_log = logging.getLogger(__name__)

# Split over threads by XLA, a kernel on blocks of cache size takes twice the CPU time and ends no
# sooner. And work that is moved out of a loop is done even if the loop runs no times.
BLOCK_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion"
}
# The algebraic simplifier would remove the reductions that end each loop. The rewrite does the
# little of its work that matters here.
_FUSED_OPTIONS = {key: f"{passes},algsimp" for key, passes in BLOCK_OPTIONS.items()}
_COMMON_OPTIONS: dict[str, str | int] = {
    # Two ways to compile sooner, at no cost in speed: the older code generator saves a third, and one
    # module for a whole kernel a fifth. Threads compile different kernels side by side anyway.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # YNNPACK gets matrix products only. Given a large reduction with a broadcast of a broadcast
    # among its terms, it returns wrong numbers or crashes. See "XLA on a CPU" in docs/architecture.md.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_HASTY_OPTIONS = _COMMON_OPTIONS | {"xla_backend_optimization_level": 0}


def fused_jit(
    function: Callable[..., Result], donate_argnums: int | Sequence[int] = (), hasty: bool = False
) -> FusedKernel[Result]:
    """Compile a function for a CPU like `jax.jit`, with its elementwise arithmetic in few loops.

    `function` takes pytrees of arrays by position, and has no side effects. `donate_argnums` names
    the arguments whose memory it may reuse. The result can be called, or compiled ahead of time by
    `.lower(*arguments).compile()`. If fusion is off or fails, it behaves as `plain_jit` does.
    With `hasty`, it is made for a short time in the compiler, and not for speed.
    """
    return FusedKernel(function, donate_argnums, hasty)


def plain_jit(
    function: Callable[..., object], donate_argnums: int | Sequence[int] = (), hasty: bool = False
) -> Wrapped:
    """Compile a function for a CPU as it is written, with `BLOCK_OPTIONS` if XLA accepts them."""
    options = _accepted(BLOCK_OPTIONS | (_HASTY_OPTIONS if hasty else _COMMON_OPTIONS))
    return jax.jit(function, donate_argnums=donate_argnums, compiler_options=options)


def general_jit(function: Callable[..., object]) -> Wrapped:
    """Compile a function for a CPU as it is written, for arrays so large that threads may share them."""
    return jax.jit(function, compiler_options=_accepted(_COMMON_OPTIONS))


def fusion_wanted() -> bool:
    return os.environ.get("JAXCOP_FUSION") != "off"


def fusion_enabled() -> bool:
    """Tell whether `fused_jit` fuses: it is wanted, and this JAX passes the probe."""
    return fusion_wanted() and _passes_probe()


class FusedKernel(Generic[Result]):
    """What `fused_jit` returns. It does no work, and starts no backend, until it is first used."""

    def __init__(
        self, function: Callable[..., Result], donate_argnums: int | Sequence[int], hasty: bool
    ) -> None:
        self._function = function
        self._donate_argnums = donate_argnums
        self._hasty = hasty

    @functools.cached_property
    def _fused(self) -> Wrapped | None:
        """The fused form, or None if fusion is off or has failed for this function."""
        if not fusion_enabled():
            return None
        return _rewriting_jit(self._function, self._donate_argnums, self._hasty)

    @functools.cached_property
    def _plain(self) -> Wrapped:
        return plain_jit(self._function, self._donate_argnums, self._hasty)

    def __call__(self, *arguments: object) -> Result:
        return self._attempt(lambda jitted: jitted(*arguments), arguments)

    def lower(self, *arguments: object) -> Lowering[Result]:
        """Prepare to compile for these arguments, which may be arrays or only their shapes."""
        return Lowering(self, arguments)

    def _attempt(
        self, action: Callable[[Wrapped], Outcome], arguments: Sequence[object] = ()
    ) -> Outcome:
        """Apply `action` to the fused form, and if that fails, to the plain form.

        The second try tells whose fault an error is. An error of the function or of its arguments
        comes again, reaches the caller, and leaves fusion on. `arguments` are the arrays that the
        action may use up, if they are donated.
        """
        if self._fused is None:
            return action(self._plain)
        try:
            return action(self._fused)
        except Exception as error:
            if _any_deleted(arguments):
                # Donated arrays are gone, so a second try would only hide this error.
                raise
            reason = repr(error)
        outcome = action(self._plain)
        self._fused = None
        _log.warning("jaxcop could not fuse a kernel, which will run more slowly: %s", reason)
        return outcome


class Lowering(Generic[Result]):
    """A kernel with its arguments, in place of `jax.stages.Lowered`.

    XLA may refuse a fused program as late as when it compiles it, so the choice between the two
    forms has to stay open until then. The plain form may thus be traced in `compile`, which should
    be called under the same JAX settings as `lower` was.
    """

    def __init__(self, kernel: FusedKernel[Result], arguments: Sequence[object]) -> None:
        self._kernel = kernel
        self._arguments = arguments
        self._lowered: dict[Wrapped, Lowered] = {}
        # As with JAX's own `lower`, the function is traced now, and its errors are raised now.
        kernel._attempt(self._lower)

    def _lower(self, jitted: Wrapped) -> Lowered:
        if jitted not in self._lowered:
            self._lowered[jitted] = jitted.lower(*self._arguments)
        return self._lowered[jitted]

    def as_text(self) -> str:
        """Return the program as StableHLO."""
        return self._kernel._attempt(self._lower).as_text()

    def compile(self) -> Compiled:
        """Return JAX's own executable, which can be called or serialised."""
        return self._kernel._attempt(lambda jitted: self._lower(jitted).compile())


def _rewriting_jit(
    function: Callable[..., object], donate_argnums: int | Sequence[int] = (), hasty: bool = False
) -> Wrapped:
    """Jit the fused form of a function, with no guard against failure."""

    def rewritten(*arguments: object) -> object:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluate_fused(
            SHORT_FORMS if hasty else FAST_FORMS, closed, *jax.tree.leaves(arguments)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    # The name is part of the key in JAX's persistent cache, and appears in profiles.
    rewritten.__name__ = getattr(function, "__name__", "fused")
    return jax.jit(
        rewritten,
        donate_argnums=donate_argnums,
        compiler_options=_FUSED_OPTIONS | _accepted(_HASTY_OPTIONS if hasty else _COMMON_OPTIONS),
    )


def _any_deleted(arguments: Sequence[object]) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return any(array.is_deleted() for array in arrays if not isinstance(array, jax.core.Tracer))


def _compile_for_cpu(jitted: Wrapped, *arguments: object) -> Compiled:
    """Compile ahead of time, which works even if the caller is in the middle of a trace."""
    with jax.default_device(first_cpu()):
        return jitted.lower(*arguments).compile()


@functools.cache
def _passes_probe() -> bool:
    """Tell whether the probe can be rewritten and compiled, and then gives the right answer."""
    try:
        if probe.is_right(_compile_for_cpu(_rewriting_jit(probe.probe), *probe.ARGUMENTS)):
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


def _accepted(options: Mapping[str, str | int]) -> dict[str, str | int]:
    """Return those of the options that this version of XLA knows."""
    # Usually it knows them all, which one trial shows.
    if _accepts(*(BLOCK_OPTIONS | _HASTY_OPTIONS).items()):
        return dict(options)
    return dict(option for option in options.items() if _accepts(option))


@functools.cache
def _accepts(*options: tuple[str, str | int]) -> bool:
    try:
        _compile_for_cpu(jax.jit(lambda x: x, compiler_options=dict(options)), 0.0)
    except Exception:
        return False
    return True
