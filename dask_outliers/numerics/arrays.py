"""Array types, and the one memory layout that kernels are compiled for."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: Values beyond this size are never fitted, and are scored as if they were this large.
HUGE = 1e100


def frozen(array: Array) -> Array:
    """A contiguous, read-only view of `array`."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, giving 0 where the denominator is 0, as it is for a group without rows."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def outer(vectors: Array) -> Array:
    """The outer product of each row of `vectors` with itself."""
    return vectors[:, :, None] * vectors[:, None, :]


def choose(mask: Array, chosen: Array, other: Array) -> Array:
    """`np.where` with a mask along the first axis."""
    return np.where(mask.reshape((-1,) + (1,) * (chosen.ndim - 1)), chosen, other)
