"""Mixtures of normals that are cut off, for all rows at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, ratio

#: In logits: after a step of Newton's so short, the error is about its square.
SETTLED = 1e-6
#: Enough even if every one of them only halves the range.
MOST_STEPS = 60
TINY = 1e-13


def _chance(normals: Any, points: Array) -> tuple[Array, Array]:
    row, weight, center, scale, low, high, below, mass = normals
    away = (points[row] - center) / scale
    inside = (away > low) & (away < high) & (mass > 0)
    part = np.where(inside, ratio(special.ndtr(away) - below, mass).clip(0, 1), away > low)
    height = inside * ratio(np.exp(-0.5 * np.minimum(away**2, 600)), mass * scale)
    reached, density = (np.bincount(row, weight * own, len(points)) for own in (part, height))
    return reached, density / math.sqrt(2 * math.pi)


def chance(normals: Any, starts: Array, points: Array) -> Array:
    return _chance(normals, points)[0]


def quantile(normals: Any, starts: Array, goals: Array, start: Array) -> Array:
    total, x, low, high = start
    least = SETTLED**2 * (high - low)
    going = np.ones(len(goals), bool)
    for _ in range(MOST_STEPS):
        reached, density = _chance(normals, x)
        share = np.clip(reached / total, TINY, 1 - TINY)
        short = goals - special.logit(share)
        low, high = np.where(short > 0, x, low), np.where(short > 0, high, x)
        new = x + short * share * (1 - share) * total / np.maximum(density, 1e-200)
        inside = (new >= low) & (new <= high)
        x = np.where(going, np.where(inside, new, (low + high) / 2), x)
        going &= ~(inside & (np.abs(short) < SETTLED)) & (high - low > least)
        if not going.any():
            break
    return x
