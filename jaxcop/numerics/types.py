"""Aliases for what users may pass, and for arrays that live on the host."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

# A number, an array, or nested lists of them.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# For code that serves the host and the device alike.
AnyArray: TypeAlias = np.ndarray | Array
