"""Exact weighted quantiles of a file, for all groups, columns and levels in the same passes.

The sample brackets each quantile. A pass counts the values into a histogram over the bracket, and
the class that holds the quantile is the next bracket. Once each class is one tied value or has few
members, a last pass fetches those. That is two passes as a rule; a poor bracket only costs more.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.numerics import kernels
from dask_outliers.numerics import quantiles as in_memory
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.merging import Stacked

#: A picklable function from a block to (m, n) values, NaN where absent. It must give a row the
#: same values in every pass.
Values = Callable[[Block], Array]

#: The quantiles share this many bins, and this many fetched values; each has at least `_LEAST`.
BINS, FETCHED = 1 << 17, 1 << 20
_LEAST, _MOST_BINS = 16, 1024
_STANDARD_ERRORS = 5.0


class _Histograms(NamedTuple):
    """Each field is (targets, classes)."""

    weight: Array
    size: Array
    least: Array
    greatest: Array

    def merge(self, others: Sequence[_Histograms]) -> _Histograms:
        weight, size, least, greatest = zip(self, *others, strict=True)
        return _Histograms(
            np.sum(weight, 0), np.sum(size, 0), np.min(least, 0), np.max(greatest, 0)
        )


def _histograms(
    block: Block, values: Values, bracket: Array, bins: int, linear: bool
) -> _Histograms:
    table = kernels.histograms.histograms(
        values(block), block.weights, block.bounds, *bracket, bins, linear
    )
    return _Histograms(*table.transpose(2, 0, 1))


def _members(block: Block, values: Values, bracket: Array, most: int) -> Stacked:
    """Lines of target, value and weight."""
    return Stacked(
        kernels.histograms.members(values(block), block.weights, block.bounds, *bracket, most)
    )


def _bracket(sample: Block, values: Array, levels: Array) -> Array:
    """Limits that very likely hold each quantile, as (2, groups, m, levels)."""
    weights = sample.weights
    noise = ratio(np.sqrt(sample.group_sums(weights**2)), sample.group_sums(weights))
    limits = np.empty((2, sample.n_groups, len(values), len(levels)))
    for k, level in enumerate(levels):
        margin = _STANDARD_ERRORS * noise * (np.sqrt(level * (1 - level)) + noise)
        for side, sign in enumerate((-1, 1)):
            found = in_memory.quantile(sample, values, np.clip(level + sign * margin, 0, 1))
            limits[side, :, :, k] = np.where(np.isnan(found), sign * np.inf, found)
    return np.sort(limits, axis=0)


def _narrowed(histograms: _Histograms, levels: Array) -> Array:
    """About the class that holds each target: its least and greatest value, the next value above
    it, its size, and the weight below, in and above it; (7, targets)."""
    weight, size, least, greatest = histograms
    reached = np.cumsum(weight, axis=1)
    needed = (levels - kernels.selection.LANDING)[:, None] * reached[:, -1:]
    chosen = np.argmax((reached >= needed) & (size > 0), axis=1)
    at, side = (np.arange(len(chosen)), chosen), np.arange(size.shape[1]) - chosen[:, None]
    following = np.where(side > 0, least, np.inf).min(axis=1)
    below, above = (weight * (side < 0)).sum(axis=1), (weight * (side > 0)).sum(axis=1)
    return np.array([least[at], greatest[at], following, size[at], below, weight[at], above])


def _selected(points: Array, levels: Array) -> Array:
    """Each target's quantile of its own points."""
    targets, values, weights = points[np.argsort(points[:, 0], kind="stable")].T
    bounds = np.searchsorted(targets, np.arange(len(levels) + 1))
    return kernels.selection.quantiles(values[None], weights, bounds, levels)[:, 0]


def quantiles(source: Source, values: Values, levels: Sequence[float] | Array) -> Array:
    """Weighted quantiles of `values` over all rows, (groups, m, levels); NaN where none is seen."""
    sample, seen = source.sample, values(source.sample)
    if source.exhaustive:
        return np.stack([in_memory.quantile(sample, seen, level) for level in levels], axis=-1)
    bracket = _bracket(sample, seen, np.asarray(levels, float))
    shape, n = bracket.shape, bracket[0].size
    each = np.resize(np.asarray(levels, float), n)
    bins, few = min(max(BINS // n, _LEAST), _MOST_BINS), max(FETCHED // n, _LEAST)
    state, wide = np.empty((7, n)), np.ones(n, bool)
    low, high, following, size, below, inside, above = state
    # Bins of equal width suit most data. Bins of equally many floats end the search on any data.
    for linear in itertools.cycle((True, False)):
        counted = source.reduce(_histograms, values, bracket, bins, linear)
        state[:, wide] = _narrowed(counted, each)[:, wide]
        wide = (low < high) & (size > few)
        if not wide.any():
            break
        bracket = np.where(wide, state[:2], np.nan).reshape(shape)
    mixed = low < high
    lumps = [(np.full(n, -np.inf), below), (low, inside * ~mixed), (following, above)]
    points = [np.column_stack([np.arange(n), *lump]) for lump in lumps]
    if mixed.any():
        bracket = np.where(mixed, state[:2], np.nan).reshape(shape)
        points.append(source.reduce(_members, values, bracket, int(size[mixed].sum())).lines)
    return _selected(np.concatenate(points), each).reshape(shape[1:])


def _deviations(values: Values, median: Array, block: Block) -> Array:
    return in_memory.deviations(block, values(block), median)


def median_and_mad(source: Source, values: Values) -> tuple[Array, Array]:
    """Weighted medians and scaled MADs of `values` over all rows, each as (groups, m)."""
    if source.exhaustive:
        return in_memory.median_and_mad(source.sample, values(source.sample))
    median = quantiles(source, values, [0.5])[..., 0]
    deviations = partial(_deviations, values, median)
    wider: dict[float, Array] = {}

    def deviation_quantile(level: float) -> Array:
        if level not in wider:
            levels = in_memory.MAD_LEVELS if level in in_memory.MAD_LEVELS else (level,)
            found = quantiles(source, deviations, levels)
            wider.update(zip(levels, found.transpose(2, 0, 1), strict=True))
        return wider[level]

    return median, in_memory.scaled_mad(deviation_quantile)
