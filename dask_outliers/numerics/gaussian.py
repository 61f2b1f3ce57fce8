"""What a normal estimate says about the rows of a block, and what they say about it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels, twins
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate

_UNUSED = np.empty(0)


class Moments(NamedTuple):
    """Expected sufficient statistics per group, about the centre of the current estimate."""

    weight: Array
    divisor: Array
    sums: Array
    cross: Array

    def maximize(self, current: Estimate) -> Estimate:
        """The M-step. A column that varies only by rounding gets a variance of exactly 0."""
        shift = ratio(self.sums, self.weight[:, None])
        center = current.center + shift
        divisor = self.divisor[:, None, None]
        scatter = ratio(self.cross - outer(shift) * self.weight[:, None, None], divisor)
        squares = ratio(np.diagonal(self.cross, axis1=1, axis2=2), divisor[:, 0])
        rounding = 1e-13 * squares + (1e-15 * center) ** 2
        varies = np.diagonal(scatter, axis1=1, axis2=2) > rounding
        return replace(current, center=center, scatter=scatter * outer(varies))


def _e_step(
    block: Block, estimate: Estimate, want: int, weights: Array = _UNUSED, spread: Array = _UNUSED
) -> tuple[Array, ...]:
    return twins.gaussian.e_step(
        block.values,
        block.starts,
        block.run_group,
        estimate.center,
        *estimate.inverses[:3],
        weights,
        spread,
        want,
    )


def distances(block: Block, estimate: Estimate) -> Array:
    """Each row's squared Mahalanobis distance on its observed variables, given its covariates."""
    return _e_step(block, estimate, twins.gaussian.DISTANCES)[0]


def expected_moments(
    block: Block,
    estimate: Estimate,
    weights: Array | None = None,
    spread_weights: Array | None = None,
) -> Moments:
    """The E-step.

    Filled rows count by `weights`, by default the sampling weights. Their conditional
    covariances and the scatter's divisor count by `spread_weights`, by default `weights`.
    """
    weights = block.weights if weights is None else weights
    spread = weights if spread_weights is None else spread_weights
    _, totals, sums, cross, *_ = _e_step(block, estimate, twins.gaussian.MOMENTS, weights, spread)
    return Moments(totals[0], totals[1], sums, cross)


def conditional(block: Block, estimate: Estimate) -> tuple[Array, Array]:
    """The values with conditional means in the unobserved cells, and those cells' variances."""
    *_, filled, variance = _e_step(block, estimate, twins.gaussian.FILLED)
    return filled, variance


def predict(values: Array, groups: Array, estimate: Estimate) -> tuple[Array, Array]:
    """`conditional` for rows in any order."""
    block = Block.of(values, groups, len(estimate), estimate.n_covariates)
    filled, variance = conditional(block, estimate)
    return block.unsorted(filled), block.unsorted(variance)


def from_covariates(values: Array, groups: Array, estimate: Estimate) -> Array:
    """What each row's covariates alone predict for its variables."""
    if estimate.n_covariates == 0:
        return estimate.center.T.take(groups, axis=1)
    blank = values.copy()
    blank[estimate.n_covariates :] = np.nan
    return predict(blank, groups, estimate)[0][estimate.n_covariates :]


def detrended(values: Array, groups: Array, trend: Estimate | None) -> Array:
    """The variables, less what their regression on the covariates predicts."""
    if trend is None:
        return values
    return values[trend.n_covariates :] - from_covariates(values, groups, trend)


def measure(values: Array | list[Array], groups: Array, estimate: Estimate) -> tuple[Array, Array]:
    """Squared distances and numbers of observed variables, for rows in any order."""
    block = Block.of(values, groups, len(estimate), estimate.n_covariates)
    return block.unsorted(distances(block, estimate)), block.unsorted(block.observed)


def compress(block: Block, weights: Array, origin: Array) -> Block:
    """A small block, measured from `origin`, with the same moments in every pattern.

    The E-step of the normal model sees a pattern only through its weight, mean and
    cross-products, so EM gives the same result on the small block as on the rows.
    """
    values, weights, starts = kernels.gaussian.compress(
        block.values, block.starts, block.run_group, weights, origin
    )
    return block.rebuilt(values, weights, np.zeros(len(weights), np.int64), starts)


def independent(block: Block) -> Estimate:
    """Weighted means and variances of the observed cells, with no correlation: a start for EM."""
    seen = ~np.isnan(block.values)
    weights, groups = block.weights * seen, block.groups
    values, total = np.where(seen, block.values, 0.0), block.group_sums(weights)
    center = ratio(block.group_sums(weights * values), total)
    center += ratio(block.group_sums(weights * (values - center[:, groups])), total)
    variance = ratio(block.group_sums(weights * (values - center[:, groups]) ** 2), total)
    variance *= variance > (1e-15 * center) ** 2
    scatter = variance.T[:, :, None] * np.eye(len(center))
    return Estimate.of(center.T.copy(), scatter, block.n_covariates)


def pair_counts(block: Block, inside: Array) -> Array:
    """How many of the rows `inside` observe each pair of columns, (groups, d, d)."""
    counts = kernels.runs.tally(block.starts, block.rows, inside)[0]
    seen = 1.0 - np.isnan(block.values[:, block.starts[:-1]])
    patterns = Block.of(seen, block.run_group, block.n_groups, weights=counts)
    d = len(seen)
    zero = Estimate.of(np.zeros((block.n_groups, d)), np.zeros((block.n_groups, d, d)))
    return expected_moments(patterns, zero).cross
