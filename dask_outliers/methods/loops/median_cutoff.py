"""The published cutoff of TRC and GIMCD, which takes its scale from the median distance."""

from __future__ import annotations

from functools import partial

import numpy as np

from dask_outliers.engine.quantiles import quantiles
from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.cutoffs import rescaled
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import f_quantile
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import distances


def _relative_distances(estimate: Estimate, unit: Array, block: Block) -> Array:
    return (distances(block, estimate) / block.per_row(unit[block.run_observed]))[None]


def median_distance(source: Source, estimate: Estimate, unit: Array) -> Array:
    """Each group's weighted median of d2 over `unit`, a table by number of observed variables.

    It is 1 where there is no positive median, as in a degenerate group.
    """
    median = quantiles(source, partial(_relative_distances, estimate, unit), [0.5])[:, 0, 0]
    return np.where((median > 0) & np.isfinite(median), median, 1.0)


def median_cutoffs(source: Source, estimate: Estimate, alpha_level: Array | float) -> Array:
    """Cutoffs by group and number q of observed variables, for each group's level of the test.

    d2 p/q is compared with its weighted median times F(1 - level; p, n - p) / F(0.5; p, n - p).
    """
    p = source.sample.n_variables
    df = np.maximum(source.n_rows - p, 1)
    median = median_distance(source, estimate, np.arange(p + 1) / p)
    return rescaled(median * f_quantile(p, df, alpha_level) / f_quantile(p, df, 0.5), p)
