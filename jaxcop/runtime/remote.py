"""A task as it travels to a worker, and where it ran."""

import importlib
import pickle
import platform
from collections.abc import Callable
from importlib.metadata import version
from typing import Generic, NamedTuple, TypeVar

from jaxcop.runtime.devices import Settings, compute_on, devices, in_float64
from jaxcop.runtime.sources import source_digest, sources_unchanged

Item = TypeVar("Item")
Result = TypeVar("Result")


class Site(NamedTuple):
    """A machine, and the devices that a process computes on there."""

    host: str
    devices: tuple[str, ...]

    @staticmethod
    def here() -> "Site":
        return Site(platform.node(), tuple(f"{own.platform}:{own.id}" for own in devices()))


class Finished(NamedTuple, Generic[Result]):
    """The result of a task, with the position of its item among the items."""

    position: int
    result: Result
    site: Site


class Task(NamedTuple, Generic[Item, Result]):
    function: Callable[[Item], Result]
    position: int
    item: Item
    settings: Settings  # the submitter's, which a worker does not inherit

    def run(self) -> Finished[Result]:
        with compute_on(*self.settings):
            return Finished(self.position, in_float64(self.function)(self.item), Site.here())

    def packed(self) -> bytes:
        # It comes with Dask, and can also send a function that was defined in a notebook.
        import cloudpickle

        return bytes(cloudpickle.dumps(self))


def identity() -> str:
    """What tells this jaxcop from any other. Two checkouts may have one version."""
    return f"jaxcop {version('jaxcop')} (code {source_digest()[:8]})"


def task_runner() -> Callable[[bytes], object]:
    """A function that runs a packed task, and returns its outcome, or a ValueError for the caller to raise.

    Dask sends a local function by value. This one names nothing of jaxcop's outside its body, so
    the scheduler does not need the package, and a worker can say that it has none or another.
    """
    if not sources_unchanged():
        raise ValueError(
            "jaxcop's files have changed since it was imported; restart Python to use a cluster"
        )
    expected = identity()

    def run_task(packed: bytes) -> object:
        worker = f"the worker on {platform.node()}"
        try:
            found = importlib.import_module("jaxcop.runtime.remote").identity()
        except ImportError as error:
            absent = error.name == "jaxcop"
            found = "no jaxcop" if absent else f"another jaxcop, or a broken one ({error})"
        if found != expected:
            advice = "Install the same on every worker, and restart them"
            return ValueError(f"{worker} has {found}, but this process has {expected}. {advice}")
        try:
            return pickle.loads(packed).run()
        except ValueError as error:
            return ValueError(f"{worker} failed: {error}")

    return run_task
