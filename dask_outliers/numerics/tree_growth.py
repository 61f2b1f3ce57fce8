"""Growing robust regression trees, for all groups together, from rows or from histograms.

Sampling weights enter a node's centre and scale, but the splits count rows. Every row is judged
in its leaf, and by weight the large firms of a take-all stratum would be left in one wide leaf.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.quantiles import scaled_mad
from dask_outliers.numerics.trees import BISQUARE, FARTHEST, Tree, Weighting

_TOLERANCE = 1e-6
#: A class lies apart if this share of its rows is beyond the bisquare's reach, on one side.
_APART = 0.75
#: A split replaces an earlier candidate only if it is better by this share, and not by rounding.
_TIE = 1e-9


class Points(NamedTuple):
    """Rows, or bins that each stand for `counts` rows, sorted by `owner`: a group or a node."""

    codes: Array
    values: Array
    weights: Array
    counts: Array
    owner: Array

    def take(self, index: Array) -> Points:
        return Points(*(field.take(index, axis=-1) for field in self))


class Nodes(NamedTuple):
    """Each field is (groups, nodes, variables). A root's scale is 0 or NaN if it has none."""

    center: Array
    scale: Array
    size: Array


class Grown(NamedTuple):
    tree: Tree
    nodes: Nodes
    converged: Array


def _sums(values: Array, index: Array, length: int) -> Array:
    return np.array([np.bincount(index, row, length) for row in values], float)


def _scaled(points: Points, center: Array, scale: Array) -> Array:
    residuals = points.values - center.take(points.owner, axis=1)
    return np.clip(residuals / scale.take(points.owner, axis=1), -FARTHEST, FARTHEST)


def _first_best(values: Array) -> Array:
    """Along the last axis, the first position that equals the largest value but for rounding."""
    return np.argmax(values >= values.max(axis=-1, keepdims=True) * (1 - _TIE), axis=-1)


def _median_and_mad(points: Points, n: int) -> tuple[Array, Array]:
    bounds = np.searchsorted(points.owner, np.arange(n + 1))

    def quantile(values: Array, level: float) -> Array:
        return kernels.selection.quantiles(values, points.weights, bounds, np.full(n, level)).T

    median = quantile(points.values, 0.5)
    deviations = np.abs(points.values - median.take(points.owner, axis=1))
    return median, scaled_mad(lambda level: quantile(deviations, level))


