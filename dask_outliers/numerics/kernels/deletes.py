"""The search for the cells whose deletion makes a row ordinary.

With Q the precision of a row's remaining cells and y = Q x, deleting the cells D lowers the
squared distance by y_D' Q_DD^-1 y_D.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel


@compiled
def _eliminate(q: Array, y: Array, j: int) -> None:
    """Update the precision and y for the loss of cell `j`."""
    for a in range(len(y)):
        if a != j and q[j, j] > 0:
            factor = q[a, j] / q[j, j]
            y[a] -= factor * y[j]
            for b in range(len(y)):
                q[a, b] -= factor * q[j, b]
    for a in range(len(y)):
        q[a, j] = q[j, a] = 0.0
    y[j] = 0.0


@compiled
def _best_cell(q: Array, y: Array, allowed: Array) -> tuple[int, float]:
    best, most = -1, -1.0
    for j in range(len(y)):
        gain = y[j] ** 2 / q[j, j] if q[j, j] > 0 else 0.0
        if allowed[j] and (best < 0 or gain > most * (1 + 1e-10)):
            best, most = j, gain
    return best, most


@compiled
def _gain(q: Array, y: Array, cells: Array, pick: Array, size: int, lower: Array) -> float:
    """What deleting a subset gains. The last row of `lower` holds the whitened y."""
    gain = 0.0
    for a in range(size):
        whitened = y[cells[pick[a]]]
        for b in range(a + 1):
            rest = q[cells[pick[a]], cells[pick[b]]]
            for c in range(b):
                rest -= lower[a, c] * lower[b, c]
            if b < a:
                lower[a, b] = rest / lower[b, b]
                whitened -= lower[a, b] * lower[-1, b]
            else:
                lower[a, a] = np.sqrt(rest) if rest > 0 else np.inf
        lower[-1, a] = whitened / lower[a, a]
        gain += lower[-1, a] ** 2
    return gain


@compiled
def _best_subset(
    q: Array, y: Array, cells: Array, size: int, lower: Array, pick: Array, chosen: Array
) -> float:
    """Try every subset of `cells` of that size; mark the best in `chosen` and return its gain."""
    for a in range(size):
        pick[a] = a
    most = -np.inf
    while True:
        gain = _gain(q, y, cells, pick, size, lower)
        if not gain <= most * (1 + 1e-10):
            most = gain
            for j in range(len(chosen)):
                chosen[j] = False
            for a in range(size):
                chosen[cells[pick[a]]] = True
        a = size - 1
        while a >= 0 and pick[a] == len(cells) - size + a:
            a -= 1
        if a < 0:
            return most
        pick[a] += 1
        for b in range(a + 1, size):
            pick[b] = pick[b - 1] + 1


@kernel
def search(
    centred: Array,
    groups: Array,
    distance2: Array,
    precision: Array,
    n_covariates: int,
    ordinary: Array,
    max_subsets: int,
    close: float,
) -> tuple[Array, Array]:
    """Rank each row's suspect cells from 1, and name a rival that does about as well as the first.

    A row with q cells left is ordinary once its squared distance is at most `ordinary[q]`.
    """
    d, n_rows = centred.shape
    rank, rival = np.zeros((d, n_rows), np.int64), np.full(n_rows, -1, np.int64)
    q, y, lower = np.empty((d, d)), np.empty(d), np.empty((d + 1, d))
    free, chosen = np.empty(d, np.bool_), np.empty(d, np.bool_)
    cells, pick = np.empty(d, np.int64), np.empty(d, np.int64)
    for i in range(n_rows):
        left = 0
        for a in range(d):
            y[a], chosen[a] = 0.0, False
            free[a] = a >= n_covariates and not np.isnan(centred[a, i])
            left += free[a]
            for b in range(d):
                q[a, b] = precision[groups[i], a, b]
                y[a] += 0.0 if np.isnan(centred[b, i]) else q[a, b] * centred[b, i]
        if left == 0:
            continue
        for a in range(d):
            if np.isnan(centred[a, i]):
                _eliminate(q, y, a)

        first, gain = _best_cell(q, y, free)
        free[first] = False
        second, second_gain = _best_cell(q, y, free)
        _eliminate(q, y, first)
        rank[first, i], remaining, left = 1, distance2[i] - gain, left - 1

        n_cells = 0
        for a in range(d):
            if free[a]:
                cells[n_cells] = a
                n_cells += 1
        size, subsets, after = 0, 1.0, remaining
        while after > ordinary[left - size]:
            subsets *= (left - size) / (size + 1)
            if subsets > max_subsets:
                break
            size += 1
            after = remaining - _best_subset(q, y, cells[:n_cells], size, lower, pick, chosen)

        deleted = 1
        while deleted <= size or remaining > ordinary[left]:
            j, lowered = _best_cell(q, y, chosen if deleted <= size else free)
            _eliminate(q, y, j)
            free[j] = chosen[j] = False
            deleted, remaining, left = deleted + 1, remaining - lowered, left - 1
            rank[j, i] = deleted
        if second >= 0 and gain - second_gain < close and rank[second, i] == 0:
            rival[i] = second
    return rank, rival
