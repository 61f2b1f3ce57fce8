"""From a row's values on the user's scale to the levels and points that the classes describe.

A column has a discrete part, a continuous part, or both: an amount with a spike at 0 has a level
that says whether it is 0, and a point that is missing when it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, frozen, row_counts
from dask_outliers.numerics.plain.margins import FARTHEST, Scales

_MOST_SCORES = 4  # of a column's levels; a row's cost grows with the square of all scores
_FEW_VALUES = 10  # too few to show a shape or a spread
_NARROW = 1e-3  # a spread this small beside the median leaves a log nothing to straighten
_LEVEL_PRIOR = 3.0  # rows' worth of belief that a level's means are those of all rows
_BEYOND_REACH = 0.5  # spreads past the fit's own values, within which a repair may land
_LOG_BONUS = 0.03  # nats a row: errors multiply, so where scales fit about alike a log serves best


@dataclass(frozen=True, eq=False)
class Margin:
    """How one column is coded.

    Attributes
    ----------
    points : (levels,) float
        The values that are levels of their own. If the column is `open`, one more level stands
        for all other values.
    scores : (levels, r) float
        Each level's place in the space of the points.
    shares : (levels,) float
    bend
        The continuous part is asinh(value / bend), or the value itself if this is infinite.
    center, spread
        What is then subtracted and divided by.
    step
        The unit to which values are rounded, or 0.
    reach : (2,) float
        The least and greatest points that the fit accepted.
    """

    points: Array
    open: bool
    scores: Array
    shares: Array
    bend: float
    center: float
    spread: float
    step: float
    reach: Array

    def point(self, values: Array) -> Array:
        bent = twins.margins.bent(np.reshape(values, (1, -1)), np.array([self.bend], float))
        return (bent.reshape(np.shape(values)) - self.center) / self.spread

    def value(self, points: Array) -> Array:
        bent = points * self.spread + self.center
        return bent if self.bend == math.inf else self.bend * np.sinh(np.clip(bent, -200, 200))

    def rounded(self, values: Array) -> Array:
        """To the column's step. An amount that the data keep above 0 stays so."""
        if not self.step:
            return values
        near = np.round(values, round(-math.log10(self.step))) + 0.0
        return np.where((near == 0) & (self.value(self.reach[:1]) > self.step / 2), self.step, near)

    def slope(self, values: Array) -> Array:
        """The derivative of `point`."""
        if self.bend == math.inf:
            return np.full(np.shape(values), 1 / self.spread)
        return 1 / (self.spread * np.hypot(values, self.bend))

    def level(self, values: Array) -> Array:
        """Each value's place among the points, one more for any other value, and -1 for NaN."""
        points = self.points
        if not len(points):
            return np.where(np.isnan(values), -1, 0)
        nearest = np.searchsorted(self.parting, values)
        near = np.abs(values - points[nearest]) <= self.room[nearest]
        found = np.where(near, nearest, len(points))
        return np.where(np.isnan(values), -1, found)

    @property
    def parting(self) -> Array:
        """Halfway between each point and the next."""
        return (self.points[1:] + self.points[:-1]) / 2

    @property
    def room(self) -> Array:
        """How far off each point a value may be that has been through a transform, or a float32."""
        size = np.abs(self.points)
        return np.minimum(2e-7 * size, self.width / 4) + 1e-12 * size

    @cached_property
    def width(self) -> float:
        """The stretch of the user's scale over which a point's chance counts as a density."""
        return self.step or float(0.01 / self.slope(self.value(np.zeros(1)))[0])


def _spread(ordered: Array) -> float:
    """Like a standard deviation, from the narrowest central stretch that is not one value."""
    for tail, normal in ((0.16, 2.0), (0.05, 3.3), (0.0, 4.0)):
        low, high = np.quantile(ordered, [tail, 1 - tail])
        if high > low:
            return float(high - low) / normal
    return 0.0


