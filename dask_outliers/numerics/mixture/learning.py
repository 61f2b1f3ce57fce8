"""EM for the classes: where it starts, and its M-step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.mixture.classes import LEVEL_ROWS, Classes, Statistics
from dask_outliers.numerics.mixture.margins import Coded, Coding

DF = 16.0  # mild tails: those of true extremes are weighed apart, column by column
_WHOLE_ROWS = 2.0  # keeps the pooled scatter of a member regular, and no more
_SCORE_FLOOR = 0.02  # the least variance of a score, in a class that has one level only
_LEAST_VARIANCE = 1e-8  # of a point: keeps a scatter invertible to eight digits
_RIDGE = 4.0  # rows: a conditional variance from n rows is too small by about so many in n
_AMPLE_ROWS = 10  # for each point; with fewer a scatter is drawn to its leading factors
_LEAST_ROWS = 4  # of a class, beyond one for every two continuous columns
_CORE = 0.6  # the share of a group that is taken to be clean and of one kind
_CORE_TAIL = 1e-4  # beyond which a row lies outside the core
_CORE_STEPS = (2, 6)  # on the core alone, then on all rows within its reach
_KMEANS_STEPS = 5  # a rough start is enough, and keeps the members unlike each other
_SCORE_WEIGHT = 0.4  # in k-means: levels lie far apart, and would else decide every split


def _diagonal(matrices: Array) -> Array:
    return np.einsum("kii->ki", matrices)


def _low_rank(scatter: Array, n_rows: Array) -> Array:
    """The factors of the correlations that stand above sampling noise, and each column's rest."""
    spread = np.sqrt(_diagonal(scatter))
    variances, axes = np.linalg.eigh(scatter / outer(spread))
    d = scatter.shape[1]
    edge = (1 + np.sqrt(d / np.maximum(n_rows, 1))) ** 2  # of the Marchenko-Pastur law
    strong = variances > edge[:, None]
    noise = ratio((variances * ~strong).sum(axis=1), (~strong).sum(axis=1))
    loadings = axes * np.sqrt(strong * np.abs(variances - noise[:, None]))[:, None]
    common = loadings @ loadings.transpose(0, 2, 1)
    _diagonal(common)[:] = np.maximum(_diagonal(common) + 1e-3, 1)
    return common * outer(spread)


@dataclass(frozen=True, eq=False)
class Prior:
    """What a class is shrunk towards, beyond the other classes of its member.

    Attributes
    ----------
    observed : (groups, d) float
        How many rows have each point.
    whole : (groups, d, d) float or None
        The scatter of each group as one class.
    """

    coding: Coding
    observed: Array
    whole: Array | None = None

    @classmethod
    def of(cls, coding: Coding, rows: Coded, n_groups: int) -> Prior:
        seen = [np.bincount(rows.groups, ~np.isnan(column), n_groups) for column in rows.points.T]
        return cls(coding, np.array(seen).T)

    @cached_property
    def _shares(self) -> Array:
        return np.concatenate([margin.shares for margin in self.coding.margins])

    def _chances(self, by_level: Array) -> Array:
        return self.coding.normalized(by_level + LEVEL_ROWS * self._shares[:, None])

    def _floor(self, center: Array, group: Array) -> Array:
        """The variance that is added to each point: rounding, and doubt where few rows have it."""
        coding = self.coding
        floor = np.full(center.shape, _SCORE_FLOOR)
        for j in coding.continuous:
            margin = coding.margins[j]
            slope = margin.slope(margin.value(center[:, coding.place[j]]))
            floor[:, coding.place[j]] = (margin.step * slope) ** 2 / 12 + _LEAST_VARIANCE
        return floor + np.exp(-self.observed[group] / 2)

    def _simple(self, scatter: Array, n_rows: Array) -> Array:
        """A few factors. Each variable stays tied to its echo, which no few factors could do."""
        if not self.coding.echoes:
            return _low_rank(scatter, n_rows)
        there = self.coding.to_steps
        back = np.linalg.inv(there)
        return back @ _low_rank(there @ scatter @ there.T, n_rows) @ back.T

    def maximize(self, classes: Classes, found: Statistics) -> Classes:
        """The M-step. A class that has too few rows is dropped."""
        d = classes.center.shape[1]
        count = found.n_rows
        group = classes.group
        shift = ratio(found.sums, found.mass).T
        cross = np.tril(found.cross.transpose(2, 0, 1))
        cross += np.tril(cross, -1).transpose(0, 2, 1) - outer(shift) * found.mass[:, None, None]
        cross *= ratio(count, found.mass)[:, None, None]
        center = classes.center + shift
        floor = self._floor(center, group)
        n_rows = classes.member_sums(count)
        if self.whole is None:
            scatter = ratio(cross, count[:, None, None])
        else:
            pooled = classes.member_sums(cross) + _WHOLE_ROWS * self.whole[group]
            pooled /= (n_rows + _WHOLE_ROWS)[:, None, None]
            prior_rows = d + 2
            scatter = (cross + prior_rows * pooled) / (count + prior_rows)[:, None, None]
        _diagonal(scatter)[:] = np.maximum(_diagonal(scatter) * (1 + 1e-9), floor)
        _diagonal(scatter)[:] += 1e-9
        if (wide := n_rows < _AMPLE_ROWS * d).any():
            shortfall = _AMPLE_ROWS * d / np.maximum(n_rows[wide], 1) - 1
            pull = np.minimum(shortfall / (_AMPLE_ROWS - 1), 1)[:, None, None]
            scatter[wide] += pull * (self._simple(scatter[wide], n_rows[wide]) - scatter[wide])
        own = 1 / _diagonal(np.linalg.inv(scatter))
        _diagonal(scatter)[:] += np.maximum(floor - own, 0) + own * (_RIDGE / (count + 1))[:, None]
        least = np.minimum(
            len(self.coding.continuous) / 2 + _LEAST_ROWS, n_rows / classes.sizes[group] / 2
        )
        kept = (count + 1e-9) * (count >= least)
        return replace(
            classes,
            share=kept / classes.member_sums(kept),
            count=count,
            center=center,
            scatter=scatter,
            chances=self._chances(found.by_level),
        )

    def iterate(self, classes: Classes, rows: Coded, weights: Array, n_steps: int) -> Classes:
        for _ in range(n_steps):
            classes = self.maximize(classes, classes.expect(rows, weights))
        return classes

    def blank(self, sizes: Array, n_members: int) -> Classes:
        """Standard classes, `sizes[g]` of them in each member of group g."""
        first = np.cumsum([0, *(sizes * n_members)])
        n = first[-1]
        d = self.coding.width
        return Classes(
            n_members=n_members,
            n_scores=self.coding.n_scores,
            first=first,
            share=np.ones(n),
            count=np.ones(n),
            center=np.zeros((n, d)),
            scatter=np.tile(np.eye(d), (n, 1, 1)),
            chances=np.tile(self._shares[:, None], n),
            df=DF,
        )


