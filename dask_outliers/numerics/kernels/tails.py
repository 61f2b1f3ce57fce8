"""The chi-square tail for whole degrees of freedom, in a form that never underflows."""

from __future__ import annotations

import math

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import kernel

_FAR = 600.0  # exp(-_FAR) is still a normal float


@kernel
def chi2_series(distance2: Array, df: Array, decay: Array) -> tuple[Array, Array]:
    """The tail by its closed form, given `decay` = exp(-distance2 / 2); and the far rows."""
    tail, far = np.empty(len(df)), np.zeros(len(df), np.bool_)
    reciprocal = np.ones(2 + (df.max() if len(df) else 0))
    for j in range(1, len(reciprocal)):
        reciprocal[j] = 1 / j
    for i in range(len(df)):
        x, q = distance2[i], df[i]
        if q < 1 or x >= 2 * _FAR:
            tail[i], far[i] = 1.0, q >= 1
            continue
        series = 1.0 if q > 1 else 0.0
        for j in range(q - 2, 1, -2):
            series = 1 + series * (x * reciprocal[np.uint64(j)])
        if q % 2:
            root = math.sqrt(x / 2)
            tail[i] = math.erfc(root) + decay[i] * series * root * (2 / math.sqrt(math.pi))
        else:
            tail[i] = decay[i] * series
        tail[i] = min(tail[i], 1.0)
    return tail, far


@kernel
def chi2_far(distance2: Array, df: Array) -> Array:
    """The log of the tail by its asymptotic series, for distances beyond the closed form."""
    out = np.empty(len(df))
    for i in range(len(df)):
        half, shape = distance2[i] / 2, df[i] / 2
        term = series = 1.0
        j = 1
        while abs(term) > 1e-17 * series:
            term *= (shape - j) / half
            series += term
            j += 1
        out[i] = min((shape - 1) * math.log(half) - half - math.lgamma(shape) + math.log(series), 0)
    return out
