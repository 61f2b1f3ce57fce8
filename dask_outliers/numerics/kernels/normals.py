"""Mixtures of normals that are cut off, a row at a time. See `numerics.mixture.normals`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel
from dask_outliers.numerics.plain.normals import MOST_STEPS, SETTLED, TINY


@compiled
def _chance(normals: Any, first: int, stop: int, x: float) -> tuple[float, float]:
    _, weight, center, scale, low, high, below, mass = normals
    chance = density = 0.0
    for k in range(first, stop):
        away = (x - center[k]) / scale[k]
        if away > low[k] and (away >= high[k] or mass[k] <= 0):
            chance += weight[k]
        elif away > low[k]:
            part = (0.5 * math.erfc(-away * math.sqrt(0.5)) - below[k]) / mass[k]
            chance += weight[k] * min(max(part, 0.0), 1.0)
            density += weight[k] * math.exp(-0.5 * min(away * away, 600)) / (mass[k] * scale[k])
    return chance, density / math.sqrt(2 * math.pi)


@kernel
def chance(normals: Any, starts: Array, points: Array) -> Array:
    """Of each row's normals, up to its point."""
    out = np.empty(len(points))
    for i in range(len(points)):
        out[i] = _chance(normals, starts[i], starts[i + 1], points[i])[0]
    return out


@kernel
def quantile(normals: Any, starts: Array, goals: Array, start: Array) -> Array:
    """Newton's method on the logits of the chances, which are nearly a straight line.

    For each row, `start` has the total chance, a guess, and limits. The `goals` are logits.
    """
    out = np.empty(len(goals))
    for i in range(len(goals)):
        total, x, low, high = start[0, i], start[1, i], start[2, i], start[3, i]
        least = SETTLED**2 * (high - low)
        for _ in range(MOST_STEPS):
            reached, density = _chance(normals, starts[i], starts[i + 1], x)
            share = min(max(reached / total, TINY), 1 - TINY)
            short = goals[i] - math.log(share / (1 - share))
            low, high = (x, high) if short > 0 else (low, x)
            x += short * share * (1 - share) * total / max(density, 1e-200)
            if not low <= x <= high:
                x = (low + high) / 2
            elif abs(short) < SETTLED:
                break
            if high - low <= least:
                break
        out[i] = x
    return out
