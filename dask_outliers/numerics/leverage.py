"""How far a row's covariates lie from those of the rows that a regression was fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import distances


def covariate_distances(block: Block, estimate: Estimate) -> Array:
    """Squared distances on the observed covariates. Among m rows, the leverage is (1 + this)/m."""
    k = estimate.n_covariates
    if k == 0:
        return np.zeros(len(block))
    margin = Estimate.of(estimate.center[:, :k].copy(), estimate.scatter[:, :k, :k].copy())
    return distances(replace(block, values=block.values[:k], n_covariates=0), margin)


def prediction_distances(size: Array, block: Block, estimate: Estimate) -> Array:
    """Squared distances of new rows from a fit to `size` rows per group, allowing for leverage.

    A row at the covariates' centre keeps its plain distance.
    """
    extra = covariate_distances(block, estimate) / block.lookup(size + 1.0)
    return distances(block, estimate) / (1 + extra)
