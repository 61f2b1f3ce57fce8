"""The chi-square tail, from scipy's."""

from __future__ import annotations

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array


def chi2_series(distance2: Array, df: Array, largest: float) -> Array:
    x = np.minimum(distance2, largest)
    return np.where(df > 0, special.chdtrc(np.maximum(df, 1), x) * np.exp(x / 2), np.inf)


def chi2_far(distance2: Array, df: Array) -> Array:
    half = distance2 / 2
    shape = np.maximum(df, 1) / 2
    term, series = np.ones((2, len(df)))
    j = 1
    while (going := np.abs(term) > 1e-17 * series).any():
        term = np.where(going, term * (shape - j) / half, 0)
        series += term
        j += 1
    logs = (shape - 1) * np.log(half) - half - special.gammaln(shape) + np.log(series)
    return np.where(df > 0, np.minimum(logs, 0), 0.0)
