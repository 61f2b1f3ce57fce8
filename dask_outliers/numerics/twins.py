"""The kernels that exist twice: compiled, and in numpy. `twins.runs` is whichever is in use.

The two differ by rounding, so a whole run uses one of them, and its tasks are told which.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

plainly = ContextVar("plainly", default=False)


@contextlib.contextmanager
def in_numpy(wanted: bool = True) -> Iterator[None]:
    """Within this, a kernel that has a twin is neither compiled nor loaded."""
    token = plainly.set(wanted)
    try:
        yield
    finally:
        plainly.reset(token)


@functools.cache
def _module(package: str, name: str) -> Any:
    return importlib.import_module(f"{__package__}.{package}.{name}")


def plain(name: str) -> Any:
    """The numpy twin, whichever is in use."""
    return _module("plain", name)


def __getattr__(name: str) -> Any:
    if name not in ("classes", "gaussian", "margins", "normals", "runs", "tails"):
        raise AttributeError(name)
    return _module("plain" if plainly.get() else "kernels", name)
