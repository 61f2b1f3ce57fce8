"""The robustified total, with its median and MAD taken anew without each row.

It is the sum of the weights times the mean under weights w u. With z the value or its logarithm,
u = min(1, c MAD / |z - median|). A value that has no logarithm has u = 1.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.quantiles import scaled_mad

#: Values within this many MADs of the median keep their whole weight.
TUNING = 3.0


def _quantile_without(values: Array, reached: Array, at: Array, gone: Array, level: float) -> Array:
    """Quantiles of sorted values with cumulative weights `reached`, each without the row `at`,
    of weight `gone`. A position past the end leaves out nothing."""
    last = len(values) - 1 - (at == len(values) - 1)
    ends = []
    for margin in (-kernels.selection.LANDING, kernels.selection.LANDING):
        needed = (level + margin) * (reached[-1] - gone)
        before, after = np.searchsorted(reached, needed), np.searchsorted(reached, needed + gone)
        ends.append(values[np.minimum(np.where(before < at, before, after.clip(at + 1)), last)])
    return (ends[0] + ends[1]) / 2


def _sums_without(z: Array, terms: Array, at: Array) -> Array:
    """Sums of u times `terms` (w and w y), for sorted z, without each of the rows `at`."""
    n = len(z)
    own = np.pad(terms, ((0, 0), (0, 1)))[:, at]
    medians = _quantile_without(z, np.cumsum(terms[0]), at, own[0], 0.5)
    sums = np.empty_like(own)
    for median in np.unique(medians):  # few: leaving out a row moves it only by that row's weight
        rows, distance = np.flatnonzero(medians == median), np.abs(z - median)
        order = np.argsort(distance, kind="stable")
        rank = np.full(n + 1, n)
        rank[order] = np.arange(n)
        distance, ranked, place = distance[order], terms[:, order], rank[at[rows]]
        quantile = partial(_quantile_without, distance, np.cumsum(ranked[0]), place, own[0, rows])
        reach = TUNING * scaled_mad(quantile)
        divisor = np.append(np.where(distance > 0, distance, np.inf), np.inf)
        near = np.pad(np.cumsum(ranked, axis=1), ((0, 0), (1, 0)))
        far = np.pad(np.cumsum((ranked / divisor[:-1])[:, ::-1], axis=1), ((0, 0), (1, 0)))
        inside = np.searchsorted(distance, reach, side="right")
        u = np.where(place < inside, 1.0, reach / divisor[place])
        sums[:, rows] = near[:, inside] + reach * far[:, n - inside] - u * own[:, rows]
    return sums


def means_without(values: Array, weights: Array, at: Array, *, log: bool) -> Array:
    """The robust mean of sorted values without each of the rows `at`; past the end, of all."""
    terms = np.array([weights, weights * values])
    k = int(np.searchsorted(values, 0, side="right")) if log else 0
    sums = (
        terms[:, :k].sum(axis=1)[:, None] - np.pad(terms[:, :k], ((0, 0), (0, 1)))[:, at.clip(0, k)]
    )
    n = len(values) - k
    if n:
        place = np.where(at < k, n, at - k)
        rest = _sums_without(np.log(values[k:]) if log else values, terms[:, k:], place)
        sums += np.where((n == 1) & (place == 0), 0, rest)
    return sums[1] / np.where(sums[0] > 0, sums[0], np.nan)


def impacts(values: Array, weights: Array, *, log: bool) -> Array:
    """The impact of each of some sorted values."""
    n = len(values)
    means = means_without(values, weights, np.arange(n + 1), log=log)
    return n * weights.sum() * (means[-1] - means[:-1])


def curve(values: Array, weights: Array, grid: Array, *, log: bool) -> Array:
    """The impact of one more row, of the mean weight, at each point of the grid."""
    n, weight = len(values), weights.mean()
    means = []
    for value, place in zip(grid, np.searchsorted(values, grid), strict=True):
        more = np.insert(values, place, value), np.insert(weights, place, weight)
        means.append(means_without(*more, np.array([n + 1]), log=log)[0])
    before = means_without(values, weights, np.array([n]), log=log)
    return (n + 1) ** 2 * weight * (np.array(means) - before)