@dataclass(frozen=True)
class Grower:
    """How trees are grown. `monotone` and `n_classes` have an entry for each covariate."""

    weighting: Weighting
    leaves: int
    min_rows: int
    max_iter: int
    monotone: tuple[bool, ...]
    n_classes: tuple[int, ...]

    def locate(self, points: Points, center: Array, scale: Array) -> tuple[Array, Array, Array]:
        """M-estimates at a fixed scale, weighted mean squares, and the nodes still moving."""
        n, start = center.shape[1], _scaled(points, center, scale)
        shift = np.zeros_like(center)
        for _ in range(self.max_iter):
            deviations = start - shift.take(points.owner, axis=1)
            weights = self.weighting.weights(self.weighting.distances(deviations)) * points.weights
            deviations[np.isnan(deviations)] = 0
            total = _sums(weights, points.owner, n)
            step = ratio(_sums(weights * deviations, points.owner, n), total)
            shift += step
            if np.abs(step).max() < _TOLERANCE:
                break
        squares = ratio(_sums(weights * deviations**2, points.owner, n), total)
        return center + shift * scale, squares * scale**2, np.abs(step).max(axis=0) >= _TOLERANCE

    def _apart(self, k: int, points: Points, deviations: Array) -> Array:
        """The far cells of the classes of covariate `k` that lie apart from their node."""
        cell = points.owner * (self.n_classes[k] + 1) + points.codes[k] + 1
        total = _sums(~np.isnan(deviations) * points.counts, cell, 0)
        apart = np.zeros(deviations.shape, bool)
        for far in (deviations > BISQUARE, deviations < -BISQUARE):
            rows = _sums(far * points.counts, cell, 0)
            apart |= far & ((rows > _APART * total) & (rows >= self.min_rows)).take(cell, axis=1)
        return apart

    def _best_on(self, k: int, points: Points, pulls: Array, n: int) -> tuple[Array, Array]:
        """Each node's best split on covariate `k`: the squares that it removes, and its sides."""
        width, codes, seen = self.n_classes[k], points.codes[k], ~np.isnan(points.values)
        cell = np.where(codes < 0, n * width, points.owner * width + codes)
        tables = np.array(
            [
                _sums(each, cell, n * width + 1)[:, :-1].reshape(-1, n, width)
                for each in (pulls * points.counts, seen * points.counts)
            ]
        )
        order, present = np.tile(np.arange(width), (n, 1)), tables[1].any(axis=0)
        if not self.monotone[k]:
            means = ratio(tables[0], tables[1])
            leading = _first_best((means * tables[0]).sum(axis=2).T)
            order = np.argsort(means[leading, np.arange(n)].round(12), axis=1, kind="stable")
            tables = np.take_along_axis(tables, order[None, None], axis=3)
        left = np.cumsum(tables, axis=3)
        right = left[..., -1:] - left
        gap = ratio(left[0], left[1]) - ratio(right[0], right[1])
        gain = (gap**2 * left[1] * ratio(right[1], left[1] + right[1])).sum(axis=0)
        gain *= np.minimum(left[1].max(axis=0), right[1].max(axis=0)) >= self.min_rows
        cut = _first_best(gain)
        sides = 1 + (np.argsort(order, axis=1) > cut[:, None])
        return gain[np.arange(n), cut], sides * (present | self.monotone[k])

    def best_splits(
        self, points: Points, center: Array, scale: Array, units: Array
    ) -> tuple[Array, Array]:
        """Each node's best covariate, or -1, and its sides.

        Residuals are pulled in by Huber weights, except in a class that lies apart as a whole:
        that is structure, and its rows would be flagged if it were not split off early.
        """
        n, huber = center.shape[1], replace(self.weighting, psi="huber")
        deviations = _scaled(points, center, scale)
        residuals = np.nan_to_num(deviations) * (scale / units).take(points.owner, axis=1)
        pulls = huber.weights(huber.distances(deviations)) * residuals
        best = _TIE * _sums(pulls**2 * points.counts, points.owner, n).sum(axis=0)
        covariate, sides = np.full(n, -1), np.zeros((n, max(self.n_classes, default=1)), np.int8)
        for k, width in enumerate(self.n_classes):
            own = np.where(self._apart(k, points, deviations), residuals, pulls)
            gain, found = self._best_on(k, points, own, n)
            better = gain > best * (1 + _TIE)
            best[better], covariate[better], sides[better] = gain[better], k, 0
            sides[better, :width] = found[better]
        return covariate, sides

    def grow(self, points: Points, n_groups: int, given: Tree | None = None) -> Grown:
        """Split each group's most heterogeneous leaf, stage by stage; or follow `given` splits."""
        growth = _Growth(self, points, n_groups)
        for split in range(growth.tree.parent.shape[1]):
            groups = growth.choose(split) if given is None else growth.follow(split, given)
            if not len(groups):
                break
            growth.divide(split, groups)
        tree, used = growth.tree, int((growth.tree.parent >= 0).sum(axis=1).max())
        return Grown(
            Tree(tree.parent[:, :used], tree.covariate[:, :used], tree.sides[:, :used]),
            Nodes(*(field[:, : 2 * used + 1] for field in growth.nodes)),
            growth.converged,
        )


