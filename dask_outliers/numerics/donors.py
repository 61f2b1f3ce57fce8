"""Pools of donors, the metrics in which they are near, and the matching of recipients to them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.epidemic import as_points
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import expected_moments

_EM_STEPS = 20
_ROWS_PER_COLUMN = 3


class Recipients(NamedTuple):
    """Rows with cells to fill.

    Attributes
    ----------
    values : (d, n) float
        The cells to match on; NaN elsewhere.
    needs : (variables, n) bool
    pools : (tiers, n) int
        The pools to try in turn; -1 for none.
    groups : (n,) int
        Whose centre and scatter give the metric.
    draws : (n,) float
        Uniform numbers, which break ties.
    positions : (n,) int
    """

    values: Array
    needs: Array
    pools: Array
    groups: Array
    draws: Array
    positions: Array

    def take(self, rows: Array) -> Recipients:
        return Recipients(*(array.take(rows, axis=-1) for array in self))


@dataclass(frozen=True, eq=False)
class Pools:
    """Donors sorted by pool. A record that is in several pools is a donor in each.

    Attributes
    ----------
    values : (d, m) float
        Complete: a hole holds its conditional mean.
    has, gives : (variables, m) bool
        The cells that are observed, and those of them that may be copied.
    weights, record : (m,)
    bounds : (pools + 1,) int
    shared : int
        How many of a recipient's variables a donor must have, if not all.
    reach : (pools,) float
        Within this distance a donor is drawn; at 0 the nearest is taken.
    """

    values: Array
    has: Array
    gives: Array
    weights: Array
    record: Array
    bounds: Array
    metric: Estimate
    shared: int
    reach: Array

    def match(self, recipients: Recipients, max_uses: int | None = None) -> Array:
        """Each recipient's donor, or -1, from the first of its pools that has one."""
        chosen = np.full(len(recipients.draws), -1)
        uses_left = np.full(len(self.record), min(max_uses or len(chosen), len(chosen)))
        for pools in recipients.pools:
            if len(rows := np.flatnonzero((chosen < 0) & (pools >= 0))):
                chosen[rows] = self._search(recipients.take(rows), pools[rows], uses_left)
        return chosen

    def _search(self, recipients: Recipients, pools: Array, uses_left: Array) -> Array:
        values, needs, _, groups, draws, positions = recipients
        patterns = np.packbits(np.vstack([needs, np.isnan(values)]), axis=0)
        order = np.lexsort((positions, draws, *patterns, groups, pools))
        keys = np.vstack([patterns, groups, pools])[:, order]
        starts = np.flatnonzero(np.r_[True, (keys[:, 1:] != keys[:, :-1]).any(axis=0), True])
        run_pool = pools[order[starts[:-1]]]
        spans = self.bounds[run_pool[:, None] + np.arange(2)]
        own = (values, needs, draws, order, starts, spans, groups)
        metric = (self.metric.center, self.metric.scatter, self.reach[run_pool])
        donors = (self.values, self.has, self.gives, self.weights, self.record)
        arrays = map(frozen, (*own, *metric, *donors))
        return kernels.donors.match(*arrays, uses_left, self.shared)

    def as_epidemic(self, groups: Array) -> Pools:
        """Measure in standard units, and reach as far as a donor is from its nearest neighbour."""
        center, spread = self.metric.center, self.metric.spread
        standard = (self.values - center[groups].T) / np.where(spread > 0, spread, np.inf)[groups].T
        points, sizes = as_points(standard), np.diff(self.bounds)
        pools, reach = np.repeat(np.arange(len(sizes)), sizes), np.zeros(len(sizes))
        ones = np.ones(len(pools), np.float32)
        nearest, _ = kernels.epidemic.survey(points, pools, points.T, ones, self.bounds)
        np.maximum.at(reach, pools, nearest)
        scatter = self.metric.scatter * np.eye(center.shape[1])
        return replace(self, metric=replace(self.metric, scatter=scatter), reach=reach)


def reestimated(start: Estimate, values: Array, groups: Array, weights: Array) -> Estimate:
    """Weighted EM on some rows. A group with too few, or that turns singular, keeps `start`."""
    block = Block.of(values, groups, len(start), start.n_covariates, weights=weights)
    estimate, sound = start, block.sizes >= _ROWS_PER_COLUMN * len(values)
    for _ in range(_EM_STEPS if sound.any() else 0):
        estimate = expected_moments(block, estimate).maximize(estimate).where(sound, start)
        sound &= ~estimate.singular
        estimate = estimate.where(sound, start)
    return estimate
