"""Reuse of a costly result, while several verbs are applied to the same rows."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_calls: ContextVar[list[tuple[Any, Any, Any]] | None] = ContextVar("calls", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Within this block, and on this thread, a `remembered` function runs once for each input."""
    token = _calls.set([])
    try:
        yield
    finally:
        _calls.reset(token)


def _key(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return [_key(item) for item in value] if isinstance(value, list | tuple) else value


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a pure function of arrays, lists of them, and values that can be compared."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if (calls := _calls.get()) is None:
            return function(*arguments)
        key = _key(arguments)
        for earlier, earlier_key, result in calls:
            if earlier is function and earlier_key == key:
                return copy.deepcopy(result)
        calls.append((function, key, result := function(*arguments)))
        return copy.deepcopy(result)

    return call
