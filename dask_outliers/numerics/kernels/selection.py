"""Weighted quantiles by quickselect."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

#: A cumulative weight within this share of the total from the level lands exactly on it.
LANDING = 1e-12


@compiled
def _select(x: Array, w: Array, n: int, target: float, slack: float) -> float:
    """The first of `n` values whose cumulative weight passes `target`. Spoils its arguments."""
    before, above = 0.0, np.inf  # the weight discarded below, and the least value discarded above
    state = np.uint64(n)
    while True:
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        pivot = x[(state >> np.uint64(33)) % np.uint64(n)]
        less = equal = 0.0
        n_less = n_more = 0
        for i in range(n):
            less += w[i] if x[i] < pivot else 0.0
            equal += w[i] if x[i] == pivot else 0.0
            n_less += x[i] < pivot
            n_more += x[i] > pivot
        go_down = n_less > 0 and before + less >= target - slack
        reached = before + less + equal
        if not go_down and (reached >= target - slack or n_more == 0):
            if reached > target + slack:
                return pivot
            for i in range(n):
                if pivot < x[i] < above:
                    above = x[i]
            return pivot if above == np.inf else (pivot + above) / 2
        if go_down:
            above = pivot
        else:
            before = reached
        sign, kept = (-1.0 if go_down else 1.0), np.uint64(0)
        for i in range(n):
            value = x[i]
            x[kept], w[kept] = value, w[i]
            kept += np.uint64(sign * value > sign * pivot)
        n = int(kept)


@kernel
def quantiles(values: Array, weights: Array, bounds: Array, levels: Array) -> Array:
    """Per group of rows and per variable, the weighted quantile at that group's level."""
    out = np.full((len(levels), len(values)), np.nan)
    x, w = np.empty(values.shape[1]), np.empty(values.shape[1])
    for g in range(len(levels)):
        for j in range(len(values)):
            n = np.uint64(0)
            for i in range(np.uint64(bounds[g]), np.uint64(bounds[g + 1])):
                x[n], w[n] = values[j, i], weights[i]
                n += np.uint64((weights[i] > 0) & (not np.isnan(values[j, i])))
            total = 0.0
            for i in range(n):
                total += w[i]
            if n:
                out[g, j] = _select(x, w, int(n), levels[g] * total, LANDING * total)
    return out
