"""The loop of concentration steps, on rows in memory and then on a whole file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.eem import ridged
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.concentration import (
    Core,
    effective_rows,
    limit,
    log_det,
    maximize,
    remoteness,
    trimmed_moments,
)
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import Moments
from dask_outliers.numerics.merging import merge
from dask_outliers.numerics.quantiles import smallest

_GAIN = 1e-5  # a smaller fall of the log determinant is no progress
_PATIENCE = 3  # with missing cells the determinant need not fall at every step
_RIDGE, _FEW_ROWS = 0.1, 15
_SPARSE = 0.35  # a share of missing cells
_WITNESSES = 0.8  # of its fair share of the subset, what a sparse variable is sure to get
_BORDER_CELLS = 800_000
_PASS_GAIN = 1e-3  # for each variable


@dataclass(frozen=True, eq=False)
class Trimming:
    """How each group's subset is chosen and fitted.

    Attributes
    ----------
    level : (groups,)
        The subset ends at the first row whose cumulative share of the weight passes this.
    corrections : (groups, variables + 1)
        The consistency corrections.
    ridge : (groups,)
        Shrinkage for subsets with few complete rows.
    complete : bool
        Whether every sampled row has every variable, so that distances can rank the rows.
    sparse : (groups, d) bool
        The variables and covariates with so many holes that a subset could do without them.
    """

    level: Array
    corrections: Array
    ridge: Array
    complete: bool
    sparse: Array

    @classmethod
    def of(cls, block: Block, level: Array, corrections: Array) -> Trimming:
        """The trimming with the shrinkage that subsets of these rows need.

        Where most rows have holes, a small subset can lower its determinant at will by keeping
        only the few complete rows that lie near a plane. The shrinkage fades as the rows grow.
        """
        whole = block.observed == block.n_variables
        holed = block.group_sums(~whole) / block.sizes
        rows_per_column = level * effective_rows(block) / len(block.values)
        ridge = _RIDGE * holed**2 * np.minimum(_FEW_ROWS / rows_per_column, 1) ** 2
        holes = block.group_sums(np.isnan(block.values) * block.weights)
        sparse = holes > _SPARSE * block.group_sums(block.weights)
        return cls(level, corrections, ridge, bool(whole.all()), sparse.T)

    def take(self, groups: Array) -> Trimming:
        level, corrections, ridge = self.level[groups], self.corrections[groups], self.ridge[groups]
        return Trimming(level, corrections, ridge, self.complete, self.sparse[groups])

    def _witnesses(self, block: Block, rank: Array) -> Array:
        """The best rows that observe each sparse variable; without them its variance collapses."""
        kept = np.zeros(len(block), bool)
        for j in np.flatnonzero(self.sparse.any(axis=0)):
            own = np.where(np.isnan(block.values[j]), np.nan, rank)
            edge = limit(block, own, _WITNESSES * self.level)
            kept |= own <= block.lookup(np.where(self.sparse[:, j], edge, -np.inf))
        return kept

    def step(self, block: Block, estimate: Estimate, core: Core | None = None) -> Estimate:
        """Choose the subset by `estimate`, and take one EEM step on it."""
        rank, level, parts = remoteness(block, estimate, self.complete), self.level, []
        if core is not None:
            lacking = level * core.total_weight - core.moments.divisor
            level = ratio(lacking, block.group_sums(block.weights))
            parts.append(core.about(estimate.center))
        inside = rank <= block.lookup(limit(block, rank, level))
        if core is None:
            inside |= self._witnesses(block, rank)
        parts.append(trimmed_moments(block, estimate, block.weights * inside, self.corrections))
        return ridged(maximize(merge(parts), estimate), self.ridge)

    def settle(
        self, block: Block, estimate: Estimate, max_iter: int, core: Core | None = None
    ) -> Solution:
        """Take steps until each group's determinant stops falling."""
        least, idle = np.full(len(estimate), np.inf), np.zeros(len(estimate), int)
        active, n_iter = ~estimate.singular, 0
        while active.any() and n_iter < max_iter:
            n_iter += 1
            estimate = self.step(block, estimate, core).where(active, estimate)
            found = log_det(estimate)
            idle, least = np.where(found < least - _GAIN, 0, idle + 1), np.minimum(least, found)
            active &= (idle < (1 if self.complete else _PATIENCE)) & ~estimate.singular
        return Solution(estimate, ~active, n_iter)


def _digest(
    block: Block, estimate: Estimate, trimming: Trimming, low: Array, high: Array
) -> tuple[Moments, Array, Block]:
    """The moments of the rows up to `low`, the weight of all, and the rows from there to `high`."""
    rank = remoteness(block, estimate, trimming.complete)
    inside = rank <= block.lookup(low)
    moments = trimmed_moments(block, estimate, block.weights * inside, trimming.corrections)
    border = block.select(~inside & (rank < block.lookup(high)))
    return moments, block.group_sums(block.weights), border


def _border(source: Source, estimate: Estimate, trimming: Trimming) -> tuple[Array, Array]:
    """Ranks either side of the subset's edge, with about `_BORDER_CELLS` of the file between."""
    sample = source.sample
    rank, n = remoteness(sample, estimate, trimming.complete), sample.sizes
    edge = sample.group_sums(rank <= sample.lookup(limit(sample, rank, trimming.level)))
    reach = np.floor(n * _BORDER_CELLS / (2 * len(sample.values) * source.n_rows.sum()))
    low, high = smallest(sample, rank, edge - reach), smallest(sample, rank, edge + reach)
    # Ranks that differ only by rounding must fall on one side, in every partitioning.
    return low * (1 + 1e-9), np.where(edge + reach > n, np.inf, high * (1 - 1e-9))


def carry(source: Source, start: Solution, trimming: Trimming, max_iter: int) -> Solution:
    """Carry the sample's subset to all rows: a pass, then steps on the rows near its edge."""
    if source.exhaustive:
        return start
    estimate, converged, n_iter = start
    active = ~estimate.singular
    least = np.where(active, log_det(estimate), 0)
    for n_passes in range(max_iter):
        if not active.any():
            break
        low, high = _border(source, estimate, trimming)
        moments, total, border = source.reduce(_digest, estimate, trimming, low, high)
        found = trimming.settle(border, estimate, max_iter, Core(moments, estimate.center, total))
        estimate, n_iter = found.estimate.where(active, estimate), n_iter + found.n_iter
        converged = np.where(active, found.converged, converged)
        active &= ~estimate.singular
        reached = np.where(active, log_det(estimate), 0)
        if n_passes:  # the first pass is measured against the sample, which proves nothing
            active &= reached < least - _PASS_GAIN * source.sample.n_variables
        least = reached
    return Solution(estimate, converged & ~active, n_iter)
