"""Mixtures of normals that are cut off, one for each row: their chances and quantiles."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, frozen

_REACH = 8.0  # scales, beyond which a normal has no chance to speak of


class Normals:
    """For `n` rows, with the arrays of a `Forecast`."""

    def __init__(self, n: int, *arrays: Array) -> None:
        row, *_, low, high = arrays
        below = special.ndtr(low)
        self._normals = tuple(map(frozen, (*arrays, below, special.ndtr(high) - below)))
        self._starts = np.append(0, np.bincount(row, minlength=n).cumsum())

    def chance(self, points: Array) -> Array:
        """Of each row's normals, up to its point."""
        return twins.normals.chance(self._normals, self._starts, points)

    @cached_property
    def _outline(self) -> tuple[Array, ...]:
        """Each row's total chance, mean and spread; and points below and above all its chance."""
        row, weight, center, scale, low, high, *_ = self._normals
        starts = self._starts[:-1]
        total = np.maximum(np.add.reduceat(weight, starts), 1e-300)
        mean = np.add.reduceat(weight * center, starts) / total
        variance = np.add.reduceat(weight * (scale**2 + (center - mean[row]) ** 2), starts) / total
        least = np.minimum.reduceat(center + scale * np.clip(-_REACH, low, high), starts)
        most = np.maximum.reduceat(center + scale * np.clip(_REACH, low, high), starts)
        return total, mean, np.sqrt(variance), least, most

    def quantile(self, chance: Array) -> Array:
        """The points up to which the rows have so much chance."""
        total, mean, spread, least, most = self._outline
        share = np.clip(chance / total, 1e-12, 1 - 1e-12)
        guess = np.clip(mean + special.ndtri(share) * spread, least, most)
        start = np.array([total, guess, least, most])
        return twins.normals.quantile(self._normals, self._starts, special.logit(share), start)
