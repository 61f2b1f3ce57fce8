"""Solving a smooth estimating equation on all rows in a few passes.

The sample's version of the step differs from the file's by an amount that barely depends on
where it is taken. One pass measures that difference; the driver then solves the sample's
equation, corrected by it. Each pass gains about two digits, and where the passes stop changing
the estimate it is the fixed point of the whole file, with no trace of the sample.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dask_outliers.engine.partitions import side_by_side
from dask_outliers.engine.source import Source
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import TOLERANCE, Solution, fixed_point
from dask_outliers.numerics.merging import merge

#: One step of an iteration, taken over any rows with one call of their `reduce`.
Step = Callable[[Rows, Estimate], Estimate]

T = TypeVar("T")

_PASS_TOLERANCE = 1e-6  # on the last pass's change; the error that it leaves is far smaller
_WARM_TOLERANCE = 1e-5
_INNER_STEPS = 60
SHARD_GROUPS = 256


def on_block(step: Step, block: Block) -> Callable[[Estimate, Array], Estimate]:
    """A step over rows in memory, which sheds the rows of groups as they finish."""

    def local(estimate: Estimate, active: Array) -> Estimate:
        nonlocal block
        if not active.all() and 2 * block.sizes[active].sum() < len(block):
            block = block.select(block.lookup(active))
        return step(block, estimate)

    return local


def by_shard(work: Callable[..., T], *blocks: Block) -> list[T]:
    """Work on many groups in memory, a few at a time on every core.

    `work` takes the numbers of some groups, and their rows of each block. A shard stays in cache
    through all its steps, and waits for no slow group but its own.
    """
    n_groups = blocks[0].n_groups
    if n_groups <= SHARD_GROUPS:
        return [work(np.arange(n_groups), *blocks)]

    def shard(first: int) -> T:
        last = min(first + SHARD_GROUPS, n_groups)
        return work(np.arange(first, last), *(block.of_groups(first, last) for block in blocks))

    return side_by_side(shard, range(0, n_groups, SHARD_GROUPS))


def in_shards(work: Callable[..., Solution], *blocks: Block) -> Solution:
    """`by_shard`, for work that solves."""
    estimates, converged, n_iter = zip(*by_shard(work, *blocks), strict=True)
    return Solution(merge(estimates), np.concatenate(converged), max(n_iter))


def solve(step: Step, source: Source, start: Estimate, *, max_iter: int) -> Solution:
    """Iterate `step` to its fixed point on all the rows."""
    tolerance = TOLERANCE if source.exhaustive else _WARM_TOLERANCE
    warm = fixed_point(on_block(step, source.sample), start, max_iter=max_iter, tolerance=tolerance)
    if source.exhaustive:
        return warm
    result = refine(step, source, warm.estimate.where(~warm.estimate.singular, start), max_iter)
    return result._replace(n_iter=warm.n_iter + result.n_iter)


def refine(step: Step, source: Source, start: Estimate, max_iter: int) -> Solution:
    """The part of `solve` that takes passes."""
    last_change, setbacks = np.full(len(start), np.inf), np.zeros(len(start), int)

    def corrected(estimate: Estimate, active: Array) -> Estimate:
        nonlocal last_change, setbacks
        plain = step(source, estimate)
        change = np.abs((plain.vector - estimate.vector) / plain.units).max(axis=1)
        # Where the sample proves a poor guide, fall back on plain steps.
        last_change, setbacks = change, setbacks + (change >= last_change)
        defect = plain.vector - step(source.sample, estimate).vector
        local = on_block(step, source.sample)
        inner = fixed_point(
            lambda at, going: at.from_vector(local(at, going).vector + defect),
            plain,
            max_iter=_INNER_STEPS,
            tolerance=max(1e-3 * float(change[active].min()), TOLERANCE),
            active=active & (setbacks < 3),
        )
        return inner.estimate.where(~inner.estimate.singular, plain)

    return fixed_point(corrected, start, max_iter=max_iter, tolerance=_PASS_TOLERANCE)