def n_continuous(coding: Coding, rows: Coded) -> Array:
    return (~np.isnan(rows.points[:, coding.n_scores :])).sum(axis=1)


def ranks(values: Array, groups: Array) -> Array:
    """Each value's place within its group, from 0 to 1."""
    order = np.lexsort((values, groups))
    sizes = np.bincount(groups)
    ranks = np.empty(len(values))
    ranks[order] = np.arange(len(values)) - (sizes.cumsum() - sizes)[groups[order]]
    return ranks / sizes[groups]


def core(prior: Prior, rows: Coded) -> tuple[Classes, Array]:
    """One class for each group, grown from its innermost rows; and the rows that it leaves out."""
    single = prior.blank(np.ones(len(prior.observed), int), 1)
    q = np.maximum(n_continuous(prior.coding, rows), 1)
    n_rows = np.bincount(rows.groups)[rows.groups]
    d = prior.coding.width
    # Distances from a small fit are too long for the rows outside it.
    allowance = (1 + (d + 1) / np.maximum(n_rows - d, d)) ** 2
    limit = chi2_quantile(np.arange(d + 1), _CORE_TAIL)[q] * allowance
    single = replace(single, df=1e3)
    inside = ranks(single.survey(rows).distance2 / q, rows.groups) < _CORE
    for turn in range(sum(_CORE_STEPS)):
        single = prior.iterate(single, rows, inside * 1.0, 1)
        distance2 = single.survey(rows).distance2
        inner = ranks(distance2 / q, rows.groups) < _CORE
        inside = inner if turn < _CORE_STEPS[0] else inner | (distance2 < limit)
    return replace(single, df=DF), ~inside


def _k_means(
    coding: Coding, rows: Coded, weights: Array, sizes: Array, rng: np.random.Generator
) -> Array:
    """Each row's class within its group, from seeds drawn by weight and columns of random size."""
    reached = np.append(0, weights.cumsum())
    bounds = np.searchsorted(rows.groups, np.arange(len(sizes) + 1))
    drawn = reached[bounds[:-1], None] + rng.random(sizes.max()) * np.diff(reached[bounds])[:, None]
    seeds = np.minimum(np.searchsorted(reached, drawn, "right"), len(weights)) - 1
    points = np.clip(np.nan_to_num(rows.points), -4, 4)  # so that no outlier keeps a seed to itself
    points[:, : coding.n_scores] = np.clip(points[:, : coding.n_scores], -2, 2) * _SCORE_WEIGHT
    points *= np.sqrt(rng.exponential(size=coding.width))
    return twins.classes.k_means(points, bounds, seeds, sizes, _KMEANS_STEPS)


def seeded(
    prior: Prior, rows: Coded, weights: Array, sizes: Array, n_members: int, seed: int
) -> Classes:
    """Classes from k-means, each member with a start of its own."""
    assert prior.whole is not None
    rng = np.random.default_rng(seed)
    rows = rows.take(np.flatnonzero(weights))
    blank = prior.blank(sizes, n_members)
    n_classes = len(blank.share)
    found = []
    for member in range(n_members):
        within = _k_means(prior.coding, rows, weights[weights > 0], sizes, rng)
        found.append(blank.first[rows.groups] + member * sizes[rows.groups] + within)
    labels = np.concatenate(found)
    tiled = rows.take(np.tile(np.arange(len(rows.groups)), n_members))._replace(groups=labels)
    center = np.empty(blank.center.shape)
    for a, column in enumerate(tiled.points.T):
        sums = np.bincount(labels, np.clip(np.nan_to_num(column), -8, 8), n_classes)
        center[:, a] = ratio(sums, np.bincount(labels, ~np.isnan(column), n_classes))
    blank = replace(blank, center=center, scatter=prior.whole[blank.group])
    # As a group of its own, each class has an E-step on its own rows only.
    apart = replace(blank, n_members=1, first=np.arange(n_classes + 1))
    return prior.maximize(blank, apart.expect(tiled, np.ones(len(labels))))
