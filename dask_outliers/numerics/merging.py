"""How the statistics of separate blocks combine."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_outliers.numerics.arrays import Array

T = TypeVar("T")
#: Works like `map`, perhaps on several cores, and returns a list.
Each = Callable[..., list[Any]]

FAN_IN = 16


class Stacked(NamedTuple):
    """An array that merges by gathering its lines."""

    lines: Array

    def merge(self, others: Sequence[Stacked]) -> Stacked:
        return Stacked(np.concatenate([part.lines for part in (self, *others)]))


def merge(parts: Sequence[T]) -> T:
    """Combine statistics: by their own `merge`, item by item for tuples, or else by adding."""
    first: Any = parts[0]
    if len(parts) == 1:
        return first
    if hasattr(first, "merge"):
        return first.merge(parts[1:])
    if isinstance(first, tuple):
        items = [merge(column) for column in zip(*parts, strict=True)]
        return getattr(type(first), "_make", tuple)(items)  # type: ignore[return-value]
    return functools.reduce(operator.add, parts)


def fold(parts: Iterable[T]) -> T:
    """Merge a stream of at least one statistic, holding only a few at a time."""
    held: list[T] = []
    for part in parts:
        held.append(part)
        if len(held) == FAN_IN:
            held = [merge(held)]
    return merge(held)
