"""Each recipient's donor, by a scan of its pool, so that no matrix of distances is ever held."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled

_TILE = 512  # donors whose running sums stay in the fastest cache
_FARTHEST = 1e15  # sums of its squares fit a float32
_DEPENDENT = 1e-12


@compiled
def _root(scatter: Array, cells: Array) -> Array:
    """The Cholesky root on some cells, its diagonal inverted; 0 for a dependent cell."""
    root = np.zeros((len(cells), len(cells)))
    for a in range(len(cells)):
        for b in range(a + 1):
            rest = scatter[cells[a], cells[b]]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            if b < a:
                root[a, b] = rest * root[b, b]
            elif rest > _DEPENDENT * scatter[cells[a], cells[a]]:
                root[a, a] = 1 / np.sqrt(rest)
    return root


@compiled
def _whitened(values: Array, rows: Array, cells: Array, center: Array, root: Array) -> Array:
    """Some rows of `values` (d, n) on axes along which the distance is Euclidean."""
    exact, out = np.empty((len(cells), len(rows))), np.empty((len(cells), len(rows)), np.float32)
    for a in range(len(cells)):
        own, column, middle, scale = exact[a], values[cells[a]], center[cells[a]], root[a, a]
        for k in range(len(rows)):
            own[k] = column[rows[k]] - middle
        for b in range(a):
            earlier, slope = exact[b], root[a, b]
            for k in range(len(rows)):
                own[k] -= slope * earlier[k]
        for k in range(len(rows)):
            own[k] *= scale
            out[a, k] = min(max(own[k], -_FARTHEST), _FARTHEST)
    return out


@compiled
def _squares(row: Array, points: Array, first: int, barred: Array, out: Array) -> None:
    """Fill `out` with the squared distances to the points from `first` on, plus `barred`."""
    last, q = first + len(out), len(row)
    for k in range(len(out)):
        out[k] = barred[k]
    for j in range(0, q - 2, 3):
        x, y, z = points[j, first:last], points[j + 1, first:last], points[j + 2, first:last]
        a, b, c = row[j], row[j + 1], row[j + 2]
        for k in range(len(out)):
            u, v, w = x[k] - a, y[k] - b, z[k] - c
            out[k] += u * u + v * v + w * w
    for j in range(q - q % 3, q):
        x, a = points[j, first:last], row[j]
        for k in range(len(out)):
            u = x[k] - a
            out[k] += u * u


@compiled
def _pick(
    row: Array, points: Array, weights: Array, barred: Array, reach: float, draw: float, room: Array
) -> int:
    """A point within `reach`, drawn by its hazard; or else a nearest one, drawn by its weight."""
    best, nearest, tied, caught, exposure = np.float32(3e38), -1, 0.0, -1, 0.0
    reach2, state = np.float32(reach * reach), np.uint64(draw * 2.0**63)
    for first in range(0, len(barred), _TILE):
        squares = room[: min(_TILE, len(barred) - first)]
        _squares(row, points, first, barred[first:], squares)
        bar, close = max(best, reach2), np.int32(0)
        for k in range(len(squares)):
            close = np.int32(close | np.int32(squares[k] <= bar))
        for k in range(len(squares) if close else 0):
            if squares[k] > bar:
                continue
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            uniform, weight = np.int64(state >> np.uint64(11)) * 2.0**-53, weights[first + k]
            if squares[k] < reach2:
                hazard = -weight * np.log(max(np.sqrt(squares[k]) / reach, 1e-15))
                exposure += hazard
                if uniform * exposure < hazard:
                    caught = first + k
            if squares[k] <= best:
                tied = weight + (tied if squares[k] == best else 0.0)
                best, bar = squares[k], max(squares[k], reach2)
                if uniform * tied <= weight:
                    nearest = first + k
    return caught if caught >= 0 else nearest


@compiled
def match(
    values: Array,
    needs: Array,
    draws: Array,
    order: Array,
    starts: Array,
    spans: Array,
    groups: Array,
    center: Array,
    scatter: Array,
    reach: Array,
    donors: Array,
    has: Array,
    gives: Array,
    weights: Array,
    record: Array,
    uses_left: Array,
    shared: int,
) -> Array:
    """Each recipient's donor, or -1. Counts `uses_left` down.

    Recipients `order[starts[r]:starts[r + 1]]` are alike in their holes, needs and metric, and
    look among the donors `spans[r]`. A donor `gives` all that is needed, and `has` at least
    `shared` of the recipient's variables, or all of them.
    """
    chosen, room = np.full(len(draws), -1), np.empty(_TILE, np.float32)
    d, p = len(values), len(needs)
    for run in range(len(starts) - 1):
        rows = order[starts[run] : starts[run + 1]]
        one, first, last = rows[0], spans[run, 0], spans[run, 1]
        cells, q = np.empty(d, np.int64), 0
        for j in range(d):
            cells[q] = j
            q += values[j, one] == values[j, one]
        cells, count, seen = cells[:q], np.zeros(last - first, np.int32), 0
        for j in range(p):
            if needs[j, one]:
                mask = gives[j, first:last]
                for k in range(len(count)):
                    count[k] -= 0 if mask[k] else p + 1
            elif values[d - p + j, one] == values[d - p + j, one]:
                mask, seen = has[j, first:last], seen + 1
                for k in range(len(count)):
                    count[k] += mask[k]
        eligible, m = np.empty(len(count), np.int64), 0
        for k in range(len(count)):
            eligible[m] = first + k
            m += count[k] >= min(shared, seen) and uses_left[record[first + k]] > 0
        eligible, group = eligible[:m], groups[one]
        root, barred, mass = _root(scatter[group], cells), np.zeros(m, np.float32), np.empty(m)
        for k in range(m):
            mass[k] = weights[eligible[k]]
        points = _whitened(donors, eligible, cells, center[group], root)
        own, row = _whitened(values, rows, cells, center[group], root), np.empty(q, np.float32)
        for i in range(len(rows)):
            for j in range(q):
                row[j] = own[j, i]
            k = _pick(row, points, mass, barred, reach[run] * np.sqrt(q / d), draws[rows[i]], room)
            if k >= 0:
                chosen[rows[i]] = eligible[k]
                uses_left[record[eligible[k]]] -= 1
                if uses_left[record[eligible[k]]] == 0:
                    barred[k] = np.inf
    return chosen
