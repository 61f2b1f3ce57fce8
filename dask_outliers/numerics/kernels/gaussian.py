"""Kernels for the incomplete normal: distances, conditional means and expected moments.

Rows are taken in tiles of one group, so that the inner loops run across rows and vectorise.
With P the precision matrix and x a centred row that holds zeros in its missing cells m, the
conditional mean of those cells is -P_mm^-1 (P x)_m and their covariance is P_mm^-1. The
distance of the filled row equals the distance of its observed cells.
"""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels.jit import compiled, kernel
from dask_outliers.numerics.plain.gaussian import (
    ALIASED,
    DISTANCES,
    FILLED,
    MOMENTS,
    NO_VARIANCE,
    SINGULAR,
)

TILE = 256
_WIDTH = TILE + 8  # keeps a tile's variables out of each other's cache sets
_SHORT_RUN = 8


@kernel
def factorize(scatter: Array, n_covariates: int) -> tuple[Array, Array, Array, Array]:
    """Whitening matrices, joint and covariate precisions, and each variable's free variance share.

    A variable that the earlier ones determine gets a tiny variance and predicts nothing, so the
    factors are always finite. Its share is reported as 0.
    """
    n_groups, d, k = len(scatter), scatter.shape[1], n_covariates
    whitening, precision = np.zeros((n_groups, d, d)), np.zeros((n_groups, d, d))
    covariate_precision, share = np.zeros((n_groups, k, k)), np.zeros((n_groups, d))
    lower = np.zeros((d, d))
    for g in range(n_groups):
        for i in range(d):
            variance = scatter[g, i, i]
            pivot = variance
            for j in range(i):
                total = scatter[g, i, j]
                for c in range(j):
                    total -= lower[i, c] * lower[j, c]
                usable = share[g, j] > 0 and variance > NO_VARIANCE
                lower[i, j] = total / lower[j, j] if usable else 0.0
                pivot -= lower[i, j] ** 2
            least = ALIASED if i < k else SINGULAR
            if not variance > NO_VARIANCE:
                pivot = NO_VARIANCE / 10 if i < k else 1.0
            elif pivot > least * variance:
                share[g, i] = pivot / variance
            else:
                pivot = least / 10 * variance
            lower[i, i] = np.sqrt(pivot)
            whitening[g, i, i] = 1 / lower[i, i]
            for j in range(i):
                factor = lower[i, j] / lower[i, i]
                for c in range(j + 1):
                    whitening[g, i, c] -= factor * whitening[g, j, c]
            for j in range(i + 1):
                for c in range(i + 1):
                    precision[g, j, c] += whitening[g, i, j] * whitening[g, i, c]
            if i == k - 1:
                for j in range(k):
                    for c in range(k):
                        covariate_precision[g, j, c] = precision[g, j, c]
    return whitening, precision, covariate_precision, share


@compiled
def _centre(values: Array, lo: int, n: int, center: Array, tile: Array) -> None:
    first = np.uint64(lo)
    for j in range(len(values)):
        middle = center[j]
        for t in range(n):
            value = values[j, first + np.uint64(t)]
            tile[j, t] = 0.0 if np.isnan(value) else value - middle


@compiled
def _invert(matrix: Array, index: Array, m: int, inverse: Array) -> None:
    """Invert the positive definite submatrix on the first `m` entries of `index`."""
    for a in range(m):
        for b in range(m):
            inverse[a, b] = matrix[index[a], index[b]]
    for c in range(m):
        scale = 1 / inverse[c, c] if inverse[c, c] > 0 else 0.0
        inverse[c, c] = 1.0
        for b in range(m):
            inverse[c, b] *= scale
        for a in range(m):
            if a != c:
                factor = inverse[a, c]
                inverse[a, c] = 0.0
                for b in range(m):
                    inverse[a, b] -= factor * inverse[c, b]


@compiled
def _pull(matrix: Array, index: Array, m: int, tile: Array, lo: int, hi: int, out: Array) -> None:
    """Rows `index` of `matrix` times the tile's columns from `lo` to `hi`."""
    first, last = np.uint64(lo), np.uint64(hi)
    for a in range(m):
        row = np.uint64(index[a])
        if hi - lo < _SHORT_RUN:
            for t in range(first, last):
                total = 0.0
                for j in range(len(matrix)):
                    total += matrix[row, j] * tile[j, t]
                out[a, t] = total
        else:
            for t in range(first, last):
                out[a, t] = 0.0
            for j in range(len(matrix)):
                factor = matrix[row, j]
                for t in range(first, last):
                    out[a, t] += factor * tile[j, t]


