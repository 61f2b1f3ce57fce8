"""The densities by which explanations of an outlying row are compared."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array, outer
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import measure

#: Clean rows are taken to follow a t with these degrees of freedom, whatever was fitted.
DF = 5.0
_NOISE_SPREADS, _NOISE_LOG_FACTOR, _NOISE_FLIPS = 3.0, 1.0, 0.05


class Tails(NamedTuple):
    """The p-values of some rows under that t. They are slow, and few of them are ever asked for."""

    distance2: Array
    n_cells: Array

    def of(self, rows: Array | slice = slice(None)) -> Array:
        q = np.maximum(self.n_cells[rows], 1)
        return special.fdtrc(q, DF, self.distance2[rows] / q)


def _log_determinants(seen: Array, groups: Array, estimate: Estimate) -> Array:
    """Of the scatter of each row's observed columns."""
    keys = np.column_stack([np.packbits(seen, axis=0).T, groups[:, None].copy().view(np.uint8)])
    packed = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
    _, first, pattern = np.unique(packed, return_index=True, return_inverse=True)
    own = estimate.take(groups[first])
    kept = seen.T[first] & (own.spread > 0)
    spread = np.where(kept, own.spread, 1.0)
    correlation = np.where(outer(kept), own.scatter / outer(spread), np.eye(len(seen)))
    logs = np.linalg.slogdet(correlation + 1e-12 * np.eye(len(seen)))[1]
    return (logs + 2 * np.log(spread).sum(axis=1))[pattern]


def clean_log_density(values: Array, groups: Array, estimate: Estimate) -> tuple[Array, Tails]:
    """Each row's log density under the t, but for a term in its covariates, and its p-value."""
    distance2, observed = measure(values, groups, estimate)
    q = np.arange(len(values) + 1)
    constant = special.gammaln((DF + q) / 2) - special.gammaln(DF / 2) - q / 2 * np.log(DF * np.pi)
    volume = _log_determinants(~np.isnan(values), groups, estimate) / 2
    density = constant[observed] - volume - (DF + observed) / 2 * np.log1p(distance2 / DF)
    return density, Tails(distance2, observed)


def _log_cauchy(away: Array, scale: Array | float) -> Array:
    return np.log(scale / np.pi) - 2 * np.log(np.hypot(away, scale))


def noise_log_density(
    value: Array, predicted: Array, away: Array, spread: Array, log_slope: Array
) -> Array:
    """The log density, on the model's scale, of a value that is wrong in no special way.

    Half of such errors add to the value on the model's scale, where it lies `away` from its
    prediction. Half multiply it on the user's, where the transform has the slope given.
    """
    size, expected = (np.log(np.maximum(np.abs(x), 1e-300)) for x in (value, predicted))
    sign = np.where(np.sign(value) == np.sign(predicted), 1 - _NOISE_FLIPS, _NOISE_FLIPS)
    multiplied = _log_cauchy(size - expected, _NOISE_LOG_FACTOR) + np.log(sign) - size - log_slope
    added = _log_cauchy(away, _NOISE_SPREADS * spread)
    return np.logaddexp(added, np.where(value == 0, added, multiplied)) - np.log(2)
