"""The laws of squared distances under estimates from few rows."""

from __future__ import annotations

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import chi2_quantile, f_quantile


def raw_degrees(n: Array, share: Array, p: int) -> Array:
    """Degrees of freedom of the Wishart law nearest to a raw MCD scatter (Hardin and Rocke 2005).

    The asymptotic variance is Croux and Haesbroeck's, and its correction Green and Martin's.
    """
    share = np.minimum(share, 1 - 1e-9)
    edge = chi2_quantile(p, 1 - share)
    second, fourth = special.chdtr(p + 2, edge), special.chdtr(p + 4, edge)
    factor, b1 = share / second, fourth / second
    b2 = 0.5 - (fourth + edge / p * (share - second)) / (2 * second)
    b3 = b1 - p * b2
    variance = share * b1**2 * ((1 - share) * (factor * edge / p - 1) ** 2 - 1)
    variance += fourth * factor**2 * (3 * b3**2 + (p + 2) * b2 * (b1 + b3))
    correction = (12.746 - 14.546 * share + 0.127 * p) / n ** (0.559 + 0.149 * share)
    return np.minimum(2 * n * (b1 * b3 * share) ** 2 / variance * np.exp(correction), n)


def outside_cutoffs(degrees: Array, p: int, tail: Array | float) -> Array:
    """Cutoffs, by group and observed cells, for a row that had no part in a Wishart scatter."""
    q, m = np.maximum(np.arange(p + 1), 1), np.maximum(degrees, p + 1)[:, None]
    return q * m / (m - q + 1) * f_quantile(q, m - q + 1, np.reshape(tail, (-1, 1)))


def new_row_cutoffs(size: Array, p: int, tail: Array | float) -> Array:
    """The same where the estimate is the mean and covariance of `size` other rows."""
    q, n = np.maximum(np.arange(p + 1), 1), np.maximum(size[:, None], p + 1)
    return (n + 1) * q / (n - q) * f_quantile(q, n - q, np.reshape(tail, (-1, 1)))


def inside_cutoffs(size: Array, p: int, tail: Array) -> Array:
    """The same for one of the `size` rows whose mean and covariance are the estimate."""
    q, r = np.maximum(np.arange(p + 1), 1), np.maximum(size, p + 2)[:, None]
    return (r - 1) * (1 - special.betaincinv((r - q - 1) / 2, q / 2, tail[:, None]))
