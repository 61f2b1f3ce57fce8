"""The suggested deletes of Ghosh-Dastidar and Schafer (2006, section 2.5)."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import from_covariates, measure

#: Cells are deleted until the p-value of the rest is at least this.
LEVEL = 0.05
#: Subsets of one size are all tried while there are at most this many; then the search is greedy.
MAX_SUBSETS = 2000
#: Two cells are rivals when the squared distances left by deleting each differ by less than this.
CLOSE = 2.0
_FAR = 1e4  # in standard deviations; beyond it, what a deletion leaves is lost in rounding


def suggested_deletes(values: Array, groups: Array, estimate: Estimate) -> tuple[Array, Array]:
    """For outlying rows, each variable's rank (0 if it stays) and the first one's rival (or -1)."""
    k, centred = estimate.n_covariates, values * 0
    centred[k:] = values[k:] - from_covariates(values, groups, estimate)
    excess = np.abs(centred[k:]) / (_FAR * estimate.spread[groups, k:].T)
    centred[k:] *= (1 + np.log(np.maximum(excess, 1)) / 100) / np.maximum(excess, 1)
    ordinary = chi2_quantile(np.arange(len(values) - k + 1), LEVEL)
    ordinary[0] = np.inf
    rank, rival = kernels.deletes.search(
        centred,
        groups,
        measure(centred, groups, estimate.shifted(estimate.center))[0],
        estimate.inverses.precision,
        k,
        ordinary,
        MAX_SUBSETS,
        CLOSE,
    )
    return rank[k:], np.where(rival < 0, -1, rival - k)
