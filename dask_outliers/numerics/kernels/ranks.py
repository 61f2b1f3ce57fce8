"""Distinct values, classes of values, and the sums behind rank correlations.

A series is one variable in one group, numbered variable by variable.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import kernel


@kernel
def distinct(values: Array, starts: Array, most: int) -> tuple[Array, Array]:
    """The distinct values of each series, unsorted, and their number; none and -1 past `most`."""
    out, sizes, n = np.empty(len(values)), np.zeros(len(starts) - 1, np.int64), 0
    for series in range(len(sizes)):
        bits, first = 1, n
        while 1 << bits < 4 * min(starts[series + 1] - starts[series], most + 1):
            bits += 1
        seen, mask = np.full(1 << bits, np.nan), (1 << bits) - 1
        for i in range(starts[series], starts[series + 1]):
            x = np.float64(values[i] + 0.0)
            if np.isnan(x):
                continue
            key = x.view(np.uint64)
            key = (key ^ (key >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            slot = np.int64(key >> np.uint64(64 - bits))
            while not np.isnan(seen[slot]) and seen[slot] != x:
                slot = (slot + 1) & mask
            if seen[slot] != x:
                seen[slot] = out[n] = x
                n += 1
                if n - first > most:
                    break
        sizes[series] = n - first
        if n - first > most:
            sizes[series], n = -1, first
    return out[:n].copy(), sizes


@kernel
def classes(values: Array, bounds: Array, knots: Array, starts: Array) -> Array:
    """Each cell's class, counted through all series; a missing cell's comes after the last.

    A series with k sorted knots has 2k + 1 classes: the knots, and the gaps around them.
    """
    n_groups, one, tile = len(bounds) - 1, np.uint64(1), 64
    out, places = np.empty(values.shape, np.int64), np.empty(tile, np.uint64)
    absent = 2 * len(knots) + len(starts) - 1
    for series in range(len(starts) - 1):
        j, g = series // n_groups, series % n_groups
        for first in range(bounds[g], bounds[g + 1], tile):
            x = values[j, first : min(first + tile, bounds[g + 1])]
            # Bisect for a tile of cells in step, so that their waits for memory overlap.
            places[:] = starts[series]
            length = np.uint64(starts[series + 1] - starts[series])
            while length > one:
                half = length >> one
                for i in range(len(x)):
                    places[i] += half * np.uint64(knots[places[i] + half] <= x[i])
                length -= half
            for i in range(len(x)):
                c = 2 * np.int64(places[i]) + series
                if length:
                    c += np.int64(knots[places[i]] <= x[i]) + np.int64(knots[places[i]] < x[i])
                out[j, first + i] = absent if np.isnan(x[i]) else c
    return out


@kernel
def pair_sums(values: Array, weights: Array, bounds: Array) -> Array:
    """Over rows with both x and y: the sums of 1, w, wx, wx^2 and wxy, as (5, groups, x, y)."""
    m, tile = len(values), 512
    out = np.zeros((5, len(bounds) - 1, m, m))
    seen, known = np.empty((m, tile)), np.empty((m, tile))
    for g in range(len(bounds) - 1):
        for first in range(bounds[g], bounds[g + 1], tile):
            w = weights[first : min(first + tile, bounds[g + 1])]
            for j in range(m):
                row = values[j, first : first + len(w)]
                for i in range(len(w)):
                    seen[j, i] = 0.0 if np.isnan(row[i]) else 1.0
                    known[j, i] = 0.0 if np.isnan(row[i]) else row[i]
            for j in range(m):
                for k in range(m):
                    count = weight = total = squares = cross = 0.0
                    for i in range(len(w)):
                        both, weighted = seen[j, i] * seen[k, i], w[i] * known[j, i]
                        count += both
                        weight += w[i] * both
                        total += weighted * both
                        squares += weighted * both * known[j, i]
                        cross += weighted * known[k, i]
                    for s, term in enumerate((count, weight, total, squares, cross)):
                        out[s, g, j, k] += term
    return out
