"""Array types, and the one memory layout that kernels are compiled for."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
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


def row_counts(marks: Array) -> Array:
    """How many of each row's are true. numpy's own sum is slow along a short last axis."""
    return np.einsum("nk->n", marks, dtype=np.int64)


def row_maxima(values: Array) -> Array:
    """The same for the largest of each row."""
    return np.ascontiguousarray(values.T).max(axis=0)


def hidden(values: Array, cells: Array) -> Array:
    """A copy of (columns, n) values, with NaN in some cells of their last columns."""
    values = values.copy()
    values[len(values) - len(cells) :][cells] = np.nan
    return values


def ordinals(values: Array) -> Array:
    """Integers in the order of the floats. Dropping their low bits gives ever coarser grids."""
    bits = (values + 0.0).view(np.int64)  # the sum turns -0.0 into 0.0
    return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)


def stretches(keys: Array) -> Iterator[slice]:
    """Of equal keys, none of which is negative."""
    bounds = [*np.flatnonzero(np.diff(keys, prepend=-1)).tolist(), len(keys)]
    return itertools.starmap(slice, itertools.pairwise(bounds))


def by_gap_count(blank: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that have equally many gaps, and (rows, gaps) the places of those."""
    counts = blank.sum(axis=1)
    for m in np.unique(counts[counts > 0]):
        at = np.flatnonzero(counts == m)
        yield at, np.nonzero(blank[at])[1].reshape(len(at), m)


def outer(vectors: Array) -> Array:
    """The outer product of each row of `vectors` with itself."""
    return vectors[:, :, None] * vectors[:, None, :]


def logistic(log_odds: Array) -> Array:
    """The probability for some log odds."""
    return 1 / (1 + np.exp(-np.maximum(log_odds, -700)))  # exp overflows from 710


def last_inside(is_out: Callable[[Array], Array], low: Any, high: Any, steps: int = 60) -> Array:
    """By bisection, the largest value between each pair of limits that is not out.

    By default there are as many `steps` as a float has bits, and a few.
    """
    for _ in range(steps):
        middle = (low + high) / 2
        out = is_out(middle)
        low = np.where(out, low, middle)
        high = np.where(out, middle, high)
    return low


def choose(mask: Array, chosen: Array, other: Array) -> Array:
    """`np.where` with a mask along the first axis."""
    return np.where(mask.reshape((-1,) + (1,) * (chosen.ndim - 1)), chosen, other)
