"""Mixtures of normals that are cut off, one for each row: their chances and quantiles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, ratio

_SETTLED = 1e-6  # normal scores: after a step of Newton's so short, the error is about its square
_MOST_STEPS = 60  # enough even if every one of them only halves the range


class Normals(NamedTuple):
    """As in `Forecast`, with each whole normal's chance `below` its cut and its `mass` within."""

    row: Array
    weight: Array
    center: Array
    scale: Array
    low: Array
    high: Array
    below: Array
    mass: Array

    def among(self, rows: Array) -> Normals:
        """Those of the marked rows, which are numbered anew."""
        if rows.all():
            return self
        at = np.flatnonzero(rows[self.row])
        return Normals(rows.cumsum()[self.row[at]] - 1, *(field[at] for field in self[1:]))

    def chance(self, points: Array) -> tuple[Array, Array]:
        """Of each row's normals, up to its point; and their density there."""
        away = (points[self.row] - self.center) / self.scale
        part = np.clip(ratio(special.ndtr(away) - self.below, self.mass), 0, 1)
        part = np.where(self.mass > 0, part, away > self.low)
        height = ratio(_bell(away) * (part > 0) * (part < 1), self.mass * self.scale)
        chance, density = (
            np.bincount(self.row, self.weight * x, len(points)) for x in (part, height)
        )
        return chance, density

    def quantile(self, chance: Array) -> Array:
        """Newton's method on the normal scores of the chances, which are nearly a straight line."""
        n = len(chance)
        total = np.maximum(np.bincount(self.row, self.weight, n), 1e-300)
        starts = np.searchsorted(self.row, np.arange(n))
        low, high = (
            self.center + self.scale * x.clip(-8, 8).clip(self.low, self.high)
            for x in (self.low, self.high)
        )
        low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        goal = special.ndtri(np.clip(chance / total, 1e-12, 1 - 1e-12))
        middle = np.bincount(self.row, self.weight * self.center, n) / total
        squares = self.scale**2 + (self.center - middle[self.row]) ** 2
        spread = np.sqrt(np.bincount(self.row, self.weight * squares, n) / total)
        found = np.clip(middle + goal * spread, low, high)
        rows = np.arange(n)
        normals = self
        for _ in range(_MOST_STEPS):
            x = found[rows]
            reached, density = normals.chance(x)
            score = special.ndtri(np.clip(reached / total[rows], 1e-13, 1 - 1e-13))
            low, high = np.where(score < goal, x, low), np.where(score < goal, high, x)
            step = (goal - score) * _bell(score) * total[rows] / np.maximum(density, 1e-200)
            inside = (x + step >= low) & (x + step <= high)
            found[rows] = np.where(inside, x + step, (low + high) / 2)
            settled = inside & (np.abs(goal - score) < _SETTLED)
            going = ~settled & (high - low > _SETTLED**2 * spread[rows])
            if not going.any():
                break
            normals = normals.among(going)
            rows, low, high, goal = (each[going] for each in (rows, low, high, goal))
        return found


def _bell(away: Array) -> Array:
    return np.exp(-0.5 * np.minimum(away**2, 600)) / math.sqrt(2 * math.pi)
