"""From values on the user's scale to the points and levels of the mixture."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.class_tables import LANES
from dask_outliers.numerics.kernels.jit import bare, inlined
from dask_outliers.numerics.kernels.lanes import greater, if_above, log, sqrt, vectors
from dask_outliers.numerics.plain.margins import FARTHEST, Scales

_TILE = 256
_VAST = 1e150  # beyond that a square would overflow
_SLIGHT = 1e-4  # within that the start of the series of asinh is exact, and the log is not


@inlined
def _bend(tile: Array, n: int, bend: float, want_slopes: bool) -> None:
    """Replace the values in `tile[0]` by their asinh, and put its log slopes in `tile[1]`."""
    values = vectors(tile)[0]
    for k in range((n + LANES - 1) // LANES):
        x = values[k] / bend
        size = greater(0.0 - x, x)
        root = if_above(size, _VAST, size, sqrt(1.0 + size * size))
        bent = if_above(size, _SLIGHT, log(size + root), size - size * size * size * (1 / 6))
        values[k] = if_above(0.0, x, 0.0 - bent, bent)
        if want_slopes:
            vectors(tile)[1][k] = 0.0 - log(root * bend)


@bare
def _bent(values: Array, bends: Array, tile: Array, flat: Array, out: Array) -> None:
    for j in range(len(values)):
        for lo in range(0, values.shape[1], _TILE):
            own = values[j, lo : lo + _TILE]
            for t in range(len(own)):
                flat[0, t] = own[t]
            if bends[j] < np.inf:
                _bend(tile, len(own), bends[j], False)
            for t in range(len(own)):
                out[j, np.uint64(lo + t)] = flat[0, t] if abs(own[t]) < np.inf else own[t]


def _tile() -> tuple[Array, Array]:
    """Two views of one scratch array: in lanes, and flat."""
    flat = np.zeros((2, _TILE))
    return flat.reshape(2, -1, LANES), flat


def bent(values: Array, bends: Array) -> Array:
    """asinh(values / bend) for each row of values. An infinite bend leaves them as they are."""
    out = np.empty(values.shape)
    _bent(frozen(np.asarray(values, float)), frozen(bends), *_tile(), out)
    return out


@inlined
def _level(value: float, scales: Scales, lo: int, hi: int) -> int:
    """A value's level among all, where those of its column's points run from `lo` to `hi`."""
    nearest = lo
    span = hi - lo
    while span > 1:
        half = span // 2
        nearest += half * (value > scales.parting[nearest + half - 1])
        span -= half
    return nearest if abs(value - scales.points[nearest]) <= scales.room[nearest] else hi


@bare
def _code(values: Array, scales: Scales, tile: Array, flat: Array, found: Any) -> None:
    points, states, log_slope = found
    want_slopes = len(log_slope) > 0
    for lo in range(0, values.shape[1], _TILE):
        n = min(_TILE, values.shape[1] - lo)
        discrete = 0
        for j in range(len(values)):
            own = values[j, lo : lo + n]
            first, stop = scales.first_level[j], scales.first_level[j + 1]
            place = scales.place[j]
            other = stop - (place >= 0)
            for t in range(n if stop > first else 0):
                level = _level(own[t], scales, first, other)
                level = level if own[t] == own[t] and level < stop else -1
                states[lo + t, discrete] = level
                for a in range(scales.first_score[j + 1] - scales.first_score[j]):
                    points[lo + t, scales.first_score[j] + a] = scales.scores[level, a]
            if place >= 0:
                for t in range(n):
                    flat[0, t] = own[t]
                    flat[1, t] = 0.0
                if scales.bend[j] < np.inf:
                    _bend(tile, n, scales.bend[j], want_slopes)
                stretch = 1 / scales.spread[j]
                log_stretch = np.log(stretch)
                for t in range(n):
                    seen = own[t] == own[t]
                    held = seen & (stop == first or states[lo + t, discrete] == other)
                    point = min(max((flat[0, t] - scales.center[j]) * stretch, -FARTHEST), FARTHEST)
                    points[lo + t, place] = point if held else np.nan
                    if want_slopes and seen:
                        log_slope[lo + t] += (
                            flat[1, t] + log_stretch if held else -scales.log_width[j]
                        )
            discrete += stop > first


def code(values: Array, scales: Scales, want_slopes: bool) -> tuple[Array, Array, Array]:
    """Of (columns, n) values: the points, the states, and if wanted each row's log Jacobian."""
    n = values.shape[1]
    n_discrete = np.count_nonzero(np.diff(scales.first_level))
    found = (
        np.empty((n, scales.first_score[-1] + (scales.place >= 0).sum())),
        np.empty((n, n_discrete), np.int64),
        np.zeros(n * want_slopes),
    )
    _code(frozen(values), scales, *_tile(), found)
    return found
