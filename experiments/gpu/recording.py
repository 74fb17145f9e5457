"""Run a job on the CPU, noting each function that JAX compiles and how often it and its loops run.

This replaces a private function of JAX's, so a new version of JAX may need a change here.
"""

import inspect
import itertools
import sys
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
from jax._src.interpreters import pxla
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from experiments.gpu.schedule import SCOPE, Site

# The loops of jax.lax, and the argument of each that is its body.
_BODIES = {"while_loop": "body_fun", "fori_loop": "body_fun", "scan": "f", "map": "f"}


class Function(NamedTuple):
    """A function as JAX was asked to compile it."""

    site: Site
    jaxpr: ClosedJaxpr
    donated: list[int]  # the arguments whose memory it may reuse


class Recording(NamedTuple):
    """What a job ran."""

    functions: list[Function]
    loops: dict[int, Site]  # by the number in the name of their scope


def record(work: Callable[[], object]) -> Recording:
    """Run `work`. A function that this process has already compiled would be missed."""
    recorder = _Recorder()
    with ExitStack() as patches:
        for name, body in _BODIES.items():
            loop = recorder.counting_loop(getattr(jax.lax, name), body)
            patches.enter_context(mock.patch.object(jax.lax, name, loop))
        lower = recorder.counting_lowering(pxla.lower_sharding_computation)
        patches.enter_context(mock.patch.object(pxla, "lower_sharding_computation", lower))
        work()
        jax.effects_barrier()
    return recorder.recording()


class _Recorder:
    """Numbers functions and loops, and puts a callback that counts into the body of each."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._functions: dict[int, Function] = {}
        self._loops: dict[int, str] = {}
        self._runs: Counter[int] = Counter()
        self._lock = threading.Lock()

    def recording(self) -> Recording:
        functions = [
            function._replace(site=Site(function.site.name, self._runs[number]))
            for number, function in self._functions.items()
            if self._runs[number]
        ]
        loops = {number: Site(name, self._runs[number]) for number, name in self._loops.items()}
        return Recording(functions, loops)

    def counting_loop(self, loop: Callable[..., object], body: str) -> Callable[..., object]:
        def counting(*args: object, **kwargs: object) -> object:
            number = next(self._numbers)
            caller = sys._getframe(1)
            self._loops[number] = f"{Path(caller.f_code.co_filename).name}:{caller.f_lineno}"
            call = inspect.signature(loop).bind(*args, **kwargs)
            call.arguments[body] = self._counted(number, call.arguments[body])
            with jax.named_scope(SCOPE.format(number)):
                return loop(*call.args, **call.kwargs)

        return counting

    def counting_lowering(self, lower: Callable[..., object]) -> Callable[..., object]:
        def counting(jaxpr: ClosedJaxpr, *args: object, **kwargs: object) -> object:
            number = next(self._numbers)
            given = inspect.signature(lower).bind(jaxpr, *args, **kwargs).arguments
            donated = [place for place, flag in enumerate(given["donated_invars"]) if flag]
            self._functions[number] = Function(Site(given["fun_name"], 0), jaxpr, donated)
            counted = jax.make_jaxpr(self._counted(number, jaxpr_as_fun(jaxpr)))(*jaxpr.in_avals)
            return lower(counted, *args, **kwargs)

        return counting

    def _counted(self, number: int, body: Callable[..., object]) -> Callable[..., object]:
        def count() -> None:
            with self._lock:
                self._runs[number] += 1

        def counted(*args: object) -> object:
            jax.debug.callback(count)
            return body(*args)

        return counted
