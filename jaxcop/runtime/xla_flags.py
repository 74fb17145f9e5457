"""The one flag of XLA's that the command line sets. This module must not import JAX, which reads the flags."""

import os

# Unrolling adds a third to the compile time and nothing to the speed. Only a flag turns it off.
NO_UNROLLING = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"


def flags_that_matter() -> list[str]:
    """The flags that may change what a kernel does. Without ours, the command and Python share their kernels."""
    return [flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag != NO_UNROLLING]
