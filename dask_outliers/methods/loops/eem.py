"""EEM, the weighted EM algorithm for the incomplete normal, on all rows or on a subset.

EM needs only each missingness pattern's moments. Where patterns are few, one pass gathers them
and the loop runs on the driver. Where nearly every row has its own, the loop takes passes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.engine.solve import SHARD_GROUPS, by_shard, in_shards, on_block
from dask_outliers.engine.source import Source
from dask_outliers.numerics.arrays import Array, outer
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import TOLERANCE, Solution, fixed_point
from dask_outliers.numerics.gaussian import compress, expected_moments
from dask_outliers.numerics.merging import merge

#: The most cells that a summary of the file may bring to the driver.
SUMMARY_CELLS = 30_000_000


def merged(*blocks: Block) -> Block:
    """`Block.merge`, a few groups at a time."""
    return Block.of_shards(by_shard(lambda _, *parts: merge(parts), *blocks))


def _compressed(_: Array, *parts: Block) -> Block:
    points = merge(parts)
    return compress(points, points.weights, np.zeros((points.n_groups, len(points.values))))


@dataclass(frozen=True, eq=False)
class Patterns:
    """Moments per group and pattern, held as a few points that have them; a mergeable value.

    Among many small groups few patterns meet, so that sorting them together pays only at the end.
    """

    parts: tuple[Block, ...]

    @classmethod
    def of(cls, block: Block, weights: Array, origin: Array) -> Patterns:
        return cls((compress(block, weights, origin),))

    @cached_property
    def points(self) -> Block:
        if len(self.parts) == 1:
            return self.parts[0]
        return Block.of_shards(by_shard(_compressed, *self.parts))

    def merge(self, others: list[Patterns]) -> Patterns:
        whole = Patterns(tuple(part for each in (self, *others) for part in each.parts))
        cells = sum(part.values.size for part in whole.parts)
        if whole.parts[0].n_groups > SHARD_GROUPS and cells <= 2 * SUMMARY_CELLS:
            return whole
        return Patterns((whole.points,))


def patterns_fit(source: Source) -> bool:
    """Whether the file's patterns fit in a summary, to judge by those of its sample."""
    sample = source.sample
    d, lengths = len(sample.values), np.diff(sample.starts)
    growth = source.n_rows / np.maximum(sample.sizes, 1)
    seen = np.minimum(lengths * growth[sample.run_group], 2 * d).sum()
    # Patterns seen once stand for the share of the rows whose pattern was not seen at all.
    unseen = np.bincount(sample.run_group, lengths == 1, sample.n_groups) * (growth - 1)
    return bool(d * (seen + np.minimum(unseen, 2.0**d * 2 * d).sum()) <= SUMMARY_CELLS)


def ridged(estimate: Estimate, ridge: Array) -> Estimate:
    """Shrink correlations by the share `ridge`, which is by group, or by group and column."""
    if not ridge.any():
        return estimate
    kept = np.sqrt(1 - ridge.reshape(len(ridge), -1))
    factors = np.where(np.eye(estimate.center.shape[1], dtype=bool), 1, outer(kept))
    return replace(estimate, scatter=estimate.scatter * factors)


def eem_step(rows: Rows, estimate: Estimate) -> Estimate:
    return rows.reduce(expected_moments, estimate).maximize(estimate)


def eem(
    points: Block,
    start: Estimate,
    *,
    max_iter: int,
    tolerance: float = TOLERANCE,
    ridge: Array | None = None,
    active: Array | None = None,
) -> Solution:
    """EEM on rows in memory."""
    shrink = np.zeros(len(start)) if ridge is None else ridge
    going = np.ones(len(start), bool) if active is None else active

    def work(own: Array, block: Block) -> Solution:
        step = on_block(lambda rows, at: ridged(eem_step(rows, at), shrink[own]), block)
        first = start if len(own) == len(start) else start.take(own)
        return fixed_point(step, first, max_iter=max_iter, tolerance=tolerance, active=going[own])

    return in_shards(work, points)


def eem_on_patterns(patterns: Patterns, start: Estimate, origin: Array, max_iter: int) -> Solution:
    """EEM on moments that were gathered about `origin`."""
    solution = eem(patterns.points, start.shifted(origin), max_iter=max_iter)
    return solution._replace(estimate=solution.estimate.shifted(-origin))


def all_patterns(block: Block, origin: Array) -> Patterns:
    return Patterns.of(block, block.weights, origin)
