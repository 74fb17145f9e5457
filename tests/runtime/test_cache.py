import gc
import os
import platform
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcop as jc
from jaxcop.runtime import cache, cache_folder, fingerprints, haste, sources, xla_flags
from jaxcop.runtime.cache import Trail
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.kernels import Kernel

TRACES = []


def triple(x):
    TRACES.append(x)
    return 3 * x


@in_float64
def is_compiled_anew():
    """Call a new kernel, which knows only what is on disk."""
    TRACES.clear()
    assert Kernel(triple, 0, (), False)(np.float64(2)) == 6
    return bool(TRACES)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "_chosen", None)
    monkeypatch.setenv("JAXCOP_CACHE", str(tmp_path))
    return cache_folder.private_folder()


def test_a_damaged_or_deleted_cache_only_costs_a_compilation(folder):
    assert is_compiled_anew() and not is_compiled_anew()
    (entry,) = folder.glob("*.kernel")
    entry.write_bytes(entry.read_bytes()[:-1])
    assert is_compiled_anew() and not is_compiled_anew()
    shutil.rmtree(folder)
    assert is_compiled_anew() and not is_compiled_anew()


def test_a_result_whose_structure_cannot_be_read_only_costs_a_compilation(folder, monkeypatch):
    assert is_compiled_anew()
    read = cache._read
    monkeypatch.setattr(cache, "_read", lambda *where: read(*where)._replace(structure=b""))
    assert is_compiled_anew()


def test_nothing_is_stored_once_the_sources_have_changed(folder, monkeypatch):
    (path, size, time), *others = sources._AT_IMPORT
    fingerprints.environment_digest()
    monkeypatch.setattr(sources, "_AT_IMPORT", [(path, size, time - 1), *others])
    assert is_compiled_anew() and not list(folder.iterdir())
    assert sources.source_digest.__wrapped__() != sources.source_digest()


def test_off_keeps_nothing_and_an_unusable_folder_is_no_error(folder, monkeypatch):
    for setting in ("off", f"{__file__}/not a folder"):
        monkeypatch.setenv("JAXCOP_CACHE", setting)
        assert is_compiled_anew() and is_compiled_anew()
    assert not list(folder.iterdir()) and not os.path.exists("off")


def test_what_others_can_write_is_not_loaded(folder):
    assert folder.stat().st_mode & 0o077 == 0 and is_compiled_anew()
    (entry,) = folder.glob("*.kernel")
    entry.chmod(0o666)
    assert is_compiled_anew() and not is_compiled_anew()
    folder.chmod(0o770)
    cache_folder._prepared.cache_clear()
    with pytest.warns(UserWarning, match="Others can write"):
        assert is_compiled_anew()


def test_the_files_that_were_used_last_are_kept(folder, monkeypatch):
    is_compiled_anew()
    (entry,) = folder.glob("*.kernel")
    os.utime(entry, (0, 0))
    size = entry.stat().st_size
    for trail in folder.glob("*.trail"):
        trail.unlink()
    older = [folder / f"{age:032x}.kernel" for age in range(1, 6)]
    for age, path in enumerate(older, start=1):
        path.write_bytes(bytes(size))
        os.utime(path, (100 - age, 100 - age))
    assert not is_compiled_anew()
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 4 * size)
    cache_folder.prune(folder)
    assert set(folder.iterdir()) == {entry, *older[:2]}


def test_pruning_leaves_what_is_not_ours(folder, tmp_path, monkeypatch):
    is_compiled_anew()
    theirs = {folder / "thesis.kernel", folder / "data.bin", tmp_path / "linked"}
    for path in theirs:
        path.write_bytes(bytes(100))
    link = folder / f"{0:032x}.kernel"
    link.symlink_to(tmp_path / "linked")
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 1)
    cache_folder.prune(folder)
    assert {*folder.iterdir(), tmp_path / "linked"} == {*theirs, link} and link.exists()


def test_a_folder_that_is_a_link_is_not_used(folder, tmp_path):
    (theirs := tmp_path / "theirs").mkdir(mode=0o700)
    folder.rmdir()
    folder.symlink_to(theirs)
    cache_folder._prepared.cache_clear()
    with pytest.warns(UserWarning, match="is a link"):
        assert is_compiled_anew()
    assert not list(theirs.iterdir())


@pytest.mark.parametrize("function", [jnp.linalg.cholesky, jnp.linalg.pinv])
def test_a_kernel_that_calls_a_library_is_not_stored(folder, function):
    def factorised(matrix):
        return function(matrix)

    found = in_float64(Kernel(factorised, 0, (), False))(np.eye(3))
    np.testing.assert_allclose(found, np.eye(3))
    assert not list(folder.glob("*.kernel"))


@pytest.mark.parametrize("setting", ["jax_disable_most_optimizations", "jax_enable_checks"])
def test_the_key_follows_the_settings_of_jax(folder, setting):
    jax.config.update(setting, True)
    try:
        assert is_compiled_anew() and not is_compiled_anew()
    finally:
        jax.config.update(setting, False)
    assert is_compiled_anew()


