"""From values on the user's scale to the points and levels of the mixture."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array

#: Points are pulled in to this many spreads, so that their squares keep their digits.
FARTHEST = 1e4


class Scales(NamedTuple):
    """The margins of all columns, side by side.

    Attributes
    ----------
    first_level, first_score : (columns + 1,) int
    place : (columns,) int
        That of the continuous part among the points, or -1. A column that has one and has levels
        keeps its last level for all other values.
    bend, center, spread, log_width : (columns,) float
    points, room, parting : (levels,) float
        Each level's value, how far off it may be, and where the next one is nearer.
    scores : (levels + 1, most scores) float
        The last row has NaN.
    """

    first_level: Array
    first_score: Array
    place: Array
    bend: Array
    center: Array
    spread: Array
    log_width: Array
    points: Array
    room: Array
    parting: Array
    scores: Array


def bent(values: Array, bends: Array) -> Array:
    straight = bends[:, None] == np.inf
    return np.where(straight, values, np.arcsinh(values / np.where(straight, 1, bends[:, None])))


def code(values: Array, scales: Scales, want_slopes: bool) -> tuple[Array, Array, Array]:
    n = values.shape[1]
    discrete = np.flatnonzero(np.diff(scales.first_level))
    states = np.empty((n, len(discrete)), np.int64)
    scores = []
    seen = ~np.isnan(values)
    held = seen.copy()
    for state, j in zip(states.T, discrete, strict=True):
        first, stop = scales.first_level[j : j + 2]
        other = stop - (scales.place[j] >= 0)
        nearest = first + np.searchsorted(scales.parting[first : other - 1], values[j])
        near = np.abs(values[j] - scales.points[nearest]) <= scales.room[nearest]
        state[:] = np.where(near, nearest, np.where(seen[j] & (other < stop), other, -1))
        scores.append(scales.scores[state, : scales.first_score[j + 1] - scales.first_score[j]])
        held[j] &= ~near
    at = scales.place >= 0
    own = values[at]
    bend, center, spread = (x[at, None] for x in (scales.bend, scales.center, scales.spread))
    straight = bend == np.inf
    bend = np.where(straight, 1, bend)
    points = (bent(own, scales.bend[at]) - center) / spread
    points = np.where(held[at], points.clip(-FARTHEST, FARTHEST), np.nan)
    log_slope = np.empty(0)
    if want_slopes:
        widths = np.log(np.where(straight, 1, np.hypot(own, bend))) + np.log(spread)
        log_slope = -np.where(held[at], widths, seen[at] * scales.log_width[at, None]).sum(axis=0)
    return np.hstack([*scores, points.T]), states, log_slope