@compiled
def _fill(inverse: Array, index: Array, m: int, pull: Array, lo: int, hi: int, tile: Array) -> None:
    first, last = np.uint64(lo), np.uint64(hi)
    for a in range(m):
        row = np.uint64(index[a])
        if hi - lo < _SHORT_RUN:
            for t in range(first, last):
                total = 0.0
                for b in range(m):
                    total -= inverse[a, b] * pull[b, t]
                tile[row, t] = total
        else:
            for b in range(m):
                factor = inverse[a, b]
                for t in range(first, last):
                    tile[row, t] -= factor * pull[b, t]


@compiled
def _add_squares(whitening: Array, k: int, tile: Array, n: int, line: Array, out: Array) -> None:
    """Add the squared whitened coordinates, past the first `k`, to `out`."""
    for i in range(k, len(whitening)):
        for t in range(n):
            line[t] = 0.0
        j = 0
        while j + 3 <= i:
            a, b = whitening[i, j], whitening[i, j + 1]
            c, e = whitening[i, j + 2], whitening[i, j + 3]
            for t in range(n):
                line[t] += (
                    a * tile[j, t] + b * tile[j + 1, t] + c * tile[j + 2, t] + e * tile[j + 3, t]
                )
            j += 4
        a = whitening[i, j] if j <= i else 0.0
        b = whitening[i, j + 1] if j + 1 <= i else 0.0
        c = whitening[i, j + 2] if j + 2 <= i else 0.0
        for t in range(n):
            out[t] += (line[t] + a * tile[j, t] + b * tile[j + 1, t] + c * tile[j + 2, t]) ** 2


@compiled
def _add_moments(tile: Array, weights: Array, line: Array, sums: Array, cross: Array) -> None:
    """Add the tile's weighted sums, and the lower triangle of its cross-products."""
    n = len(weights)
    for i in range(len(sums)):
        total = 0.0
        for t in range(n):
            line[t] = weights[t] * tile[i, t]
            total += line[t]
        sums[i] += total
        for j in range(0, i + 1, 4):
            a = b = c = e = 0.0
            for t in range(n):
                a += line[t] * tile[j, t]
                b += line[t] * tile[j + 1, t]
                c += line[t] * tile[j + 2, t]
                e += line[t] * tile[j + 3, t]
            cross[i, j] += a
            if j + 1 <= i:
                cross[i, j + 1] += b
            if j + 2 <= i:
                cross[i, j + 2] += c
            if j + 3 <= i:
                cross[i, j + 3] += e


@compiled
def _total(weights: Array, lo: int, hi: int) -> float:
    total = 0.0
    for i in range(np.uint64(lo), np.uint64(hi)):
        total += weights[i]
    return total


