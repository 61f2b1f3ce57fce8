"""Rankings of the sample's rows from typical to strange, for methods that start from a subset."""

from __future__ import annotations

import numpy as np

from dask_outliers.engine.solve import by_shard, on_block
from dask_outliers.methods.loops.eem import eem
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point
from dask_outliers.numerics.gaussian import (
    Moments,
    detrended,
    distances,
    expected_moments,
    independent,
    pair_counts,
)
from dask_outliers.numerics.quantiles import median_and_mad, quantile, smallest

_REGRESSION_STEPS = 20
_ROWS_PER_PAIR = 5
_ROWS_PER_LEVEL = 3


def robust_start(sample: Block) -> Estimate:
    """Medians and MADs, with no correlation."""
    median, mad = map(np.nan_to_num, median_and_mad(sample, sample.values))
    return Estimate.of(median, mad[:, :, None] ** 2 * np.eye(mad.shape[1]), sample.n_covariates)


def cauchy_moments(block: Block, estimate: Estimate) -> Moments:
    weights = block.weights * (1 + block.observed) / (1 + distances(block, estimate))
    return expected_moments(block, estimate, weights, block.weights)


def cauchy_step(rows: Rows, estimate: Estimate) -> Estimate:
    return rows.reduce(cauchy_moments, estimate).maximize(estimate)


def residuals(block: Block) -> Array:
    """The variables, less what a regression with Cauchy errors predicts from the covariates."""
    if block.n_covariates == 0:
        return block.values
    start = robust_start(block)
    step = on_block(cauchy_step, block)
    fit = fixed_point(step, start, max_iter=_REGRESSION_STEPS, tolerance=1e-2).estimate
    return detrended(block.values, block.groups, fit)


def ranking(block: Block, start: str) -> tuple[Array, Array]:
    """Each row's mean squared deviation over its observed cells; and each group's medians."""
    ranks, medians = zip(*by_shard(lambda _, own: _ranking(own, start), block), strict=True)
    return np.concatenate(ranks), np.concatenate(medians)


def _ranking(block: Block, start: str) -> tuple[Array, Array]:
    if start == "mahalanobis":
        fit = eem(block, independent(block), max_iter=50, tolerance=1e-4).estimate
        medians = quantile(block, block.values, 0.5)
        return distances(block, fit) / block.observed, np.nan_to_num(medians)
    values, groups = residuals(block), block.groups
    median, mad = median_and_mad(block, values)
    deviations = values - median.T.take(groups, axis=1)
    if start == "scaled":
        deviations = ratio(deviations, mad.T.take(groups, axis=1))
    medians = quantile(block, block.values, 0.5) if block.n_covariates else median
    squares = np.fmax(np.minimum(np.abs(deviations), 1e120), 0) ** 2
    return squares.sum(axis=0) / block.observed, np.nan_to_num(medians)


def first_rows(block: Block, rank: Array, size: Array, n_numeric: int) -> Array:
    """The best `size` rows of each group, and as many more as it takes to estimate a model.

    Each pair of columns must be observed together in a few of them, and each category of a
    covariate must show every variable. Covariates past the first `n_numeric` are category dummies.
    """
    n = block.sizes
    wanted = np.minimum(pair_counts(block, np.ones(len(block), bool)) // 4, _ROWS_PER_PAIR)
    while True:
        inside = rank <= block.lookup(smallest(block, rank, size))
        short = (pair_counts(block, inside) < wanted).any(axis=(1, 2)) & (size < n // 2)
        if not short.any():
            break
        size = np.where(short, np.minimum(size + size // 4 + 1, n // 2), size)
    dummies, seen = block.values[n_numeric : block.n_covariates], ~np.isnan(block.values)
    for member in (dummy == level for dummy in dummies for level in (1, 0)):
        half = (block.group_sums(member) + 1) // 2
        inside |= _best(block, rank, member, np.minimum(half, _ROWS_PER_LEVEL))
        lacking = (block.group_sums(seen & (member & inside)) == 0) & (half > 0)
        for j in np.flatnonzero(lacking.any(axis=1)):
            inside |= _best(block, rank, member & seen[j], lacking[j].astype(int))
    return inside


def _best(block: Block, rank: Array, among: Array, count: Array) -> Array:
    own = np.where(among, rank, 1e300)
    return among & (own <= block.lookup(smallest(block, own, count)))
