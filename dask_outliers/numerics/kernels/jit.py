"""The decorators through which every kernel is compiled."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from dask_outliers.numerics.arrays import frozen

# Full fastmath would delete the tests for NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
# These keep the order of their sums, on which `lanes.exp` relies.
_BARE: dict[str, Any] = _OPTIONS | {"fastmath": {"contract"}, "_nrt": False}


class _Cache(FunctionCache):
    """A cache only saves time, so one that is damaged or cannot be written is passed over."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling damaged bytes may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


def compiled(
    function: Callable[..., Any], options: dict[str, Any] = _OPTIONS
) -> Callable[..., Any]:
    """Compile a helper, or a kernel that writes to its arguments."""
    dispatcher = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no writable directory for the cache
        dispatcher._cache = _Cache(function)
    return dispatcher


def bare(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, for one that allocates nothing: it need not count references to its arrays."""
    return compiled(function, _BARE)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `bare` helper that becomes part of its callers, and cannot be called from Python."""
    return numba.njit(**_BARE, no_cpython_wrapper=True, forceinline=True)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that only reads its arguments, once for every layout of them."""
    machine_code = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return machine_code(*[frozen(a) if isinstance(a, np.ndarray) else a for a in arguments])

    return call
