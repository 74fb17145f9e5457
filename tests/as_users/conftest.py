"""These tests run jaxcop in processes of their own, with none of the settings that speed up the rest."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="module")
def new_process(tmp_path_factory):
    """Start a process, for a `with` block. Those of one module share a compile cache, empty at first."""
    cache = tmp_path_factory.mktemp("cache")

    @contextmanager
    def start():
        with pytest.MonkeyPatch.context() as patch:
            for name in list(os.environ):
                if name.startswith(("XLA_", "JAX_", "JAXCOP_")):
                    patch.delenv(name)
            patch.setenv("JAXCOP_CACHE", str(cache))
            patch.setenv("MPLBACKEND", "Agg")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                yield lambda function, *arguments: pool.submit(function, *arguments).result(600)

    start.cache = cache
    return start


@pytest.fixture(scope="module")
def as_user(new_process):
    """Call a function in one process that the whole module shares."""
    with new_process() as call:
        yield call