def test_the_next_process_loads_ahead_what_this_one_used(tmp_path):
    file = tmp_path / "trail"
    first = Trail(file, load=None)
    for name in "abad":
        first.add(tmp_path / f"{name}.kernel")
    file.write_bytes(b"\0\xff . " + file.read_bytes())
    begun = threading.Semaphore(0)

    def load(path):
        begun.release()
        return {"a": "A", "b": "B"}[path.stem]

    second = Trail(file, load)
    assert all(begun.acquire(timeout=30) for _ in "abd")
    taken = [second.take(tmp_path / f"{name}.kernel") for name in "bcaad"]
    assert taken == ["B", None, "A", None, None]

    followed = file.read_bytes()
    second.add(tmp_path / "b.kernel")
    assert file.read_bytes() == followed
    second.drop_unused()
    assert file.read_text() == "b.kernel"
    for name in "ca":
        second.add(tmp_path / f"{name}.kernel")
    assert file.read_text().split() == ["b.kernel", "c.kernel", "a.kernel"]


def test_a_process_that_leaves_the_trail_loads_no_more_of_it(tmp_path):
    file = tmp_path / "trail"
    names = [f"{name}.kernel" for name in "abcdefgh"]
    cache_folder.write_whole(file, " ".join(names).encode())
    go_on = threading.Event()
    loaded = []

    def load(path):
        loaded.append(path.name)
        go_on.wait(30)

    others = set(threading.enumerate())
    trail = Trail(file, load)
    trail.add(tmp_path / "new")
    go_on.set()
    for thread in set(threading.enumerate()) - others:
        thread.join(30)
    assert set(loaded) <= set(names[:3]) and file.read_text() == "new"


def test_the_key_follows_the_processor_and_not_the_host(monkeypatch):
    digest = fingerprints.environment_digest.__wrapped__
    first = digest()
    monkeypatch.setenv("XLA_FLAGS", " ".join(xla_flags.flags_that_matter()))
    monkeypatch.setattr(platform, "node", lambda: "another host")
    assert digest() == first
    with monkeypatch.context() as patch:
        patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        assert digest() != first
    monkeypatch.setattr(fingerprints, "processor", lambda: ["another processor"])
    assert digest() != first


@dataclass(frozen=True)
class Density:
    """Its repr would be the same after the user had edited it."""

    def __call__(self, z):
        return -jnp.abs(z)


def test_the_users_code_is_never_stored():
    for own in (Density(), triple, lambda z: z):
        assert fingerprints.digest_of(jax.tree.structure(jax.tree_util.Partial(own))) is None
    copulas = [jc.Copula("gumbel", 2), jc.Copula("gumbel", 2, 90), jc.Copula("joe", 2)]
    digests = {fingerprints.digest_of(jax.tree.structure(copula)) for copula in copulas * 2}
    assert len(digests) == 3 and None not in digests


SCRIPT = """
import sys, jax, jaxcop as jc
before = dict(jax.config.values)
from jaxcop.runtime.kernels import Kernel
if sys.argv[1:]:
    Kernel._compile = None
print(jc.Copula("clayton", 2).cdf(0.5, 0.5))
assert jax.config.values == before
assert not {"pandas", "matplotlib", "pydantic", "pyarrow"} & set(sys.modules)
assert jc.enable_compile_cache() and jax.config.jax_compilation_cache_dir
assert jc.enable_compile_cache("off") is None and not jax.config.jax_compilation_cache_dir
jax.config.update("jax_persistent_cache_min_compile_time_secs", 1)
jax.config.update("jax_compilation_cache_dir", "the user's")
assert jc.enable_compile_cache() and jax.config.jax_compilation_cache_dir == "the user's"
assert jax.config.jax_persistent_cache_min_compile_time_secs == 1
"""


def test_a_second_process_compiles_nothing_and_no_setting_is_touched(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    environment.pop("JAXCOP_CACHE", None)
    for arguments in ([], ["second"]):
        printed = subprocess.check_output(
            [sys.executable, "-c", SCRIPT, *arguments], env=environment
        )
        assert float(printed) == pytest.approx(7**-0.5)


def test_haste_depends_on_the_outermost_call_alone(monkeypatch, folder):
    monkeypatch.delenv("JAXCOP_COMPILE", raising=False)
    traces = []
    kernel = Kernel(lambda x: traces.append((haste.is_hasty(), gc.isenabled())) or x, 0, (), False)
    for small in [False, *[True] * 100, False]:
        with haste.hasty_if(small), haste.hasty_if(not small):
            assert haste.is_hasty() == small
            in_float64(kernel)(np.float64(2))
    # The optimised kernel does not stand in for the hasty one, and the collector runs all along.
    assert traces == [(False, True), (True, True)]
