"""The robustified total, with its median and MAD taken anew without each row.

It is the sum of the weights times the mean under weights w u. With z the value or its logarithm,
u = min(1, c MAD / |z - median|). A value that has no logarithm has z = -inf and u = 1.

Rows may be lumped together wherever neither the median, the MAD nor the end of u = 1 can fall.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.quantiles import MAD_LEVELS, scaled_mad

#: Values within this many MADs of the median keep their whole weight.
TUNING = 3.0
#: A lump where u < 1 is at most this share of its distance wide. Its u is then good to 5e-9.
NARROW = 2.0**-12
_MARGIN = 1e-9  # of the weight: more than the rounding of its sums


def scaled(values: Array, *, log: bool) -> Array:
    return np.log(values, where=values > 0, out=np.full(len(values), -np.inf)) if log else values


class Lumps(NamedTuple):
    """Of one group, in rising order: their ends in z, and sums over their rows of 1, w, wy, wz."""

    least: Array
    greatest: Array
    size: Array
    weight: Array
    total: Array
    moment: Array

    @classmethod
    def of_rows(cls, values: Array, weights: Array, *, log: bool) -> Lumps:
        z = scaled(values, log=log)
        return cls(z, z, np.ones(len(z)), weights, weights * values, weights * z)

    def take(self, which: Array | slice) -> Lumps:
        return Lumps(*(field[which] for field in self))

    def joined(self, starts: Array) -> Lumps:
        """With the lumps from each start to the next made one."""
        functions = (np.minimum, np.maximum, *[np.add] * 4)
        pairs = zip(functions, self, strict=True)
        return Lumps(*(function.reduceat(field, starts) for function, field in pairs))

    @property
    def z(self) -> Array:
        return np.clip(self.moment / self.weight, self.least, self.greatest)

    @property
    def n_outside(self) -> int:
        return int(np.searchsorted(self.least, -np.inf, side="right"))


def _bounds(lows: Array, highs: Array, weights: Array, heaviest: float, level: float) -> Array:
    """Limits for a quantile of values within their limits, with any one row added or left out."""
    slack = heaviest + _MARGIN * weights.sum()
    ends = []
    for values, sign in ((lows, -1), (highs, 1)):
        order = np.argsort(values, kind="stable")
        place = np.searchsorted(weights[order].cumsum(), level * weights.sum() + sign * slack)
        ends.append(values[order[min(place, len(order) - 1)]])
    return np.array(ends)


def _one_at(level: float, asked: float) -> Array:
    """Quantiles that are 0 below some level, and so show the factor that the MAD has there."""
    return np.array(asked == level, float)


def needs(lumps: Lumps, heaviest: float) -> tuple[Array, Array]:
    """Which lumps must be split; and a class for each, which neighbours share if they may join."""
    k = lumps.n_outside
    if k == len(lumps.size):
        return np.zeros(k, bool), np.zeros(k)
    least, greatest, _, weight, *_ = lumps.take(slice(k, None))
    low, high = _bounds(least, greatest, weight, heaviest, 0.5)
    nearest = np.maximum(np.maximum(least - high, low - greatest), 0)
    farthest = np.maximum(greatest - low, high - least)
    critical = nearest == 0
    zone = np.zeros(len(least))
    reaches = []
    for level in (0.5, *MAD_LEVELS):
        ends = _bounds(nearest, farthest, weight, heaviest, level)
        reach = ends * TUNING * scaled_mad(partial(_one_at, level))
        for start, stop in (ends, reach):
            critical |= (farthest >= start) & (nearest <= stop)
            zone += nearest > stop
        reaches.append(reach[0] if ends[0] else TUNING * nearest[nearest > 0].min(initial=np.inf))
        if ends[0] > 0:
            break
    far = farthest >= min(reaches)
    coarse = far & (greatest - least > NARROW * nearest)
    ring = np.floor(np.log(np.maximum(nearest, 1e-300)) / (NARROW / 2)) * far
    alone = critical | (far & (greatest - least > NARROW / 2 * nearest))
    classes = np.where(alone, np.nan, ring + 1j * zone)
    split = (critical | coarse) & (least < greatest)
    return np.append(np.zeros(k, bool), split), np.append(np.full(k, np.inf), classes)


def _quantile_without(
    values: Array, reached: Array, at: Array, gone: Array, alone: Array, level: float
) -> Array:
    """Quantiles of sorted values with cumulative weights `reached`.

    Each is without the weight `gone` of the value `at`, which may be all that it has: it is
    `alone`. A position past the end leaves out nothing.
    """
    last = len(values) - 1 - ((at == len(values) - 1) & alone)
    ends = []
    for margin in (-kernels.selection.LANDING, kernels.selection.LANDING):
        needed = (level + margin) * (reached[-1] - gone)
        before, after = np.searchsorted(reached, needed), np.searchsorted(reached, needed + gone)
        place = np.where(before < at, before, after.clip(at + alone))
        ends.append(values[np.minimum(place, last)])
    return (ends[0] + ends[1]) / 2


def _sums_without(lumps: Lumps, at: Array, gone: Lumps) -> Array:
    """Sums of u w and u w y, without each of the rows `gone`, which lie in the lumps `at`."""
    z = lumps.z
    n = len(z)
    terms = np.array([lumps.weight, lumps.total])
    own = np.array([gone.weight, gone.total]) * (at < n)
    alone = np.append(lumps.size == 1, False)[at]
    medians = _quantile_without(z, np.cumsum(terms[0]), at, own[0], alone, 0.5)
    sums = np.empty_like(own)
    # They are few: leaving out a row moves the median only by that row's weight.
    order = np.argsort(medians, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(medians[order])) + 1):
        distance = np.abs(z - medians[rows[0]])
        order = np.argsort(distance, kind="stable")
        rank = np.full(n + 1, n)
        rank[order] = np.arange(n)
        distance, ranked, place = distance[order], terms[:, order], rank[at[rows]]
        without = (place, own[0, rows], alone[rows])
        reach = TUNING * scaled_mad(
            partial(_quantile_without, distance, np.cumsum(ranked[0]), *without)
        )
        divisor = np.where(distance > 0, distance, np.inf)
        near = np.pad(np.cumsum(ranked, axis=1), ((0, 0), (1, 0)))
        far = np.pad(np.cumsum((ranked / divisor)[:, ::-1], axis=1), ((0, 0), (1, 0)))
        inside = np.searchsorted(distance, reach, side="right")
        away = np.abs(gone.least[rows] - medians[rows[0]])
        u = np.where(place < inside, 1.0, reach / np.where(away > 0, away, np.inf))
        sums[:, rows] = near[:, inside] + reach * far[:, n - inside] - u * own[:, rows]
    return sums


def _means_without(lumps: Lumps, at: Array, gone: Lumps) -> Array:
    k = lumps.n_outside
    outside = np.array([lumps.weight[:k].sum(), lumps.total[:k].sum()])
    sums = outside[:, None] - np.array([gone.weight, gone.total]) * (at < k)
    if n := len(lumps.size) - k:
        place = np.where(at < k, n, at - k)
        rest = _sums_without(lumps.take(slice(k, None)), place, gone)
        sums += np.where((lumps.size[k:].sum() == 1) & (place == 0), 0, rest)
    return sums[1] / np.where(sums[0] > 0, sums[0], np.nan)


def mean(lumps: Lumps) -> float:
    nobody = Lumps(*np.zeros((len(lumps), 1)))
    return float(_means_without(lumps, np.array([len(lumps.size)]), nobody)[0])


def impacts(lumps: Lumps, at: Array, rows: Lumps) -> Array:
    """The impact of each of some rows, which lie in the lumps `at`."""
    scale = lumps.size.sum() * lumps.weight.sum()
    return scale * (mean(lumps) - _means_without(lumps, at, rows))


def curve(lumps: Lumps, grid: Array, *, log: bool) -> Array:
    """The impact of one more row, of the mean weight, at each point of the grid."""
    n = lumps.size.sum()
    weight = lumps.weight.sum() / n
    added = Lumps.of_rows(grid, np.full(len(grid), weight), log=log)
    means = []
    for k, place in enumerate(np.searchsorted(lumps.z, added.least)):
        pairs = zip(lumps, added, strict=True)
        means.append(mean(Lumps(*(np.insert(old, place, new[k]) for old, new in pairs))))
    return (n + 1) ** 2 * weight * (np.array(means) - mean(lumps))
