"""The refit of a raw, inefficient estimate on all the rows that it finds ordinary."""

from __future__ import annotations

import numpy as np

from dask_outliers.engine.solve import on_block, refine
from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.eem import Patterns, patterns_fit, ridged
from dask_outliers.methods.loops.subsets import ridge_for, tally_of
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.concentration import consistency, maximize, trimmed_moments
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution, fixed_point
from dask_outliers.numerics.gaussian import Moments, distances
from dask_outliers.numerics.small_samples import new_row_cutoffs, outside_cutoffs

#: The share of clean rows that the refit leaves out.
TRIMMED = 0.025
_REPEATS, _SURE_DEGREES = 5, 10  # the latter for each variable
_EM_STEPS, _EM_PASSES, _TOLERANCE = 2000, 100, 1e-8


def _ordinary(block: Block, raw: Estimate, cutoffs: Array) -> Array:
    return distances(block, raw) <= block.lookup(cutoffs)


def _patterns(block: Block, raw: Estimate, cutoffs: Array) -> Patterns:
    return Patterns.of(block, block.weights * _ordinary(block, raw, cutoffs), raw.center)


def _point_moments(block: Block, at: Estimate, corrections: Array) -> Moments:
    return trimmed_moments(block, at, block.weights, corrections)


def _row_moments(
    block: Block, at: Estimate, corrections: Array, raw: Estimate, cutoffs: Array
) -> Moments:
    return trimmed_moments(block, at, block.weights * _ordinary(block, raw, cutoffs), corrections)


def _refit(source: Source, raw: Estimate, cutoffs: Array) -> tuple[Solution, Array]:
    """Consistent EEM on the rows within `cutoffs` of `raw`; and the share of rows that they are."""
    sample = source.sample
    kept = tally_of(sample, _ordinary(sample, raw, cutoffs)) / sample.sizes
    ridge = ridge_for(kept * source.n_rows, len(sample.values))
    corrections = consistency(np.full(len(raw), 1 - TRIMMED), sample.n_variables)

    def on_points(rows: Rows, at: Estimate) -> Estimate:
        return ridged(maximize(rows.reduce(_point_moments, at, corrections), at), ridge)

    def on_rows(rows: Rows, at: Estimate) -> Estimate:
        return ridged(maximize(rows.reduce(_row_moments, at, corrections, raw, cutoffs), at), ridge)

    if not (source.exhaustive or patterns_fit(source)):
        return refine(on_rows, source, raw, _EM_PASSES), kept[0]
    step = on_block(on_points, source.reduce(_patterns, raw, cutoffs).points)
    fit = fixed_point(step, raw.shifted(raw.center), max_iter=_EM_STEPS, tolerance=_TOLERANCE)
    return fit._replace(estimate=fit.estimate.shifted(-raw.center)), kept[0]


def reweight(source: Source, raw: Estimate, degrees: Array, n: Array) -> tuple[Solution, Array]:
    """Refit an estimate with these `degrees` of freedom, from groups worth `n` complete rows.

    A raw estimate from few rows shuts out too many clean ones, so there the refit is repeated.
    Returns also the share of each group's rows that were kept.
    """
    sample, p = source.sample, source.sample.n_variables
    fit, kept = _refit(source, raw, outside_cutoffs(degrees, p, TRIMMED))
    unsure = degrees < _SURE_DEGREES * p
    for _ in range(_REPEATS):
        # The kept rows were picked for agreeing, so each row shut out counts against their number.
        size = np.maximum(n * np.maximum(2 * kept - 1, 0.6 * kept), p + 2)
        cutoffs = new_row_cutoffs(size, p, TRIMMED)
        passing = sample.group_sums(_ordinary(sample, fit.estimate, cutoffs)) / sample.sizes
        unsure &= (passing > kept) & ~fit.estimate.singular
        if not unsure.any():
            break
        again, kept = _refit(source, fit.estimate, cutoffs)[0], np.where(unsure, passing, kept)
        converged = np.where(unsure, again.converged, fit.converged)
        fit = Solution(again.estimate.where(unsure, fit.estimate), converged, again.n_iter)
    return fit, kept
