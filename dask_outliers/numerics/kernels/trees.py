"""Putting rows into classes, and sending them down a tree."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import kernel


@kernel
def classes(values: Array, groups: Array, edges: Array) -> Array:
    """How many of its group's sorted `edges` each value is above; -1 for NaN."""
    out = np.empty(len(values), np.int64)
    for i in range(len(values)):
        low, high = 0, edges.shape[1]
        while low < high:
            middle = (low + high) // 2
            if values[i] > edges[groups[i], middle]:
                low = middle + 1
            else:
                high = middle
        out[i] = -1 if np.isnan(values[i]) else low
    return out


@kernel
def descend(codes: Array, groups: Array, split_of: Array, covariate: Array, sides: Array) -> Array:
    """The last node that each row can reach."""
    out = np.empty(len(groups), np.int64)
    for i in range(len(groups)):
        g, node = groups[i], 0
        while split_of[g, node] >= 0:
            split = split_of[g, node]
            code = codes[covariate[g, split], i]
            if code < 0 or sides[g, split, code] == 0:
                break
            node = 2 * split + int(sides[g, split, code])
        out[i] = node
    return out
