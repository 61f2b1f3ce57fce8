"""The incomplete normal, for all rows with equally many gaps at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dask_outliers.numerics.arrays import Array, by_gap_count, ratio

DISTANCES, MOMENTS, FILLED = 1, 2, 4
#: A variable that keeps less than this share of its variance, given the others, is singular.
SINGULAR = 1e-12
#: The same for a covariate.
ALIASED = 1e-7
NO_VARIANCE = 1e-150


def factorize(scatter: Array, n_covariates: int) -> tuple[Array, Array, Array, Array]:
    k = n_covariates
    lower, whitening = np.zeros((2, *scatter.shape))
    share = np.zeros(scatter.shape[:2])
    variances = np.diagonal(scatter, axis1=1, axis2=2)
    varies = variances > NO_VARIANCE
    for i in range(scatter.shape[1]):
        rest = scatter[:, i:, i] - (lower[:, i:, :i] @ lower[:, i, :i, None])[..., 0]
        least = (ALIASED if i < k else SINGULAR) * variances[:, i]
        free = varies[:, i] & (rest[:, 0] > least)
        share[free, i] = rest[free, 0] / variances[free, i]
        floor = np.where(varies[:, i], least / 10, NO_VARIANCE / 10 if i < k else 1.0)
        root = np.sqrt(np.where(free, rest[:, 0], floor))[:, None]
        lower[:, i:, i] = np.where(free[:, None] & varies[:, i:], rest / root, 0)
        whitening[:, i] = -(lower[:, i, None, :i] @ whitening[:, :i])[:, 0] / root
        whitening[:, i, i] = 1 / root[:, 0]
    whole, trusted = (part.transpose(0, 2, 1) @ part for part in (whitening, whitening[:, :k, :k]))
    return whitening, whole, trusted, share


def _inverted(matrices: Array) -> Array:
    """In place, without what has no positive pivot."""
    for c in range(matrices.shape[1]):
        scale = ratio(np.ones(1), np.maximum(matrices[:, c, c], 0))
        factors = matrices[:, :, c].copy()
        matrices[:, :, c] = 0
        matrices[:, c, c] = 1
        line = matrices[:, c] * scale[:, None]
        matrices -= factors[:, :, None] * line[:, None]
        matrices[:, c] = line
    return matrices


def _gaps(precision: Array, x: Array, blank: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Rows, the places of their gaps, those gaps' covariance, and their part of P x."""
    for at, places in by_gap_count(blank):
        inverse = _inverted(precision[places[:, :, None], places[:, None]])
        yield at, places, inverse, np.take_along_axis(x[at] @ precision, places, axis=1)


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
    k = covariate_precision.shape[1]
    distance2 = np.zeros(values.shape[1])
    totals = np.zeros((2, len(center)))
    sums = np.zeros(center.shape)
    cross = np.zeros(precision.shape)
    filled = values.copy()
    variance = np.zeros(values.shape)
    bounds = starts[np.searchsorted(run_group, np.arange(len(center) + 1))]
    for g in np.unique(run_group):
        rows = slice(*bounds[g : g + 2])
        blank = np.isnan(values[:, rows].T)
        x = np.where(blank, 0, values[:, rows].T - center[g])
        for at, places, inverse, pulled in _gaps(precision[g], x, blank):
            x[at[:, None], places] = -np.einsum("nab,nb->na", inverse, pulled)
            variance[places, rows.start + at[:, None]] = np.einsum("naa->na", inverse).clip(0)
            if want & MOMENTS:
                own = inverse * spread_weights[rows][at, None, None]
                np.add.at(cross[g], (places[:, :, None], places[:, None]), own)
        if want & DISTANCES:
            for at, _, inverse, pulled in _gaps(covariate_precision[g], x[:, :k], blank[:, :k]):
                distance2[rows.start + at] = np.einsum("na,nab,nb->n", pulled, inverse, pulled)
            with np.errstate(over="ignore"):
                distance2[rows] += ((x @ whitening[g, k:].T) ** 2).sum(axis=1)
        if want & MOMENTS:
            totals[:, g] = weights[rows].sum(), spread_weights[rows].sum()
            sums[g] = weights[rows] @ x
            cross[g] += (x.T * weights[rows]) @ x
        np.copyto(filled[:, rows], (center[g] + x).T, where=blank.T)
    distance2 = np.where(distance2 < 1e300, np.maximum(distance2, 0), 1e300)
    return distance2, totals, sums, (cross + cross.transpose(0, 2, 1)) / 2, filled, variance
