"""The chi-square tail for whole degrees of freedom, in a form that never underflows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import kernel

_TILE = 512
_BEND = 3.0


def _erfcx_polynomial() -> tuple[float, ...]:
    """(x + b) erfcx(x) as a polynomial in (x - b) / (x + b), highest power first.

    Unlike a call of erfc, a polynomial vectorises. This one is good to 13 digits.
    """

    def target(t: Any) -> Any:
        x = _BEND * (1 + t) / (1 - t)
        return (x + _BEND) * special.erfcx(x)

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(target, 23))[::-1].tolist())


_ERFCX = _erfcx_polynomial()


@kernel
def chi2_series(distance2: Array, df: Array, largest: float) -> Array:
    """The tail times exp(distance2 / 2) by its closed form, for distances up to `largest`."""
    out, x, q = np.empty(len(df)), np.empty(_TILE), np.empty(_TILE, np.int64)
    series, scaled, bent = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    for lo in range(0, len(df), _TILE):
        n, first, most, any_odd = min(_TILE, len(df) - lo), np.uint64(lo), 0, 0
        for t in range(n):
            x[t], q[t] = min(distance2[first + np.uint64(t)], largest), df[first + np.uint64(t)]
            series[t] = 1.0 if q[t] > 1 else 0.0
            most, any_odd = max(most, q[t]), any_odd | (q[t] & 1)
        for j in range(most // 2 - 1, 0, -1):
            even, odd = 1 / (2 * j), 1 / (2 * j + 1)
            for t in range(n):
                longer = 1 + series[t] * (x[t] * (odd if q[t] & 1 else even))
                series[t] = longer if 2 * j + 2 <= q[t] else series[t]
        if any_odd:
            for t in range(n):
                x[t] = math.sqrt(x[t] / 2)
                bent[t], scaled[t] = (x[t] - _BEND) / (x[t] + _BEND), 0.0
            for j in range(0, len(_ERFCX), 4):
                a, b, c, e = _ERFCX[j], _ERFCX[j + 1], _ERFCX[j + 2], _ERFCX[j + 3]
                for t in range(n):
                    scaled[t] = (((scaled[t] * bent[t] + a) * bent[t] + b) * bent[t] + c) * bent[
                        t
                    ] + e
            for t in range(n):
                whole = scaled[t] / (x[t] + _BEND) + series[t] * x[t] * (2 / math.sqrt(math.pi))
                series[t] = whole if q[t] & 1 else series[t]
        for t in range(n):
            out[first + np.uint64(t)] = series[t] if q[t] else np.inf
    return out


@kernel
def chi2_far(distance2: Array, df: Array) -> Array:
    """The log of the tail by its asymptotic series, for distances beyond the closed form."""
    out = np.empty(len(df))
    for i in range(len(df)):
        half, shape = distance2[i] / 2, df[i] / 2
        if shape == 0:
            out[i] = 0.0
            continue
        term = series = 1.0
        j = 1
        while abs(term) > 1e-17 * series:
            term *= (shape - j) / half
            series += term
            j += 1
        out[i] = min((shape - 1) * math.log(half) - half - math.lgamma(shape) + math.log(series), 0)
    return out
