"""Where to stop going down a ranking, found exactly without sorting all of it.

A histogram of the priorities shows in which bins the error left over could pass the tolerance.
Only the records of those bins are sorted, a bounded window at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array

#: The most errors of single records that are brought together at once.
WINDOW_CELLS = 2_000_000
_BIN_BITS = 17  # a float's sign and exponent, and 32 bins for each doubling
_SLACK = 1e-9  # so that the rounding of sums does not decide an error equal to the tolerance


class Records(NamedTuple):
    """Records of positive priority, with their signed errors, (n, variables)."""

    groups: Array
    priority: Array
    rows: Array
    errors: Array

    @classmethod
    def joined(cls, parts: Sequence[Records]) -> Records:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def bins(self) -> Array:
        return self.groups << _BIN_BITS | self.priority.view(np.int64) >> (64 - _BIN_BITS)

    def take(self, index: Any) -> Records:
        return Records(*(field[index] for field in self))

    def ascending(self) -> Records:
        """By group, and then from the last to be reviewed to the first."""
        return self.take(np.lexsort((-self.rows, self.priority, self.groups)))


def _sums(keys: Array, values: Array) -> tuple[Array, Array]:
    distinct, codes = np.unique(keys, return_inverse=True)
    return distinct, group_sums(codes, values, len(distinct))


def group_sums(groups: Array, values: Array, n_groups: int) -> Array:
    """Sum the rows of `values` within groups."""
    return np.column_stack([np.bincount(groups, v, n_groups) for v in values.T]).astype(float)


def _running(groups: Array, values: Array) -> Array:
    """Cumulative sums within sorted groups, each group on its own so that none swamps the next."""
    pieces = np.split(values, np.flatnonzero(np.diff(groups)) + 1)
    return np.concatenate([piece.cumsum(axis=0) for piece in pieces])


class Histogram(NamedTuple):
    """The occupied bins, each with the sums of its positive and then of its negative errors."""

    bins: Array
    sums: Array

    @classmethod
    def of(cls, records: Records) -> Histogram:
        sides = np.hstack([np.maximum(records.errors, 0), np.minimum(records.errors, 0)])
        return cls(*_sums(records.bins, sides))

    def merge(self, others: Sequence[Histogram]) -> Histogram:
        return Histogram(*_sums(*map(np.concatenate, zip(self, *others, strict=True))))


class Cuts(NamedTuple):
    """One record in each group."""

    priority: Array
    rows: Array

    def reached(self, groups: Array, priority: Array, rows: Array) -> Array:
        """Whether records are their group's cut, or rank above it. Ties go to the earlier row."""
        cut = self.priority[groups]
        return (priority > cut) | ((priority == cut) & (rows <= self.rows[groups]))


class Window(NamedTuple):
    """The lowest records of some bins, from a cut upwards."""

    records: Records
    size: int

    @classmethod
    def of(cls, records: Records, bins: Array, start: Cuts) -> Window:
        wanted = np.isin(records.bins, bins) & start.reached(*records[:3])
        size = max(WINDOW_CELLS // records.errors.shape[1], 1)
        return cls(records.take(wanted), size).merge([])

    def merge(self, others: Sequence[Window]) -> Window:
        records = Records.joined([window.records for window in (self, *others)])
        return Window(records.ascending().take(slice(self.size)), self.size)


class Top(NamedTuple):
    """The first `size` records of each group, and the sums of the errors of all the others."""

    records: Records
    rest: Array
    size: int

    @property
    def ranks(self) -> Array:
        groups = self.records.groups
        return np.searchsorted(groups, groups, "right") - 1 - np.arange(len(groups))

    def merge(self, others: Sequence[Top]) -> Top:
        records = Records.joined([top.records for top in (self, *others)]).ascending()
        kept = self._replace(records=records).ranks < self.size
        rest = group_sums(records.groups[~kept], records.errors[~kept], len(self.rest))
        return Top(records.take(kept), sum((top.rest for top in (self, *others)), rest), self.size)


def last_reviewed(
    histogram: Histogram, tolerance: float, n_groups: int, gather: Callable[[Array, Cuts], Window]
) -> Cuts:
    """In each group, the lowest record whose error and all below it add up to over `tolerance`.

    `gather(bins, start)` is a pass that merges `Window.of`.
    """
    cuts = Cuts(np.full(n_groups, np.inf), np.full(n_groups, -1, np.int64))
    bins, groups = histogram.bins, histogram.bins >> _BIN_BITS
    up, down = np.hsplit(histogram.sums, 2)
    after = _running(groups, up + down)
    below = np.where((np.diff(groups, prepend=-1) == 0)[:, None], np.roll(after, 1, axis=0), 0)
    doubtful = (np.maximum(below + up, -below - down) > tolerance).any(axis=1)
    over = np.abs(after).max(axis=1) > tolerance * (1 + 2 * _SLACK)
    doubtful &= _running(groups, over) == over  # nothing matters above the first bin that is over
    skipped = _running(groups, (up + down) * ~doubtful[:, None])

    start = Cuts(np.zeros(n_groups), np.full(n_groups, -1, np.int64))
    carried = np.zeros((n_groups, up.shape[1]))
    while doubtful.any():
        records, size = gather(bins[doubtful], start)
        own = records.groups
        left = skipped[np.searchsorted(bins, records.bins)] + carried[own]
        left += _running(own, records.errors)
        beyond = np.flatnonzero((np.abs(left) > tolerance * (1 + _SLACK)).any(axis=1))
        done, first = np.unique(own[beyond], return_index=True)
        cuts.priority[done] = records.priority[beyond[first]]
        cuts.rows[done] = records.rows[beyond[first]]
        if len(own) < size:
            break
        doubtful &= (groups >= own[-1]) & ~np.isin(groups, done)
        carried += group_sums(own, records.errors, n_groups)
        start.priority[own[-1]], start.rows[own[-1]] = records.priority[-1], records.rows[-1] - 1
    return cuts