class _Growth:
    """Trees on their way: the node that each point is in, and each leaf's best split."""

    def __init__(self, grower: Grower, points: Points, n_groups: int) -> None:
        self.grower, self.points, self.node = grower, points, np.zeros_like(points.owner)
        rows = np.bincount(points.owner, points.counts).max()
        splits = max(min(grower.leaves, int(rows) // grower.min_rows) - 1, 0)
        shape, width = (n_groups, 2 * splits + 1), max(grower.n_classes, default=1)
        self.tree = Tree(
            np.full((n_groups, splits), -1),
            np.zeros((n_groups, splits), np.int64),
            np.zeros((n_groups, splits, width), np.int8),
        )
        self.heterogeneity, self.covariate = np.zeros(shape), np.zeros(shape, np.int64)
        self.sides = np.zeros((*shape, width), np.int8)
        self.converged = np.ones(n_groups, bool)
        median, mad = _median_and_mad(points, n_groups)
        self.units = np.where(mad > 0, mad, 1)
        roots = (np.nan_to_num(median), self.units, np.ones_like(mad))
        self.nodes = Nodes(*(np.repeat(field.T[:, None], shape[1], axis=1) for field in roots))
        zeros = np.zeros(n_groups, np.int64)
        self._estimate(points, np.arange(n_groups), zeros, zeros)
        self.nodes.scale[:, 0] = mad.T
        self.heterogeneity[~(mad > 0).all(axis=0)] = 0

    def _estimate(self, points: Points, groups: Array, nodes: Array, parents: Array) -> None:
        """Fill in new nodes. What a node has too few values for, it takes from its parent."""
        grower, n, seen = self.grower, len(groups), ~np.isnan(points.values)
        size, (median, mad) = (
            _sums(seen * points.counts, points.owner, n),
            _median_and_mad(points, n),
        )
        above = [field[groups, parents].T for field in self.nodes]
        enough = (size >= grower.min_rows) | ((nodes == 0) & (size > 0))
        scale, units = np.where(enough & (mad > 0), mad, above[1]), self.units[:, groups]
        center, squares, moving = grower.locate(points, np.where(enough, median, above[0]), scale)
        self.converged[groups[moving]] = False
        center = np.where(enough, center, above[0])
        for field, found in zip(self.nodes, (center, scale, size), strict=True):
            field[groups, nodes] = found.T
        covariate, self.sides[groups, nodes] = grower.best_splits(points, center, scale, units)
        spread = (size * squares / units**2).sum(axis=0)
        self.covariate[groups, nodes] = covariate
        self.heterogeneity[groups, nodes] = np.where(covariate < 0, 0, np.maximum(spread, 1e-300))

    def choose(self, split: int) -> Array:
        """Record this stage's splits, and return the groups that have one."""
        groups = np.flatnonzero(self.heterogeneity.max(axis=1) > 0)
        at = groups, _first_best(self.heterogeneity[groups])
        self._record(split, groups, at[1], self.covariate[at], self.sides[at])
        return groups

    def follow(self, split: int, given: Tree) -> Array:
        """`choose`, with the splits of another tree."""
        groups = np.flatnonzero(given.n_leaves > split + 1)
        if len(groups):
            at = groups, split
            self._record(split, groups, given.parent[at], given.covariate[at], given.sides[at])
        return groups

    def _record(
        self, split: int, groups: Array, parents: Array, covariate: Array, sides: Array
    ) -> None:
        tree, at = self.tree, (groups, split)
        tree.parent[at], tree.covariate[at], tree.sides[at] = parents, covariate, sides
        self.heterogeneity[groups, parents] = 0

    def divide(self, split: int, groups: Array) -> None:
        """Move the points of the divided nodes to their children, and estimate those."""
        tree, points = self.tree, self.points
        rows = np.flatnonzero(self.node == tree.parent[:, split].take(points.owner))
        own = points.owner[rows]
        codes = points.codes[tree.covariate[own, split], rows]
        side = np.where(codes < 0, 0, tree.sides[own, split, codes]).astype(np.int64)
        rows, own, side = rows[side > 0], own[side > 0], side[side > 0]
        self.node[rows] = 2 * split + side
        child = 2 * np.searchsorted(groups, own) + side - 1
        order, twice = np.argsort(child, kind="stable"), np.repeat(groups, 2)
        self._estimate(
            points.take(rows[order])._replace(owner=child[order]),
            twice,
            2 * split + np.tile([1, 2], len(groups)),
            tree.parent[twice, split],
        )
