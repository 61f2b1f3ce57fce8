"""What the rest of each row says of one of its cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.distributions import log_normal_mass, truncated_mean, truncated_quantile
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.margins import Coded, Coding, Margin
from dask_outliers.numerics.mixture.normals import Normals

_LIGHT = 1e-4  # a class of less weight is left out of a forecast
_TEMPER = 0.85  # a discriminant from one class's rows is somewhat too sure, unless it is drawn
_BEYOND = 1.0  # scales that a normal keeps on either side, however far outside the data it lies


def level_chances(coding: Coding, classes: Classes, rows: Coded, j: int) -> Array:
    """(n, levels): the chance of each level of column `j`, which the rows lack.

    Within a class it is the level's own chance, times the ratio of two normal densities of its
    scores: given the rest of the row, and alone. That is a linear discriminant.
    """
    scores = coding.margins[j].scores
    n_levels, width = scores.shape
    own = slice(coding.first_score[j], coding.first_score[j + 1])
    residuals = scores - classes.center[:, None, own]
    alone = (residuals @ np.linalg.inv(classes.scatter[:, own, own]) * residuals).sum(axis=2)
    log_prior = np.log(classes.chances[coding.first_level[j] : coding.first_level[j + 1]].T)
    chances = np.empty((len(rows.groups), n_levels))
    for some in classes.chunks(len(chances), max(n_levels // 4, 1)):
        part = rows.take(some)
        found = classes.condition(part, np.full(len(part.groups), own.start), width)
        row, place = np.nonzero(found.weights > _LIGHT)
        k = found.classes[row, place]
        given = np.zeros((len(row), n_levels))
        for b in range(width):
            term = found.offsets[b, row, place, None]
            for a in range(b, width):
                term = term + found.roots[a, b, row, place, None] * residuals[k, :, a]
            given += term**2
        damping = 1 if classes.drawn else _TEMPER / np.maximum(found.widening[row, place, None], 1)
        within = special.softmax(log_prior[k] + damping * (alone[k] - given) / 2, axis=1)
        starts = np.flatnonzero(np.diff(row, prepend=-1))
        chances[some] = np.add.reduceat(within * found.weights[row, place, None], starts)
    return chances / chances.sum(axis=1, keepdims=True)


def rough_values(
    coding: Coding, classes: Classes, rows: Coded, columns: Array, reaches: Sequence[float]
) -> Array:
    """(reaches, n): for a column that each row lacks, values so many spreads from its middle.

    A column with no continuous part gets the middle and the spread that it has in the file.
    """
    center, spread = np.zeros((2, len(columns)))
    continuous = np.flatnonzero(coding.place[columns] >= 0)
    for some in classes.chunks(len(continuous)):
        at = continuous[some]
        laws = classes.predict(rows.take(at), coding.place[columns[at]])
        center[at], spread[at] = laws.moments()
    found = center + np.multiply.outer(reaches, spread)
    for j in np.unique(columns):
        margin = coding.margins[j]
        if margin.open:
            found[:, columns == j] = margin.value(found[:, columns == j])
        else:
            middle = margin.shares @ margin.points
            width = np.sqrt(margin.shares @ (margin.points - middle) ** 2)
            found[:, columns == j] = middle + width * np.array(reaches)[:, None]
    return found


def _mean_value(margin: Margin, center: Array, scale: Array, low: Array, high: Array) -> Array:
    """On the user's scale, of a normal point that is cut off so many scales from its centre."""
    if margin.bend == math.inf:
        return margin.value(center + scale * truncated_mean(low, high))
    bent = center * margin.spread + margin.center
    tilt = scale * margin.spread
    base = tilt**2 / 2 - log_normal_mass(low, high)
    up = base + bent + log_normal_mass(low - tilt, high - tilt)
    down = base - bent + log_normal_mass(low + tilt, high + tilt)
    return margin.bend * (np.exp(np.minimum(up, 200)) - np.exp(np.minimum(down, 200))) / 2


