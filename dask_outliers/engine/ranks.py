"""Weighted mid-ranks over a file, and the correlations between them.

A value's mid-rank is the share of its column's weight below it, plus half the share tied with it.
One pass lists each column's distinct values and a second weighs them. A column with too many to
list is cut at quantiles of the sample instead: each cut keeps its exact rank, and the values
between two cuts share one. The error that this leaves is measured, in `MidRanks.error`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_outliers.engine.quantiles import Values
from dask_outliers.engine.source import Source
from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block

#: A column of a group is ranked exactly if it has at most this many distinct values.
DISTINCT = 1 << 16
#: The cuts of a column that has more.
CUTS = 1 << 12
_SHARED, _LEAST = 1 << 22, 256  # many columns and groups share this many values; each has _LEAST
_LEAST_PAIRS = 3


def _starts(sizes: Array) -> Array:
    return np.append(0, np.cumsum(sizes))


def _series(sizes: Array) -> Array:
    return np.repeat(np.arange(len(sizes)), sizes)


class _Distinct(NamedTuple):
    """The distinct values of each series (a column in a group); a size of -1 is over `most`."""

    values: Array
    sizes: Array
    most: int

    def merge(self, others: Sequence[_Distinct]) -> _Distinct:
        parts = [self, *others]
        over = np.any([part.sizes < 0 for part in parts], axis=0)
        series = np.concatenate([_series(np.maximum(part.sizes, 0)) for part in parts])
        order = np.flatnonzero(~over[series])
        order = order[np.argsort(series[order], kind="stable")]
        starts = np.searchsorted(series[order], np.arange(len(over) + 1))
        values = np.concatenate([part.values for part in parts])[order]
        values, sizes = kernels.ranks.distinct(values, starts, self.most)
        return _Distinct(values, np.where(over, -1, sizes), self.most)


def _series_starts(block: Block, m: int) -> Array:
    return _starts(np.tile(block.sizes, m))


def _distinct(block: Block, values: Values, most: int) -> _Distinct:
    seen = values(block)
    found = kernels.ranks.distinct(seen.ravel(), _series_starts(block, len(seen)), most)
    return _Distinct(found[0], found[1], most)


def _cuts(values: Array, weights: Array, count: int) -> Array:
    """At most `count` of the values, at even steps of their cumulative weight."""
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    reached = np.cumsum(weights[order])
    steps = np.linspace(0, reached[-1], count) if len(order) else reached
    return np.unique(values[order[np.searchsorted(reached, steps)]])


def _knots(source: Source, values: Values) -> tuple[Array, Array]:
    """The sorted values that have a class of their own, and where each series' knots start."""
    sample, seen = source.sample, values(source.sample)
    most = min(DISTINCT, max(_SHARED // (len(seen) * sample.n_groups), _LEAST))
    listed = source.reduce(_distinct, values, len(sample) if source.exhaustive else most)
    knots = list(map(np.sort, np.split(listed.values, np.cumsum(listed.sizes.clip(0))[:-1])))
    bounds = sample.bounds
    for series in np.flatnonzero(listed.sizes < 0):
        j, g = divmod(series, sample.n_groups)
        rows = slice(bounds[g], bounds[g + 1])
        knots[series] = _cuts(seen[j, rows], sample.weights[rows], min(CUTS, most))
    return np.concatenate(knots), _starts(np.array([len(own) for own in knots]))


def _class_weights(block: Block, values: Values, knots: Array, starts: Array) -> Array:
    classes = kernels.ranks.classes(values(block), block.bounds, knots, starts)
    weights = np.tile(block.weights, len(classes))
    return np.bincount(classes.ravel(), weights, 2 * len(knots) + len(starts))[:-1]


class MidRanks(NamedTuple):
    """A function from a block to the mid-ranks of its values, between 0 and 1; NaN where absent.

    `error` (groups, m) bounds how far any of the file's ranks is from the exact one.
    """

    values: Values
    knots: Array
    starts: Array
    ranks: Array
    error: Array

    def __call__(self, block: Block) -> Array:
        seen = self.values(block)
        return self.ranks.take(kernels.ranks.classes(seen, block.bounds, self.knots, self.starts))


def mid_ranks(source: Source, values: Values) -> MidRanks:
    """Rank `values` within each group and column, in two passes."""
    knots, starts = _knots(source, values)
    weight = source.reduce(_class_weights, values, knots, starts)
    sizes = 2 * np.diff(starts) + 1
    first, series = _starts(sizes)[:-1], _series(sizes)
    share = ratio(weight, np.add.reduceat(weight, first)[series])
    ranks = np.concatenate([np.cumsum(own) for own in np.split(share, first[1:])]) - share / 2
    gap = (np.arange(len(share)) - first[series]) % 2 == 0
    error = np.maximum.reduceat(share * gap, first).reshape(-1, source.sample.n_groups).T / 2
    return MidRanks(values, knots, starts, np.append(ranks, np.nan), error)


def _pair_sums(block: Block, ranks: MidRanks) -> Array:
    return kernels.ranks.pair_sums(ranks(block) - 0.5, block.weights, block.bounds)


def rank_correlations(source: Source, values: Values) -> tuple[Array, Array]:
    """Weighted correlations of the mid-ranks over the rows that have both; and those rows' number.

    Each is (groups, m, m). A pair with fewer than 3 such rows, or tied in them, gets 0.
    """
    count, weight, total, squares, cross = source.reduce(_pair_sums, mid_ranks(source, values))
    mean = ratio(total, weight)
    variance = squares - total * mean
    spread = np.sqrt(np.where((variance > 1e-12 * weight) & (count >= _LEAST_PAIRS), variance, 0))
    correlation = ratio(cross - total * mean.swapaxes(1, 2), spread * spread.swapaxes(1, 2))
    correlation = np.clip((correlation + correlation.swapaxes(1, 2)) / 2, -1, 1)
    return np.where(np.eye(count.shape[1], dtype=bool), 1.0, correlation), count
