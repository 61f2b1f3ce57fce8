"""The values of each group as the robustified total needs them, however many there are.

A small group comes to the driver row by row. A large one starts as one lump, and each pass splits
the lumps that are too coarse, until none is. That takes three passes as a rule.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.numerics import robust_total
from dask_outliers.numerics.arrays import Array, ordinals, stretches
from dask_outliers.numerics.merging import Stacked
from dask_outliers.numerics.robust_total import Lumps

#: The groups share this many whole rows and this many parts of lumps, but each may have `LEAST`.
WHOLE_ROWS, PARTS, LEAST = 2_000_000, 1 << 19, 1024
_FEWEST_PARTS = 16
#: Gives the groups, values and weights of a frame's usable rows.
Reader = Callable[[pd.DataFrame], tuple[Array, Array, Array]]


def _ordinal(z: Array) -> Array:
    """Unsigned, so that the difference of any two fits."""
    return ordinals(z).view(np.uint64)


class _Parts(NamedTuple):
    """Lumps under rising keys, and the largest weight in each."""

    keys: Array
    lumps: Lumps
    heaviest: Array

    def gathered(self) -> _Parts:
        order = np.argsort(self.keys, kind="stable")
        keys = self.keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        heaviest = np.maximum.reduceat(self.heaviest[order], starts)
        return _Parts(keys[starts], self.lumps.take(order).joined(starts), heaviest)

    def merge(self, others: Sequence[_Parts]) -> _Parts:
        keys, lumps, heaviest = zip(self, *others, strict=True)
        return _Parts(np.concatenate(keys), _chained(lumps), np.concatenate(heaviest)).gathered()


def _chained(lumps: Sequence[Lumps]) -> Lumps:
    return Lumps(*map(np.concatenate, zip(*lumps, strict=True)))


@dataclass(frozen=True, eq=False)
class _Splitting:
    """Some lumps by group and order, each to be cut into so many parts of equally many floats."""

    group: Array
    least: Array
    greatest: Array
    n_parts: int

    def __call__(self, frame: pd.DataFrame, read: Reader, log: bool) -> _Parts:
        groups, values, weights = read(frame)
        rows = Lumps.of_rows(values, weights, log=log)
        z = rows.least
        at = np.searchsorted(_pairs(self.group, self.least), _pairs(groups, z), side="right") - 1
        own = np.flatnonzero((at >= 0) & (self.group[at] == groups) & (z <= self.greatest[at]))
        at = at[own]
        first, last = _ordinal(self.least), _ordinal(self.greatest)
        step = (last - first) // np.uint64(self.n_parts) + np.uint64(1)
        part = ((_ordinal(z[own]) - first[at]) // step[at]).astype(np.int64)
        return _Parts(at * self.n_parts + part, rows.take(own), weights[own]).gathered()


def _pairs(first: Array, second: Array) -> Array:
    """Complex numbers, which sort by one and then by the other."""
    pairs = np.empty(len(first), complex)
    pairs.real, pairs.imag = first, second
    return pairs


def _whole(frame: pd.DataFrame, read: Reader, small: Array) -> tuple[Stacked, Stacked]:
    groups, values, weights = read(frame)
    own = small[groups]
    return Stacked(groups[own]), Stacked(_pairs(values[own], weights[own]))


@dataclass(frozen=True, eq=False)
class Group:
    """A group's lumps. If each is one row, `points` has its value and weight."""

    lumps: Lumps
    log: bool
    points: Array | None = None

    @cached_property
    def _own_impacts(self) -> Array:
        return robust_total.impacts(self.lumps, np.arange(len(self.lumps.size)), self.lumps)

    def prepared(self) -> Group:
        """With whatever is best computed once, on the driver."""
        if self.points is not None and len(self.points) > 1:
            _ = self._own_impacts
        return self

    def impacts(self, values: Array, weights: Array) -> Array:
        if self.points is not None:
            return self._own_impacts[np.searchsorted(self.points, _pairs(values, weights))]
        rows = Lumps.of_rows(values, weights, log=self.log)
        at = np.searchsorted(self.lumps.least, rows.least, side="right") - 1
        return robust_total.impacts(self.lumps, at, rows)


def _lumped(reduce: Callable[..., Any], read: Reader, large: Array, log: bool) -> dict[int, Lumps]:
    finite = np.finfo(float).max
    least, greatest = (np.tile([-np.inf, end], len(large)) for end in (-finite, finite))
    group = np.repeat(large, 2)
    kept = {g: Lumps(*np.empty((6, 0))) for g in large.tolist()}
    heaviest = dict.fromkeys(kept, 0.0)
    while len(group):
        n_parts = max(max(PARTS, LEAST * len(large)) // len(group), _FEWEST_PARTS)
        parts = reduce(_Splitting(group, least, greatest, n_parts), read, log)
        owners = group[parts.keys // n_parts]
        wanted = []
        for own in stretches(owners):
            g = int(owners[own.start])
            heaviest[g] = max(heaviest[g], parts.heaviest[own].max())
            lumps = _chained([kept[g], parts.lumps.take(own)])
            lumps = lumps.take(np.argsort(lumps.least, kind="stable"))
            split, classes = robust_total.needs(lumps, heaviest[g])
            wanted.append((np.full(split.sum(), g), lumps.least[split], lumps.greatest[split]))
            starts = np.flatnonzero(np.append(True, classes[1:] != classes[:-1]))
            kept[g] = lumps.joined(starts).take(~split[starts])
        group, least, greatest = map(np.concatenate, zip(*wanted, strict=True))
    return kept


def groups_of(reduce: Callable[..., Any], read: Reader, counts: Array, *, log: bool) -> list[Group]:
    """For groups of so many rows. `reduce(statistic, *arguments)` makes a pass over the frame."""
    small = counts <= max(WHOLE_ROWS // len(counts), LEAST)
    found = {
        g: Group(own, log) for g, own in _lumped(reduce, read, np.flatnonzero(~small), log).items()
    }
    points = np.empty(0, complex)
    if counts[small].any():
        groups, stacked = reduce(_whole, read, small)
        points = stacked.lines[np.argsort(groups.lines)]
    parts = np.split(points, np.cumsum(counts[small]))
    for g, part in zip(np.flatnonzero(small).tolist(), map(np.sort, parts), strict=False):
        found[g] = Group(Lumps.of_rows(part.real, part.imag, log=log), log, part)
    return [found[g] for g in range(len(counts))]
