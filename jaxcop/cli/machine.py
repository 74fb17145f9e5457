"""What the report of `jaxcop check` says of the machine. It names no user, host or path."""

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import jax

from jaxcop.runtime.cache_folder import private_folder
from jaxcop.runtime.devices import device_name, devices
from jaxcop.runtime.threads import cores
from jaxcop.runtime.xla_flags import flags_that_matter

_PACKAGES = ("jaxcop", "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin")
_SWITCH = re.compile(r"JAXCOP_(?!CACHE).*|XLA_(PYTHON_)?CLIENT_.*|JAX_ENABLE_X64")
# A number, a truth value or a list of XLA's constants. Any other value may be a path.
_PLAIN_VALUE = re.compile(r"[\d.A-Z_,+-]*|true|false")
_MEMORY = {"bytes_limit": "for JAX", "peak_bytes_in_use": "in use at the peak"}


def describe_machine() -> list[str]:
    """Lines on the software, the processor and the settings."""
    packages = []
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            packages.append(f"{name} {version(name)}")
    backend = " ".join(devices()[0].client.platform_version.split())
    cache = "on" if private_folder() else "off"
    switches = [f"{name}={value}" for name, value in os.environ.items() if _SWITCH.fullmatch(name)]
    flags = [_without_path(flag) for flag in flags_that_matter() if flag.startswith("--")]
    return [
        f"Versions: {', '.join(packages)}, backend {backend}",
        f"System: Python {platform.python_version()}, {platform.platform()}",
        f"CPU: {_processor_name()}, cores in use: {cores()}",
        f"Settings: {', '.join([f'compile cache {cache}', *sorted(switches)])}",
        f"XLA_FLAGS: {' '.join(flags) or 'none'}",
    ]


def describe_device(device: jax.Device) -> str:
    """Its kind, and its memory as far as it tells."""
    known = device.memory_stats() or {}
    memory = [
        f"{known[key] / 2**30:.2f} GiB {text}" for key, text in _MEMORY.items() if key in known
    ]
    return f"Device {device_name(device)}: {', '.join([device.device_kind, *memory])}"


def _without_path(flag: str) -> str:
    name, _, value = flag.partition("=")
    return flag if _PLAIN_VALUE.fullmatch(value) else f"{name}=..."


def _processor_name() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()
