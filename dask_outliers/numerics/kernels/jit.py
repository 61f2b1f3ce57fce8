"""The two decorators through which every kernel is compiled."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from dask_outliers.numerics.arrays import frozen

# Full fastmath would delete the tests for NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper, or a kernel that writes to its arguments."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable directory for the cache
        return numba.njit(**_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that only reads its arguments, once for every layout of them."""
    machine_code = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return machine_code(*[frozen(a) if isinstance(a, np.ndarray) else a for a in arguments])

    return call
