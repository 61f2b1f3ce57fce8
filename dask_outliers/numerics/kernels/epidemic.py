"""Distances from rows to carriers, one row at a time, so that no matrix of them is ever held.

Rows are (n, p) float32 with NaN in their holes. Carriers are (p, m) float32, complete, and sorted
by group.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel

# Larger squares count as this in a sum of distances, or one absurd row would drown the others.
_FAR = np.float32(1e6)


@compiled
def _squares(row: Array, carriers: Array, first: int, out: Array) -> float:
    """Fill `out` with sums of squares over the row's cells; return what scales them up to p."""
    observed = 0
    for k in range(len(out)):
        out[k] = 0
    for j in range(len(row)):
        value, column = row[j], carriers[j, first : first + len(out)]
        if value == value:
            observed += 1
            for k in range(len(out)):
                gap = column[k] - value
                out[k] += gap * gap
    return len(row) / max(observed, 1)


@kernel
def survey(
    rows: Array, groups: Array, carriers: Array, weights: Array, bounds: Array
) -> tuple[Array, Array]:
    """Each row's least distance above 0 (or 0), and its weighted sum of distances, in its group."""
    nearest, total = np.empty(len(rows)), np.empty(len(rows))
    room, least = np.empty(len(weights), np.float32), np.empty(1, np.uint32)
    for i in range(len(rows)):
        first, last = bounds[groups[i]], bounds[groups[i] + 1]
        squares, own = room[: last - first], weights[first:last]
        factor = _squares(rows[i], carriers, first, squares)
        # Floats from 0 up sort like their bits, whose minimum vectorises. Less 1, a 0 comes last.
        bits, lowest, summed = squares.view(np.uint32), np.uint32(0xFFFFFFFF), np.float32(0)
        for k in range(len(bits)):
            lowest = min(lowest, np.uint32(bits[k] - np.uint32(1)))
        for k in range(len(squares)):
            summed += own[k] * np.sqrt(squares[k] if squares[k] < _FAR else _FAR)
        least[0] = lowest + np.uint32(1)
        nearest[i] = np.sqrt(least.view(np.float32)[0] * factor)
        total[i] = summed * np.sqrt(factor)
    return nearest, total


@kernel
def expose(
    rows: Array,
    groups: Array,
    carriers: Array,
    weights: Array,
    bounds: Array,
    reach: Array,
    hazards: Array,
) -> tuple[Array, Array, Array]:
    """Each row's weighted sum of hazards, its distance to the nearest carrier, and that carrier.

    `hazards` is a table over equal steps from distance 0 to the reach, with one spare entry.
    """
    exposure, nearest, source = (
        np.empty(len(rows)),
        np.empty(len(rows)),
        np.empty(len(rows), np.int64),
    )
    room, steps = np.empty(len(weights), np.float32), len(hazards) - 2
    for i in range(len(rows)):
        first, last = bounds[groups[i]], bounds[groups[i] + 1]
        roots, own = room[: last - first], weights[first:last]
        factor = np.sqrt(_squares(rows[i], carriers, first, roots))
        to_steps, summed, lowest = factor * steps / reach[groups[i]], 0.0, np.uint64(2**63)
        for k in range(len(roots)):
            roots[k] = np.sqrt(roots[k])
        # A float's bits above its position make one key, whose minimum vectorises.
        bits = roots.view(np.uint32)
        for k in range(len(bits)):
            lowest = min(lowest, np.uint64(bits[k]) << np.uint64(32) | np.uint64(k))
        for k in range(len(roots)):
            place = min(roots[k] * to_steps, steps + 1 - 1e-9)
            at = np.int32(place)
            low, high = hazards[np.uint32(at)], hazards[np.uint32(at + 1)]
            summed += own[k] * (low + (place - at) * (high - low)) * (place <= steps + 1e-3)
        exposure[i], nearest[i], source[i] = summed, np.inf, -1
        if len(roots):
            closest = np.int64(lowest & np.uint64(0xFFFFFFFF))
            nearest[i], source[i] = roots[closest] * factor, first + closest
    return exposure, nearest, source
