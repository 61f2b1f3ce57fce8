"""EM for the classes: where it starts, and its M-step."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.mixture.classes import Classes, Statistics
from dask_outliers.numerics.mixture.margins import Coded, Coding

DF = 10.0
_KAPPA = 1.0
_KAPPA0 = 2.0
_WHOLE_ROWS = 2.0
_LEVEL_ROWS = 2.0
_DISCOUNT = 0.0
_SCORE_FLOOR = 0.02
_LEAST_VARIANCE = 1e-8
_RIDGE = 4.0
_LEAST_SHARE = 0.0
_KMEANS_STEPS = 5
_SCORE_WEIGHT = 0.4
_VARY = 0.0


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
        return self.coding.normalized(by_level + _LEVEL_ROWS * self._shares[:, None])

    def _floor(self, center: Array, group: Array) -> Array:
        """The variance that is added to each point: rounding, and doubt where few rows have it."""
        coding = self.coding
        floor = np.full(center.shape, _SCORE_FLOOR)
        for j in coding.continuous:
            margin = coding.margins[j]
            slope = margin.slope(margin.value(center[:, coding.place[j]]))
            floor[:, coding.place[j]] = (margin.step * slope) ** 2 / 12 + _LEAST_VARIANCE
        return floor + np.exp(-self.observed[group] / 2)

    def maximize(self, classes: Classes, found: Statistics) -> Classes:
        """The M-step. A class that has too few rows is dropped."""
        d = classes.center.shape[1]
        count = found.count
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
            prior_rows = _KAPPA * d + _KAPPA0
            scatter = (cross + prior_rows * pooled) / (count + prior_rows)[:, None, None]
        _diagonal(scatter)[:] = np.maximum(_diagonal(scatter) * (1 + 1e-9), floor)
        _diagonal(scatter)[:] += 1e-9
        if (wide := n_rows < 10 * d).any():
            pull = np.minimum((10 * d / np.maximum(n_rows[wide], 1) - 1) / 9, 1)[:, None, None]
            scatter[wide] += pull * (_low_rank(scatter[wide], n_rows[wide]) - scatter[wide])
        own = 1 / _diagonal(np.linalg.inv(scatter))
        _diagonal(scatter)[:] += np.maximum(floor - own, 0) + own * (_RIDGE / (count + 1))[:, None]
        least = np.minimum(len(self.coding.continuous) / 2 + 4, n_rows / classes.sizes[group] / 2)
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
    limit = chi2_quantile(np.arange(d + 1), 1e-4)[q] * allowance
    single = replace(single, df=1e3)
    inside = ranks(single.survey(rows).distance2 / q, rows.groups) < 0.6
    for turn in range(8):
        single = prior.iterate(single, rows, inside * 1.0, 1)
        distance2 = single.survey(rows).distance2
        inner = ranks(distance2 / q, rows.groups) < 0.6
        inside = inner if turn < 2 else inner | (distance2 < limit)
    return replace(single, df=DF), ~inside


def seeded(
    prior: Prior, rows: Coded, weights: Array, sizes: Array, n_members: int, seed: int
) -> Classes:
    """Classes from k-means, each member with its own weights on the columns and its own start."""
    rng = np.random.default_rng(seed)
    coding = prior.coding
    rows = rows.take(np.flatnonzero(weights))
    reached = np.append(0, weights[weights > 0].cumsum())
    points = np.clip(np.nan_to_num(rows.points), -4, 4)
    points[:, : coding.n_scores] = np.clip(points[:, : coding.n_scores], -2, 2) * _SCORE_WEIGHT
    bounds = np.searchsorted(rows.groups, np.arange(len(sizes) + 1))
    blank = prior.blank(sizes, n_members)
    found = []
    for member in range(n_members):
        drawn = (
            reached[bounds[:-1], None] + rng.random(sizes.max()) * np.diff(reached[bounds])[:, None]
        )
        seeds = np.searchsorted(reached, drawn, "right") - 1
        stretched = points * np.sqrt(rng.exponential(size=coding.width))
        labels = kernels.classes.k_means(stretched, bounds, seeds, sizes, _KMEANS_STEPS)
        found.append(blank.first[rows.groups] + member * sizes[rows.groups] + labels)
    assert prior.whole is not None
    each = replace(
        blank, n_members=1, first=np.arange(len(blank.share) + 1), scatter=prior.whole[blank.group]
    )
    labels = np.concatenate(found)
    tiled = Coded(
        np.tile(rows.points, (n_members, 1)), np.tile(rows.states, (n_members, 1)), labels
    )
    sums = np.zeros(each.center.shape)
    seen = np.zeros(each.center.shape)
    for a, column in enumerate(tiled.points.T):
        sums[:, a] = np.bincount(labels, np.clip(np.nan_to_num(column), -8, 8), len(sums))
        seen[:, a] = np.bincount(labels, ~np.isnan(column), len(sums))
    each = replace(each, center=sums / (seen + 1e-3))
    blank = replace(blank, center=each.center)
    return prior.maximize(blank, each.expect(tiled, np.ones(len(labels))))
