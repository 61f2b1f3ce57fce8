"""The loops of transformed rank correlations: principal axes, and filled rows along them."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import kernel

_SWEEPS = 60


@kernel
def principal_axes(matrices: Array) -> Array:
    """The eigenvectors of symmetric matrices, as rows.

    Jacobi's method, unlike LAPACK's, keeps the small axes accurate when units differ hugely.
    """
    m, axes = matrices.shape[1], np.zeros(matrices.shape)
    for g in range(len(matrices)):
        a, v = matrices[g].copy(), axes[g]
        for j in range(m):
            v[j, j] = 1.0
        for _ in range(_SWEEPS):
            turned = False
            for j in range(m):
                for k in range(j):
                    if abs(a[j, k]) <= 1e-14 * np.sqrt(abs(a[j, j])) * np.sqrt(abs(a[k, k])):
                        continue
                    angle, turned = np.arctan(2 * a[j, k] / (a[k, k] - a[j, j])) / 2, True
                    c, s = np.cos(angle), np.sin(angle)
                    for i in range(m):
                        a[j, i], a[k, i] = c * a[j, i] - s * a[k, i], s * a[j, i] + c * a[k, i]
                        v[j, i], v[k, i] = c * v[j, i] - s * v[k, i], s * v[j, i] + c * v[k, i]
                    for i in range(m):
                        a[i, j], a[i, k] = c * a[i, j] - s * a[i, k], s * a[i, j] + c * a[i, k]
                    a[j, k] = a[k, j] = 0.0
            if not turned:
                break
    return axes


@kernel
def coordinates(
    values: Array, bounds: Array, median: Array, merit: Array, slopes: Array, axes: Array
) -> Array:
    """Rows measured from `median` along `axes`, after filling their missing cells.

    Cell j is `slopes[g, j, k]` times the observed cell k of greatest positive `merit[g, j, k]`.
    """
    m, tile = len(values), 256
    out, centred = np.zeros(values.shape), np.empty((m, tile))
    for g in range(len(bounds) - 1):
        for first in range(bounds[g], bounds[g + 1], tile):
            n = min(tile, bounds[g + 1] - first)
            for j in range(m):
                row = values[j, first : first + n]
                for i in range(n):
                    centred[j, i] = row[i] - median[g, j]
                    if np.isnan(row[i]):
                        best = centred[j, i] = 0.0
                        for k in range(m):
                            x = values[k, first + i]
                            if merit[g, j, k] > best and not np.isnan(x):
                                best = merit[g, j, k]
                                centred[j, i] = slopes[g, j, k] * (x - median[g, k])
            for k in range(m):
                along = out[k, first : first + n]
                for j in range(m):
                    loading = axes[g, k, j]
                    for i in range(n):
                        along[i] += loading * centred[j, i]
    return out
