import os

import matplotlib as mpl
import pytest

import jaxcop as jc

mpl.use("Agg")
# As in the command line: the same results, compiled sooner.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling")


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
