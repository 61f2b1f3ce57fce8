"""Weighted quantiles and MADs of rows that are all in memory.

The quantile is the first value whose cumulative weight passes the level, or the midpoint of two
neighbours where the level falls exactly between them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block

#: The quantiles of the deviations that stand in, one after another, for a MAD of 0.
MAD_LEVELS = (0.75, 0.9, 0.95, 0.99, 0.999, 1 - 1e-9)


def quantile(block: Block, values: Array, level: float | Array) -> Array:
    """Quantiles of `values` (m, n) over the block's groups and weights, as (groups, m)."""
    levels = np.full(block.n_groups, level, float)
    return kernels.selection.quantiles(values, block.weights, block.bounds, levels)


def smallest(block: Block, values: Array, count: Array) -> Array:
    """Per group, the value that `count` of its rows are at or below; -inf for a count of 0."""
    levels = (count - 0.5) / np.maximum(block.sizes, 1)
    found = kernels.selection.quantiles(values[None], np.ones(len(block)), block.bounds, levels)
    return np.where(count > 0, found[:, 0], -np.inf)


def scaled_mad(deviation_quantile: Callable[[float], Array]) -> Array:
    """The MAD, scaled to a normal SD. Where ties make it 0, a wider quantile takes its place."""
    mad = 1.4826 * deviation_quantile(0.5)
    for level in MAD_LEVELS:
        if not (mad == 0).any():
            break
        wider = deviation_quantile(level) / special.ndtri((1 + min(level, 0.999)) / 2)
        mad = np.where(mad == 0, wider, mad)
    return mad


def deviations(block: Block, values: Array, center: Array) -> Array:
    """The absolute distances of `values` (m, n) from their group's `center` (groups, m)."""
    out = np.repeat(center.T, block.sizes, axis=1)
    return np.abs(np.subtract(values, out, out=out), out=out)


def median_and_mad(block: Block, values: Array) -> tuple[Array, Array]:
    """Weighted medians and scaled MADs of `values` (m, n), each as (groups, m)."""
    median = quantile(block, values, 0.5)
    spread = deviations(block, values, median)
    return median, scaled_mad(lambda level: quantile(block, spread, level))
