"""Concentration steps on rows in memory: keep the likeliest share of the weight, and refit.

Every estimate is consistent at the normal model. Trimming shrinks a row with few observed cells
more than a complete one, so each row is inflated by the factor for its own number of cells.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import chi2_quantile, chi2_tail, trimming_factor
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import Moments, distances, expected_moments


def consistency(share: Array, n_variables: int) -> Array:
    """What restores the scatter of the central `share`, by group and number of observed cells."""
    observed = np.maximum(np.arange(n_variables + 1), 1)
    return trimming_factor(observed, chi2_quantile(observed, 1 - share[:, None]))


def effective_rows(block: Block) -> Array:
    """Per group, how many equally weighted rows would give as sure an estimate (Kish)."""
    shares = block.weights / block.lookup(block.group_sums(block.weights))
    return 1 / block.group_sums(shares**2)


def remoteness(block: Block, estimate: Estimate, complete: bool) -> Array:
    """Minus the log of each row's tail probability; if `complete`, just its squared distance."""
    distance2 = distances(block, estimate)
    return distance2 if complete else -chi2_tail(distance2, block.observed)[1]


def limit(block: Block, rank: Array, levels: Array) -> Array:
    """The weighted quantile of `rank` in each group, at that group's level."""
    return kernels.selection.quantiles(rank[None], block.weights, block.bounds, levels)[:, 0]


def trimmed_moments(block: Block, estimate: Estimate, weights: Array, factors: Array) -> Moments:
    """The E-step of a trimmed subset, given its `consistency` factors."""
    return expected_moments(block, estimate, weights * block.lookup(factors), weights)


def maximize(moments: Moments, current: Estimate) -> Estimate:
    """The M-step for `trimmed_moments`. The covariates were not trimmed, so are not inflated."""
    estimate = moments.maximize(current)
    if not estimate.n_covariates:
        return estimate
    factor = np.maximum(ratio(moments.weight, moments.divisor), 1)
    return replace(estimate, scatter=estimate.scatter / factor[:, None, None]).inflated(factor)


def log_det(estimate: Estimate) -> Array:
    """The log determinant of each group's residual scatter; -inf where that is singular."""
    diagonal = np.diagonal(estimate.inverses.whitening, axis1=1, axis2=2)
    found = -2 * np.log(diagonal[:, estimate.n_covariates :]).sum(axis=1)
    return np.where(estimate.singular, -np.inf, found)


class Core(NamedTuple):
    """Rows that are not at hand: the moments of those in the subset, and the weight of all."""

    moments: Moments
    origin: Array
    total_weight: Array

    def about(self, center: Array) -> Moments:
        """The moments, measured from another centre."""
        weight, divisor, sums, cross = self.moments
        shift = center - self.origin
        mixed = sums[:, :, None] * shift[:, None, :]
        cross = cross - mixed - mixed.swapaxes(1, 2) + weight[:, None, None] * outer(shift)
        return Moments(weight, divisor, sums - weight[:, None] * shift, cross)


def repeated(block: Block, groups: Array) -> Block:
    """A block whose group i is a copy of group `groups[i]`, so that starts advance together."""
    first_runs = np.searchsorted(block.run_group, np.arange(block.n_groups + 1))
    n_runs = np.diff(first_runs)[groups]
    runs = _ranges(first_runs[groups], n_runs)
    index = _ranges(block.bounds[groups], block.sizes[groups])
    return Block(
        block.values.take(index, axis=1),
        block.weights[index],
        block.rows[index],
        np.append(0, np.cumsum(np.diff(block.starts)[runs])),
        np.repeat(np.arange(len(groups)), n_runs),
        block.run_observed[runs],
        len(groups),
        block.n_covariates,
    )


def _ranges(firsts: Array, lengths: Array) -> Array:
    return np.arange(lengths.sum()) + np.repeat(firsts - np.cumsum(lengths) + lengths, lengths)
