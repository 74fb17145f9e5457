"""How a descent ended."""

import enum
from typing import TypeVar

import numpy as np
from jax import Array

Codes = TypeVar("Codes", Array, np.ndarray)


class Status(enum.IntEnum):
    """The lower-case names are what users read; docs/kl.md explains each."""

    MAX_ITERATIONS = 0  # also the status of a descent that is still running
    CONVERGED = 1
    STALLED = 2
    NOT_FINITE = 3
    AT_BOUND = 4
    UNDERFLOW = 5
    INACCURATE = 6
    ABSENT = 7  # a slot that holds no fit; never reported


RUNNING = Status.MAX_ITERATIONS
SUCCESS = (Status.CONVERGED, Status.AT_BOUND)


def succeeded(status: Codes) -> Codes:
    return (status == Status.CONVERGED) | (status == Status.AT_BOUND)
