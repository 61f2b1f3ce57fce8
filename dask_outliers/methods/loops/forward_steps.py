"""The steps of a forward search on rows in memory, for all groups together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_outliers.methods.loops.starts import ranking, robust_start
from dask_outliers.methods.loops.subsets import fit_subset, tally_of
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import compress, detrended, distances, expected_moments
from dask_outliers.numerics.leverage import covariate_distances
from dask_outliers.numerics.quantiles import quantile, scaled_mad, smallest

_BISQUARE, _BISQUARE_STEPS = 4.685, 15
_EXACT_SHARE = 1e-10  # of a column's variance, left to it where it follows exactly from others
#: A trajectory keeps at most this many steps; fewer where the groups would exceed the total.
_STEPS_KEPT, _LEAST_STEPS_KEPT, _TOTAL_KEPT = 200, 10, 200_000


class Search(NamedTuple):
    """Where a search stopped. `tied` groups had a subset in which some column did not vary."""

    solution: Solution
    size: Array
    tied: Array
    trajectory: Array


def bisquare_ranking(block: Block) -> tuple[Array, Array]:
    """Each row's mean squared residual from a bisquare fit, in MADs; and each group's medians."""
    (rank, medians), estimate = ranking(block, "scaled"), robust_start(block)
    groups = block.groups
    for _ in range(_BISQUARE_STEPS):
        weights = block.weights * np.maximum(1 - rank / _BISQUARE**2, 0) ** 2
        estimate = expected_moments(block, estimate, weights).maximize(estimate)
        away = np.abs(detrended(block.values, groups, estimate))
        mad = scaled_mad(lambda level, away=away: quantile(block, away, level))  # type: ignore[misc]
        scaled = np.minimum(ratio(away, mad.T.take(groups, axis=1)), 1e120)
        rank = (np.fmax(scaled, 0) ** 2).sum(axis=0) / block.observed
    return rank, medians


def loosened(estimate: Estimate) -> Estimate:
    """The estimate with a trace of noise in its exact relations, so that rows can be judged."""
    if not estimate.singular.any():
        return estimate
    checked = np.arange(estimate.center.shape[1]) >= estimate.n_covariates
    noise = _EXACT_SHARE * estimate.singular[:, None, None] * np.diag(checked)
    return replace(estimate, scatter=estimate.scatter * (1 + noise))


def degrees_of_freedom(size: Array, n_covariates: int) -> Array:
    """What a subset of that size leaves for the residual scatter."""
    return np.maximum(size - n_covariates - 1, 1)


def _studentized(block: Block, estimate: Estimate, inside: Array, size: Array) -> Array:
    """The variance of each row's residual over that of an error: 1 - h inside, 1 + h outside."""
    spread = 1 + covariate_distances(block, estimate)
    share = ratio(block.weights, block.lookup(block.group_sums(block.weights * inside)))
    return np.where(inside, np.maximum(1 - share * spread, 1e-6), 1 + spread / block.lookup(size))


def _thinned(steps: Array, counts: Array) -> Array:
    """Of each group's `counts` steps, the last ones and an even choice of those before."""
    most = int(np.clip(_TOTAL_KEPT // len(counts), _LEAST_STEPS_KEPT, _STEPS_KEPT))
    if steps.shape[1] <= most:
        return steps
    place, half, extra = np.arange(most), most // 2, np.maximum(counts - most, 0)[:, None]
    index = place + extra * np.minimum(place, half) // half
    return np.take_along_axis(steps, index[:, :, None], axis=1)


def search(
    block: Block,
    rank: Array,
    first: Array,
    cutoffs: Callable[[Array], Array],
    *,
    longest: Array,
    leverage: bool,
    max_iter: int,
) -> Search:
    """Grow each group's subset from the rows `first` until no further row is within the cutoff.

    `cutoffs` gives, from the subsets' sizes, a table by group and number of observed variables.
    A step takes in half of the rows that are within it, at least one and at most `longest`.
    """
    n, zero = block.sizes, np.zeros((block.n_groups, len(block.values)))
    inside, reach, target = first.copy(), rank.copy(), np.zeros(len(n), int)
    active, tied, counts = n > 0, np.zeros(len(n), bool), np.zeros(len(n), int)
    estimate, steps = None, []
    part, at = block, np.arange(len(block))
    while True:
        own = inside[at]
        tally, points = tally_of(part, own), compress(part, part.weights * own, zero)
        estimate = fit_subset(points, tally, estimate, active, rough=True).estimate
        size, judge = np.maximum(tally[0].astype(int), 1), loosened(estimate)
        table, flat = cutoffs(size), judge.singular & active
        unbiased = degrees_of_freedom(size, block.n_covariates) / size
        found = distances(part, judge) / part.lookup(table / unbiased[:, None])
        if leverage:
            found /= _studentized(part, judge, own, size)
        reach[at] = found = np.where(part.lookup(flat), reach[at], found)

        following = smallest(part, found, np.minimum(size + 1, part.sizes))
        following = np.where(flat | (size >= n), np.nan, following) * table[:, -1]
        steps.append(np.where(active, [size, following, table[:, -1]], np.nan))
        counts += active
        tied |= flat

        size = np.maximum(size, target)
        waiting = np.where(flat, n, part.group_sums(found <= 1).astype(int)) - size
        going = active & (waiting > 0)
        if not going.any() or len(steps) == max_iter:
            break
        target = size + np.clip(waiting // 2, 1, np.where(flat, n, longest))
        if (going != active).any():
            keep = part.lookup(going)
            part, at, active = part.select(keep), at[keep], going
        inside[at] = reach[at] <= part.lookup(smallest(part, reach[at], target * active))

    tally, points = tally_of(block, inside), compress(block, block.weights * inside, zero)
    fit = fit_subset(points, tally, estimate, n > 0, rough=False)
    solution = Solution(fit.estimate, (fit.converged | fit.estimate.singular) & ~going, len(steps))
    return Search(solution, tally[0], tied, _thinned(np.array(steps).transpose(2, 0, 1), counts))
