"""The methods written the slow, obvious way, row by row, as independent truth."""

import numpy as np
from scipy import stats


def distance2(values, center, scatter):
    out = np.zeros(len(values))
    for i, row in enumerate(values):
        seen = ~np.isnan(row)
        gap = (row - center)[seen]
        out[i] = gap @ np.linalg.solve(scatter[np.ix_(seen, seen)], gap)
    return out


def e_step(values, center, scatter):
    """The rows filled by their conditional means, and each row's conditional covariance."""
    filled, spread = values.copy(), np.zeros((len(values), *scatter.shape))
    gone = np.isnan(values)
    for pattern in np.unique(gone, axis=0):
        rows, m, o = np.flatnonzero((gone == pattern).all(axis=1)), pattern, ~pattern
        slopes = np.linalg.solve(scatter[np.ix_(o, o)], scatter[np.ix_(o, m)])
        filled[np.ix_(rows, m)] = center[m] + (values[np.ix_(rows, o)] - center[o]) @ slopes
        spread[np.ix_(rows, m, m)] = scatter[np.ix_(m, m)] - scatter[np.ix_(m, o)] @ slopes
    return filled, spread


def em_step(values, w, center, scatter, u=1.0):
    """One EM step with robust weights `u`, which leave the conditional covariances alone."""
    filled, spread = e_step(values, center, scatter)
    center = (w * u) @ filled / (w * u).sum()
    gaps = filled - center
    return center, ((gaps.T * w * u) @ gaps + np.tensordot(w, spread, 1)) / w.sum()


def em(values, w, steps=150):
    center, scatter = np.nanmean(values, axis=0), np.diag(np.nanvar(values, axis=0))
    for _ in range(steps):
        center, scatter = em_step(values, w, center, scatter)
    return center, scatter


def quantile(values, weights, level):
    """The weighted quantile by sorting. Exact for weights and levels that are dyadic."""
    keep = ~np.isnan(values) & (weights > 0)
    if not keep.any():
        return np.nan
    order = np.argsort(values[keep])
    values, reached = values[keep][order], np.cumsum(weights[keep][order])
    i = np.searchsorted(reached, level * reached[-1])
    if reached[i] == level * reached[-1] and i + 1 < len(values):
        return (values[i] + values[i + 1]) / 2
    return values[i]


def bacon(values, w, alpha=0.01, collect=4):
    """BACON from the scaled start with the Bonferroni level; returns the subset and its fit."""
    n, p = values.shape
    observed = (~np.isnan(values)).sum(axis=1)
    gaps = np.abs(values - [quantile(column, w, 0.5) for column in values.T])
    rank = np.nanmean((gaps / [quantile(column, w, 0.5) for column in gaps.T]) ** 2, axis=1)
    inside, half = rank <= np.sort(rank)[collect * p - 1], (n + p + 1) // 2
    for _ in range(50):
        center, scatter = em(values[inside], w[inside], steps=60)
        r = inside.sum()
        c = 1 + (p + 1) / (n - p) + 2 / (n - 1 - 3 * p) + max(0, (half - r) / (half + r))
        new = distance2(values, center, scatter) <= c**2 * stats.chi2.isf(alpha / n, observed)
        if (new == inside).all():
            return inside, center, scatter
        inside = new
    raise AssertionError("the plain loop did not settle")