@dataclass(frozen=True, eq=False)
class Forecast:
    """A cell's law in some rows: chances for the column's points, and normals for the rest.

    Attributes
    ----------
    chances : (n, points) float
    row, weight, center, scale, low, high : (normals,)
        Sorted by row. Each is cut off at `low` and `high`, in scales from its centre.
    """

    margin: Margin
    chances: Array
    row: Array
    weight: Array
    center: Array
    scale: Array
    low: Array
    high: Array

    def _sum(self, per_normal: Array) -> Array:
        return np.bincount(self.row, self.weight * per_normal, len(self.chances))

    def mean(self) -> Array:
        normals = (self.center, self.scale, self.low, self.high)
        return self.chances @ self.margin.points + self._sum(_mean_value(self.margin, *normals))

    def middle(self) -> Array:
        """Near the median of the continuous part, if there is one, and far quicker to compute."""
        if not self.margin.open:
            return self.quantiles([0.5])[0]
        centers = self.center + self.scale * np.clip(0, self.low, self.high)
        return self.margin.value(ratio(self._sum(centers), self._sum(np.ones(len(centers)))))

    def end(self, scales: float) -> Array:
        """The value so many scales beyond the last normal, or before the first if negative."""
        side = np.sign(scales)
        ends = np.full(len(self.chances), -np.inf if self.margin.open else np.inf)
        np.maximum.at(ends, self.row, side * (self.center + scales * self.scale))
        return self.margin.value(side * ends)

    def mode(self) -> Array:
        return self.margin.points[np.round(self.chances, 9).argmax(axis=1)]

    def draw(self, choice: Array, level: Array) -> Array:
        """From two uniform numbers for each row: one picks a point or a normal, one a quantile."""
        n_points = self.chances.shape[1]
        reached = self.chances.cumsum(axis=1)
        point = (reached < choice[:, None]).sum(axis=1)
        if not self.margin.open:
            return self.margin.points[np.minimum(point, n_points - 1)]
        counts = np.bincount(self.row, minlength=len(choice))
        starts = counts.cumsum() - counts
        table = np.zeros((len(choice), counts.max(initial=0)))
        table[self.row, np.arange(len(self.row)) - starts[self.row]] = self.weight
        left = choice - self.chances.sum(axis=1)
        k = starts + np.minimum((table.cumsum(axis=1) < left[:, None]).sum(axis=1), counts - 1)
        away = truncated_quantile(level, self.low[k], self.high[k])
        values = self.margin.rounded(self.margin.value(self.center[k] + self.scale[k] * away))
        return np.where(point < n_points, np.append(self.margin.points, 0)[point], values)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """(levels, n)."""
        margin = self.margin
        n, n_points = self.chances.shape
        reached = self.chances.cumsum(axis=1)
        if not margin.open:
            point = (reached < np.array(levels)[:, None, None]).sum(axis=2)
            return margin.points[np.minimum(point, n_points - 1)]
        normals = Normals(n, self.row, self.weight, self.center, self.scale, self.low, self.high)
        own = margin.point(margin.points)
        found = np.empty((len(levels), n))
        for values, level in zip(found, levels, strict=True):
            # By halving: the first point up to which there is that much chance, and what is left.
            first, stop = np.zeros(n, int), np.full(n, n_points)
            left = np.full(n, level)
            on_point = np.zeros(n, bool)
            while (going := first < stop).any():
                k = np.minimum((first + stop) // 2, n_points - 1)
                rest = level - reached[np.arange(n), k]
                over = normals.chance(own[k]) - rest
                past, short = going & (over >= 0), going & (over < 0)
                stop[past] = k[past]
                on_point[past] = (over < self.chances[np.arange(n), k])[past]
                first[short] = k[short] + 1
                left[short] = rest[short]
            points = normals.quantile(np.where(on_point, 0.5, left))
            values[:] = margin.rounded(margin.value(points))
            values[on_point] = margin.points[first[on_point]]
        return found


def forecast(
    coding: Coding,
    classes: Classes,
    values: Array,
    groups: Array,
    j: int,
    low: float,
    high: float,
    *,
    levels: bool = True,
) -> Forecast:
    """The law of column `j` in rows that lack it, between two limits.

    Without `levels`, an open column is taken to have none of its points.
    """
    margin = coding.margins[j]
    rows = coding.code(values, groups)
    n_points = len(margin.points)
    chances = np.tile(np.eye(n_points + 1)[-1], (len(groups), 1))
    if n_points and (levels or not margin.open):
        chances = level_chances(coding, classes, rows, j) + 1e-12
        chances[:, :n_points] *= (margin.points >= low) & (margin.points <= high)
    if not margin.open:
        chances[chances.sum(axis=1) == 0] = 1
        nothing = np.empty(0)
        chances /= chances.sum(axis=1, keepdims=True)
        return Forecast(margin, chances, np.empty(0, int), *[nothing] * 5)
    if n_points:
        rows.points[:, coding.first_score[j] : coding.first_score[j + 1]] = margin.scores[-1]
        rows.states[:, coding.discrete.index(j)] = coding.first_level[j + 1] - 1
        chances /= chances.sum(axis=1, keepdims=True)
    laws = classes.predict(rows, np.full(len(groups), coding.place[j]))
    heavy = np.flatnonzero(laws.weight > _LIGHT)
    row = heavy // np.prod(laws.weight.shape[1:])
    weight, center, scale = (array.take(heavy) for array in laws)
    # A normal ends where the data did, unless the rest of the row points beyond that.
    least = np.minimum((margin.reach[0] - center) / scale, -_BEYOND)
    most = np.maximum((margin.reach[1] - center) / scale, _BEYOND)
    floor, ceiling = ((margin.point(np.array(limit)) - center) / scale for limit in (low, high))
    start = np.clip(np.where(least < ceiling, np.maximum(least, floor), floor), -1e9, 1e8)
    stop = np.clip(np.where(most > floor, np.minimum(most, ceiling), ceiling), -1e8, 1e9)
    stop = np.maximum(stop, start + 1e-7 * (1 + np.abs(start)))
    weight = weight * (special.ndtr(ceiling) - special.ndtr(floor) + 1e-9)
    weight *= (chances[:, -1] / np.bincount(row, weight, len(groups)))[row]
    return Forecast(margin, chances[:, :n_points], row, weight, center, scale, start, stop)
