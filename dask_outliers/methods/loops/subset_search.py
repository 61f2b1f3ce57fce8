"""The search for the subset of least determinant: many starts, of which ever fewer go on."""

from __future__ import annotations

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.concentration import Trimming
from dask_outliers.methods.loops.starts import first_rows, ranking
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.concentration import (
    limit,
    log_det,
    maximize,
    remoteness,
    repeated,
    trimmed_moments,
)
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import expected_moments
from dask_outliers.numerics.merging import merge
from dask_outliers.numerics.quantiles import smallest

#: Each round's rows, steps, and starts that go on.
_ROUNDS = ((300, 2, 50), (1500, 4, 10), (1500, 12, 1))
_ROWS_PER_COLUMN = 5
_BATCH_CELLS = 1 << 18
_SUBSAMPLE_STREAM, _START_STREAM = -31, -32


def _subsample(block: Block, size: int, seed: int) -> Block:
    size = max(size, _ROWS_PER_COLUMN * len(block.values))
    if block.sizes.max() <= size:
        return block
    draws = uniforms(block.rows, seed, _SUBSAMPLE_STREAM)
    return block.select(
        draws <= block.lookup(smallest(block, draws, np.full(block.n_groups, size)))
    )


def _moments_of(block: Block, weights: Array, medians: Array) -> Estimate:
    """The mean and covariance of some rows, with the medians in their missing cells."""
    blank = Estimate.of(medians, np.zeros((*medians.shape, medians.shape[1])), block.n_covariates)
    values = np.where(np.isnan(block.values), medians.T.take(block.groups, axis=1), block.values)
    filled = block.rebuilt(values, block.weights, block.rows, block.starts)
    return expected_moments(filled, blank, weights).maximize(blank)


def _random_starts(block: Block, medians: Array, n_starts: int, seed: int) -> Estimate:
    """For each group in turn, `n_starts` estimates, each from one row more than has columns."""
    size = len(block.values) + 1
    draws = uniforms(np.arange(n_starts * size), seed, _START_STREAM)
    index = (block.bounds[:-1, None] + (draws * block.sizes[:, None]).astype(int)).ravel()
    owners = np.arange(len(index)) // size
    rows = Block.of(block.values[:, index], owners, owners[-1] + 1, block.n_covariates)
    return _moments_of(rows, rows.weights, np.repeat(medians, n_starts, axis=0))


def _advance(block: Block, starts: Estimate, trimming: Trimming, n_steps: int) -> Estimate:
    """Take steps from every start, in batches of bounded size."""
    trimming = Trimming.of(block, trimming.level, trimming.corrections)
    owners = np.arange(len(starts)) // (len(starts) // block.n_groups)
    size, parts = max(_BATCH_CELLS // (len(block.values) * block.sizes.max()), 1), []
    for first in range(0, len(starts), size):
        batch = np.arange(first, min(first + size, len(starts)))
        copies, own = repeated(block, owners[batch]), trimming.take(owners[batch])
        estimate = starts.take(batch)
        for _ in range(n_steps):
            estimate = own.step(copies, estimate)
        parts.append(estimate)
    return merge(parts)


def _best(block: Block, trimming: Trimming, n_starts: int, seed: int) -> Estimate:
    """Each group's winner among random starts and the half nearest to the medians."""
    rows = _subsample(block, _ROUNDS[-1][0], seed)
    rank, medians = ranking(rows, "scaled")
    nearest = rank <= rows.lookup(limit(rows, rank, trimming.level))
    central = _moments_of(rows, rows.weights * nearest, medians)
    starts, groups = _random_starts(rows, medians, n_starts, seed), np.arange(block.n_groups)
    order = np.argsort(np.append(groups, np.repeat(groups, n_starts)), kind="stable")
    starts = merge([central, starts]).take(order)
    for number, (size, n_steps, kept) in enumerate(_ROUNDS):
        starts = _advance(_subsample(rows, size, seed), starts, trimming, n_steps)
        found = log_det(starts).round(9).reshape(block.n_groups, -1)
        if number == 0:  # this early, a singular scatter marks a bad start, not an exact fit
            found[np.isneginf(found)] = np.inf
        order = np.argsort(found, axis=1, kind="stable")[:, :kept]
        starts = starts.take((order + groups[:, None] * found.shape[1]).ravel())
    return starts


def search(source: Source, trimming: Trimming, n_starts: int, max_iter: int) -> Solution:
    """The subset of least determinant in each group's sample."""
    sample, parts = source.sample, []
    size = max(8 * _BATCH_CELLS // (n_starts * len(sample.values) ** 2), 1)
    for first in range(0, sample.n_groups, size):
        groups = np.arange(first, min(first + size, sample.n_groups))
        parts.append(_best(repeated(sample, groups), trimming.take(groups), n_starts, source.seed))
    best, n_numeric = merge(parts), len(source.layout.roles.predictors)
    if sample.n_covariates > n_numeric:  # a category that the subset lacks would never come back
        rank = remoteness(sample, best, trimming.complete)
        inside = rank <= sample.lookup(limit(sample, rank, trimming.level))
        inside |= first_rows(sample, rank, sample.sizes // 4, n_numeric)
        moments = trimmed_moments(sample, best, sample.weights * inside, trimming.corrections)
        best = maximize(moments, best).where(~best.singular, best)
    return trimming.settle(sample, best, max_iter)