def best_bend(ordered: Array, step: float) -> float:
    """The bend under which the middle of the values is most nearly normal."""
    size = np.sort(np.abs(ordered[ordered != 0]))
    if not len(size) or _spread(ordered) < _NARROW * np.median(size):
        return math.inf
    signed = np.mean(ordered <= 0) > 0.002
    sharpest = max(size[len(size) // 10] / (1 if signed else 20), step)
    if len(ordered) < _FEW_VALUES:
        return math.inf if signed else float(sharpest)
    middle = np.quantile(ordered, np.linspace(0.03, 0.97, 200))
    bends = [*np.geomspace(sharpest, max(2 * np.median(size), sharpest), 5), math.inf]

    def likelihood(bend: float) -> float:
        if bend == math.inf:
            return -math.log(middle.std() or 1)
        bent = np.arcsinh(middle / bend)
        bonus = _LOG_BONUS * (bend == bends[0] and not signed)
        return bonus - math.log(bent.std() or 1) - np.log(np.hypot(middle, bend)).mean()

    return float(max(bends, key=likelihood))


def margin_of(values: Array, points: Sequence[float], step: float, *, closed: bool) -> Margin:
    """The margin of a column's observed values. Its scores only tell its levels apart."""
    bare = Margin(
        np.array(points, float), not closed, np.empty(0), np.empty(0), math.inf, 0, 1, step,
        np.array([-FARTHEST, FARTHEST]),
    )  # fmt: skip
    level = bare.level(values)
    rest = np.sort(values[level == len(points)])
    n_levels = len(points) + (not closed) if len(points) else 0
    counts = np.bincount(level, minlength=n_levels + 1)[:n_levels] + 0.5
    bare = replace(bare, shares=counts / max(counts.sum(), 1), scores=np.eye(n_levels)[:, 1:])
    if closed:
        return bare
    enough = len(rest) >= _FEW_VALUES or not len(points)
    shown = (
        rest if enough else np.append(rest, np.array(points)[-1] + np.array([1, 3]) * (step or 1))
    )
    bare = replace(bare, bend=best_bend(np.sort(shown), step) if len(shown) else math.inf)
    bent = np.sort(bare.point(shown)) if len(shown) else np.zeros(1)
    center = float(np.median(bent))
    least = float(bare.slope(bare.value(np.array([center])))[0]) * step / 2
    return replace(bare, center=center, spread=max(_spread(bent), least) or abs(center) or 1.0)


def _standard(scores: Array, shares: Array) -> Array:
    """Scores with a mean of 0, a variance of 1 and no correlation."""
    scores = scores - shares @ scores
    variances, axes = np.linalg.eigh((scores.T * shares) @ scores)
    kept = variances > 1e-9 * variances.max(initial=0)
    if len(scores) and not kept.any():
        return np.zeros((len(scores), 1))
    return scores @ axes[:, kept] / np.sqrt(variances[kept])


def ordered_scores(margin: Margin) -> Array:
    """Scores for levels that have an order: their values, drawn in where they thin out."""
    values = margin.points
    if margin.open:
        values = np.append(values, margin.value(np.zeros(1)))
    middle = margin.shares @ values
    spread = np.sqrt(margin.shares @ (values - middle) ** 2) or 1
    return np.arcsinh((values - middle) / (2 * spread))[:, None]


def telling_scores(margin: Margin, levels: Array, others: Array) -> Array:
    """For many levels, the few directions in which they differ most in the `others` (n, d)."""
    seen = ~np.isnan(others) & (levels >= 0)[:, None]
    sums = np.zeros((2, len(margin.shares), others.shape[1]))
    np.add.at(sums[0], np.maximum(levels, 0), np.where(seen, np.clip(others, -3, 3), 0))
    np.add.at(sums[1], np.maximum(levels, 0), seen)
    means = sums[0] / (sums[1] + _LEVEL_PRIOR)
    means -= margin.shares @ means
    axes = np.linalg.svd(means * np.sqrt(margin.shares)[:, None], full_matrices=False)[2]
    return means @ axes[:_MOST_SCORES].T


class Coded(NamedTuple):
    """Rows as the kernels take them.

    Attributes
    ----------
    points : (n, d) float
    states : (n, discrete columns) int
        Each level's place among those of all columns; -1 if it is unknown.
    groups : (n,) int
    """

    points: Array
    states: Array
    groups: Array

    def take(self, rows: Array | slice) -> Coded:
        if isinstance(rows, slice) or rows.dtype == bool:
            return Coded(*(array[rows] for array in self))
        return Coded(*(array.take(rows, axis=0) for array in self))


@dataclass(frozen=True, eq=False)
class Coding:
    """The margins of all columns. The first `n_trusted` are covariates.

    `echoes` pairs each covariate from a unit's other periods with its variable.
    """

    margins: tuple[Margin, ...]
    n_trusted: int
    echoes: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(
        cls, margins: Sequence[Margin], n_trusted: int, values: Array, ordinal: Sequence[bool]
    ) -> Coding:
        """Choose the scores, from (columns, n) values. The levels of an `ordinal` have an order."""
        plain = [m.point(v) if m.open else None for m, v in zip(margins, values, strict=True)]
        chosen = []
        for j, margin in enumerate(margins):
            scores = margin.scores
            if ordinal[j] and len(scores) > 2:
                scores = ordered_scores(margin)
            elif scores.shape[1] > _MOST_SCORES:
                others = [each for i, each in enumerate(plain) if each is not None and i != j]
                levels = margin.level(values[j])
                levels[levels >= len(scores)] = -1
                if others:
                    scores = telling_scores(margin, levels, np.column_stack(others))
                scores = scores[:, :_MOST_SCORES]
            chosen.append(replace(margin, scores=_standard(scores, margin.shares)))
        return cls(tuple(chosen), n_trusted)

    @cached_property
    def discrete(self) -> list[int]:
        return [j for j, margin in enumerate(self.margins) if len(margin.points)]

    @cached_property
    def continuous(self) -> list[int]:
        return [j for j, margin in enumerate(self.margins) if margin.open]

    @cached_property
    def first_score(self) -> Array:
        """Where each column's scores start among the points, and where the last one's end."""
        return np.cumsum([0, *(margin.scores.shape[1] for margin in self.margins)])

    @cached_property
    def first_level(self) -> Array:
        return np.cumsum([0, *(len(margin.shares) for margin in self.margins)])

    @property
    def n_scores(self) -> int:
        return int(self.first_score[-1])

    @property
    def width(self) -> int:
        return self.n_scores + len(self.continuous)

    @cached_property
    def place(self) -> Array:
        """Each column's continuous part among the points, or -1."""
        place = np.full(len(self.margins), -1)
        place[self.continuous] = np.arange(self.n_scores, self.width)
        return place

    @cached_property
    def to_steps(self) -> Array:
        """The linear map that takes from each variable's point that of its echo."""
        matrix = np.eye(self.width)
        for echo, variable in self.echoes:
            if self.margins[variable].open:
                matrix[self.place[variable], self.place[echo]] = -1
        return matrix

    def verify(self) -> None:
        """Raise a `ValueError` if this, read from a file, cannot have come from a fit."""
        for margin in self.margins:
            n_levels = len(margin.points) + margin.open if len(margin.points) else 0
            shapes = (margin.scores.shape[:1], margin.shares.shape, margin.reach.shape)
            if shapes != ((n_levels,), (n_levels,), (2,)) or not (margin.open or n_levels):
                raise ValueError("a column's levels do not match its scores")
            numbers = np.array([margin.center, *margin.points, *margin.scores.ravel()])
            if not (np.isfinite(numbers).all() and min(margin.bend, margin.spread) > 0):
                raise ValueError("a column's scale is out of range")

    @cached_property
    def _scales(self) -> Scales:
        n_levels = self.first_level[-1]
        by_level = np.zeros((3, n_levels))
        scores = np.full((n_levels + 1, np.diff(self.first_score).max(initial=0)), np.nan)
        for j in self.discrete:
            margin = self.margins[j]
            first = self.first_level[j]
            own = (margin.points, margin.room, np.append(margin.parting, np.inf))
            by_level[:, first : first + len(margin.points)] = own
            scores[first : self.first_level[j + 1], : margin.scores.shape[1]] = margin.scores
        by_column = [(m.bend, m.center, m.spread, math.log(m.width)) for m in self.margins]
        places = (self.first_level, self.first_score, self.place)
        arrays = (*places, *np.array(by_column, float).reshape(-1, 4).T, *by_level, scores)
        return Scales._make(map(frozen, arrays))

    @cached_property
    def surroundings(self) -> Array:
        """(2, columns): limits a little beyond the accepted values; NaN for a closed column."""
        beyond = np.array([-1, 1]) * _BEYOND_REACH
        return np.array(
            [m.value(m.reach + beyond) * (1 if m.open else np.nan) for m in self.margins]
        ).T

    def points(self, values: Array, first: int) -> Array:
        """`Margin.point` of the (columns, n) values of the columns from the `first` on."""
        own = self._scales
        bent = twins.margins.bent(values, own.bend[first:])
        return (bent - own.center[first:, None]) / own.spread[first:, None]

    def code(self, values: Array, groups: Array) -> Coded:
        """Of (columns, n) values. A value that a closed column does not have counts as missing."""
        points, states, _ = twins.margins.code(values, self._scales, False)
        return Coded(points, states, groups)

    def code_with_slope(self, values: Array, groups: Array) -> tuple[Coded, Array]:
        """Also what turns each row's log density into one on the user's scale."""
        points, states, log_slope = twins.margins.code(values, self._scales, True)
        return Coded(points, states, groups), log_slope

    def normalized(self, by_level: Array) -> Array:
        """(levels, classes) amounts, as shares within each column."""
        first = self.first_level[self.discrete]
        totals = np.add.reduceat(by_level, first, axis=0) if len(first) else by_level
        return by_level / np.repeat(totals, np.diff(self.first_level)[self.discrete], axis=0)

    @cached_property
    def own_points(self) -> Array:
        """The places of the variables' continuous parts."""
        return self.place[[j for j in self.continuous if j >= self.n_trusted]]

    def degrees(self, coded: Coded) -> Array:
        """Each row's number of continuous variables."""
        own = coded.points[:, self.width - len(self.own_points) :]
        return row_counts(own == own)

    def strays(self, values: Array, coded: Coded) -> Array:
        """The cells that hold a value which their closed column does not have."""
        found = np.zeros(values.shape, bool)
        for state, j in zip(coded.states.T, self.discrete, strict=True):
            if not self.margins[j].open:
                found[j] = (state < 0) & ~np.isnan(values[j])
        return found
