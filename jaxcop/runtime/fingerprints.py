"""Names for all that a compiled kernel depends on, which mean the same in every process."""

import contextlib
import functools
import hashlib
import io
import pickle
import platform
import re
import subprocess
import sys
import types
from importlib.metadata import version
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcop.runtime.sources import source_digest
from jaxcop.runtime.xla_flags import flags_that_matter

# The packages whose code a kernel may hold, since `environment_digest` follows their versions.
_KNOWN_PACKAGES = ("builtins", "copyreg", "equinox", "jax", "jaxcop", "jaxlib", "numpy")
_LIBRARIES = ("equinox", "optax")
# The lines of /proc/cpuinfo that say which instructions there are, on x86, ARM and POWER.
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "cpu")
# The settings of JAX that change what a function is traced to.
_TRACING_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
# A stored kernel is named by all of JAX's settings, so that none of a later version is missed. Only
# these are left out: they say what is logged, checked or cached and where things run, or jaxcop sets them.
_IMMATERIAL = re.compile("cache|_log|debug|dump|traceback|guard|device|platform|promotion")
_MATERIAL_SETTINGS = sorted(name for name in jax.config.values if not _IMMATERIAL.search(name))


def processor() -> list[str]:
    """What tells one kind of processor from another. Two hosts of one kind share their kernels."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return sorted({line for line in lines if line.split(":")[0].strip() in _PROCESSOR_FIELDS})
    described = [platform.machine(), platform.processor()]
    if sys.platform == "darwin":
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            described.append(subprocess.check_output(command, text=True))
    return described


@functools.cache
def environment_digest() -> str:
    """A hash of the code, the libraries and the processor."""
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    versions += [version(name) for name in _LIBRARIES]
    described = source_digest(), versions, processor(), flags_that_matter()
    return hashlib.sha256(repr(described).encode()).hexdigest()


def tracing_settings() -> tuple[object, ...]:
    """The few settings that a program may switch between two calls. They are quick to read."""
    return tuple(getattr(jax.config, name, None) for name in _TRACING_SETTINGS)


def compiling_settings() -> str:
    """Every setting of JAX's that may change an executable, such as how hard XLA optimises."""
    values = jax.config.values
    return repr([(name, values[name]) for name in _MATERIAL_SETTINGS])


class _KnownCodeOnly(pickle.Pickler):
    """Writes classes and functions by name, and refuses any whose code might change under that name."""

    def reducer_override(self, item: object) -> tuple[type, tuple[object]]:
        if isinstance(item, PyTreeDef):
            return tuple, ([item.node_data(), item.children()],)
        is_code = isinstance(item, type | types.FunctionType | types.BuiltinFunctionType)
        owner = item if is_code else type(item)
        if str(owner.__module__).partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(owner)
        return NotImplemented


def digest_of(description: object) -> str | None:
    """A name for these objects in this environment, or None if they hold the user's own code."""
    buffer = io.BytesIO()
    pickler = _KnownCodeOnly(buffer)
    # Otherwise the bytes would depend on which equal objects are identical.
    pickler.fast = True
    try:
        pickler.dump(description)
    except Exception:
        return None
    return hashlib.sha256(environment_digest().encode() + buffer.getvalue()).hexdigest()[:32]
