"""Histograms of the values in a bracket, and the values themselves.

A target is one quantile of one variable in one group. Its bracket is closed; NaN limits skip it.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel


@compiled
def _ordinal(value: float) -> np.uint64:
    """The place of a float among all floats."""
    bits, sign = np.float64(value + 0.0).view(np.uint64), np.uint64(1) << np.uint64(63)
    return ~bits if bits & sign else bits | sign


@kernel
def histograms(
    values: Array, weights: Array, bounds: Array, low: Array, high: Array, bins: int, linear: bool
) -> Array:
    """Weight, count, least and greatest value of each class, as (targets, bins + 2, 4).

    The first and last class lie outside the bracket. The bins have equal widths if `linear`,
    and otherwise span equally many floats.
    """
    n_groups, m, n_levels = low.shape
    out = np.zeros((low.size, bins + 2, 4))
    out[:, :, 2], out[:, :, 3] = np.inf, -np.inf
    for target in range(n_groups * m * n_levels):
        g, j, k = target // (m * n_levels), target // n_levels % m, target % n_levels
        lo, hi, table = low[g, j, k], high[g, j, k], out[target]
        if np.isnan(lo):
            continue
        scale, first = bins / (hi - lo), _ordinal(lo)
        even = linear and 0 < scale < np.inf
        step = (_ordinal(hi) - first) // np.uint64(bins) + np.uint64(1)
        for i in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
            x, w = values[j, i], weights[i]
            if np.isnan(x) or w <= 0:
                continue
            c = (x > hi) * (bins + 1)
            if (x >= lo) == (x <= hi):
                if even:
                    c = 1 + min(int((x - lo) * scale), bins - 1)
                else:
                    c = 1 + np.int64((_ordinal(x) - first) // step)
            table[c, 0] += w
            table[c, 1] += 1
            table[c, 2] = min(table[c, 2], x)
            table[c, 3] = max(table[c, 3], x)
    return out


@kernel
def members(
    values: Array, weights: Array, bounds: Array, low: Array, high: Array, most: int
) -> Array:
    """Target, value and weight of the cells inside the brackets, which number at most `most`."""
    n_groups, m, n_levels = low.shape
    out, n = np.empty((most, 3)), 0
    for target in range(n_groups * m * n_levels):
        g, j, k = target // (m * n_levels), target // n_levels % m, target % n_levels
        lo, hi = low[g, j, k], high[g, j, k]
        if np.isnan(lo):
            continue
        for i in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
            x = values[j, i]
            if max(lo - x, x - hi) > 0:  # one predictable branch turns nearly every cell away
                continue
            if lo <= x <= hi and weights[i] > 0 and n < most:
                out[n, 0], out[n, 1], out[n, 2] = target, x, weights[i]
                n += 1
    return out[:n].copy()