@kernel
def e_step(
    values: Array,
    starts: Array,
    run_group: Array,
    center: Array,
    whitening: Array,
    precision: Array,
    covariate_precision: Array,
    weights: Array,
    spread_weights: Array,
    want: int,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Fill each row, then compute what `want` asks for; the other results come back empty.

    DISTANCES: the squared distance of the observed variables, given the observed covariates.
    MOMENTS: per group, both weights' totals and the sums and cross-products about `center`;
    filled rows count by `weights` and their conditional covariances by `spread_weights`.
    FILLED: the filled values and their conditional variances.
    """
    d, n_rows = values.shape
    k = covariate_precision.shape[1]
    distance2 = np.zeros(n_rows if want & DISTANCES else 0)
    n_groups = len(center) if want & MOMENTS else 0
    totals, sums = np.zeros((2, n_groups)), np.zeros((n_groups, d))
    cross = np.zeros((n_groups, d, d))
    filled = np.empty((d, n_rows if want & FILLED else 0))
    variance = np.zeros(filled.shape)
    tile, pull, line = np.zeros((d + 3, _WIDTH)), np.empty((d, _WIDTH)), np.empty(_WIDTH)
    missing, inverse = np.empty(d, np.int64), np.empty((d, d))

    run = lo = 0
    while lo < n_rows:
        g, last = run_group[run], run
        while last + 1 < len(run_group) and run_group[last + 1] == g:
            if starts[last + 1] >= lo + TILE:
                break
            last += 1
        hi = min(starts[last + 1], lo + TILE)
        joint, marginal = precision[g], covariate_precision[g]
        _centre(values, lo, hi - lo, center[g], tile)
        for r in range(run, last + 1):
            a, b = max(starts[r], lo), min(starts[r + 1], hi)
            m = m_covariates = 0
            for j in range(d):
                if np.isnan(values[j, a]):
                    missing[m] = j
                    m += 1
                    m_covariates += j < k
            if m == 0:
                continue
            _invert(joint, missing, m, inverse)
            _pull(joint, missing, m, tile, a - lo, b - lo, pull)
            _fill(inverse, missing, m, pull, a - lo, b - lo, tile)
            if want & MOMENTS:
                weight = _total(spread_weights, a, b)
                for i in range(m):
                    for j in range(i + 1):
                        cross[g, missing[i], missing[j]] += weight * inverse[i, j]
            if want & FILLED:
                for i in range(m):
                    for t in range(a, b):
                        variance[missing[i], t] = max(inverse[i, i], 0.0)
            if want & DISTANCES and m_covariates:
                # How far the variables have dragged the missing covariates counts as distance.
                _invert(marginal, missing, m_covariates, inverse)
                _pull(marginal, missing, m_covariates, tile, a - lo, b - lo, pull)
                for i in range(m_covariates):
                    for j in range(m_covariates):
                        for t in range(a, b):
                            distance2[t] += pull[i, t - lo] * inverse[i, j] * pull[j, t - lo]
        if want & DISTANCES:
            _add_squares(whitening[g], k, tile, hi - lo, line, distance2[lo:hi])
        if want & MOMENTS:
            totals[0, g] += _total(weights, lo, hi)
            totals[1, g] += _total(spread_weights, lo, hi)
            _add_moments(tile, weights[lo:hi], line, sums[g], cross[g])
        if want & FILLED:
            for j in range(d):
                for t in range(lo, hi):
                    value = values[j, t]
                    filled[j, t] = center[g, j] + tile[j, t - lo] if np.isnan(value) else value
        run, lo = (last + 1 if hi == starts[last + 1] else last), hi

    for i in range(len(distance2)):
        distance2[i] = max(distance2[i], 0.0) if distance2[i] < 1e300 else 1e300
    for g in range(n_groups):
        for i in range(d):
            for j in range(i):
                cross[g, j, i] = cross[g, i, j]
    return distance2, totals, sums, cross, filled, variance


@compiled
def _root(sums: Array, cross: Array, total: float) -> None:
    """Turn sums into means, and cross-products into a Cholesky factor of their covariance."""
    for i in range(len(sums)):
        sums[i] /= total
        rounding = 1e-14 * cross[i, i] / total
        for j in range(i + 1):
            rest = cross[i, j] / total - sums[i] * sums[j]
            for c in range(j):
                rest -= cross[i, c] * cross[j, c]
            if j < i:
                cross[i, j] = rest / cross[j, j] if cross[j, j] > 0 else 0.0
            else:
                cross[i, i] = np.sqrt(rest) if rest > rounding else 0.0


@kernel
def compress(
    values: Array, starts: Array, run_group: Array, weights: Array, origin: Array
) -> tuple[Array, Array, Array]:
    """Replace each long run by 2d points with its weight, mean and covariance.

    Returns the values relative to `origin`, their weights, and the new start of each run.
    Rows of weight 0 are left out.
    """
    d = len(values)
    new_starts, count = np.zeros(len(starts), np.int64), np.zeros(len(run_group), np.int64)
    for r in range(len(run_group)):
        kept = 0
        for i in range(np.uint64(starts[r]), np.uint64(starts[r + 1])):
            kept += weights[i] > 0
        count[r], new_starts[r + 1] = kept, new_starts[r] + min(kept, 2 * d)
    points, point_weights = np.empty((d, new_starts[-1])), np.empty(new_starts[-1])
    tile, line = np.zeros((d + 3, _WIDTH)), np.empty(_WIDTH)
    for r in range(len(run_group)):
        at, middle = new_starts[r], origin[run_group[r]]
        if count[r] <= 2 * d:
            for i in range(starts[r], starts[r + 1]):
                if weights[i] > 0:
                    for j in range(d):
                        points[j, at] = values[j, i] - middle[j]
                    point_weights[at] = weights[i]
                    at += 1
            continue
        mean, root = np.zeros(d), np.zeros((d, d))
        for lo in range(starts[r], starts[r + 1], TILE):
            hi = min(lo + TILE, starts[r + 1])
            _centre(values, lo, hi - lo, middle, tile)
            _add_moments(tile, weights[lo:hi], line, mean, root)
        total = _total(weights, starts[r], starts[r + 1])
        _root(mean, root, total)
        for j in range(d):
            base = np.nan if np.isnan(values[j, starts[r]]) else mean[j]
            for c in range(d):
                reach = np.sqrt(d) * root[j, c]
                points[j, at + 2 * c], points[j, at + 2 * c + 1] = base + reach, base - reach
        for i in range(at, at + 2 * d):
            point_weights[i] = total / (2 * d)
    return points, point_weights, new_starts
