import gc
import os

import matplotlib as mpl
import pytest

import jaxcop as jc
from jaxcop.runtime.xla_flags import NO_UNROLLING

mpl.use("Agg")
# A worker keeps millions of traced objects alive, and each full collection would walk them all.
gc.set_threshold(100_000, 50, 100)
# As in the command line: the same results, compiled sooner.
os.environ.setdefault("XLA_FLAGS", NO_UNROLLING)
# Most tests share the optimised kernels, which the large ones need anyway. test_first_use has the hasty ones.
os.environ.setdefault("JAXCOP_COMPILE", "full")


def pytest_addoption(parser):
    text = (
        "try every family where a few stand for all, and every mixture of scalars and large arrays"
    )
    parser.addoption("--every-case", action="store_true", help=text)


@pytest.fixture(scope="session", autouse=True)
def shared_compile_cache(tmp_path_factory):
    """Workers and subprocesses compile each kernel once between them, away from the user's cache."""
    folder = os.environ.get("JAXCOP_CACHE") or str(
        tmp_path_factory.getbasetemp().parent / "compiled"
    )
    jc.enable_compile_cache(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXCOP_CACHE", folder)
        yield


@pytest.fixture(autouse=True)
def every_kernel_fuses(request, caplog):
    """A kernel that falls back to its plain form is right but slow, which no other test would notice."""
    yield
    if request.path.name != "test_fusion.py":
        logged = [record.getMessage() for record in caplog.get_records("call")]
        assert not [message for message in logged if "fuse" in message]
