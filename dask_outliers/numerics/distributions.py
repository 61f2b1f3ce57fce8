"""Tails, quantiles and truncated moments of the distributions that the models use."""

from __future__ import annotations

import numpy as np
from scipy import special

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array

_FAR = 1200.0  # up to here exp(distance2 / 2) is a float


def chi2_tail(distance2: Array, df: Array) -> tuple[Array, Array]:
    """The chi-square tail probability and its log, which stays finite. 1 where `df` is 0."""
    log_tail = twins.tails.chi2_series(distance2, df, _FAR)
    np.log(log_tail, out=log_tail)
    log_tail -= 0.5 * distance2
    if len(far := np.flatnonzero(distance2 > _FAR)):
        log_tail[far] = twins.tails.chi2_far(distance2[far], df[far])
    np.minimum(log_tail, 0, out=log_tail)
    return np.exp(log_tail), log_tail


def student_log_tail(distance2: Array, observed: Array, df: Array) -> Array:
    """The log tail of a multivariate t's squared distance on that many cells. It stays finite."""
    a, b, x = np.broadcast_arrays(df / 2, np.maximum(observed, 1) / 2, df / (df + distance2))
    tail = special.betainc(a, b, x)
    log_tail, far = np.log(np.maximum(tail, 1e-300)), tail < 1e-290
    a, b, x = a[far], b[far], np.maximum(x[far], 1e-320)
    # The first convergent of the continued fraction, which is all but exact this far out.
    front = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    log_tail[far] = front - np.log1p(-(a + b) * x / (a + 1))
    return np.where(observed > 0, log_tail, 0.0)


def student_df_terms(df: Array, n_variables: int) -> tuple[Array, Array]:
    """By group and number of cells: the constant in twice a t's score for df; its information."""
    nu, q = df[:, None], np.arange(n_variables + 1)
    information = (special.zeta(2, nu / 2) - special.zeta(2, (nu + q) / 2)) / 4
    information -= q * (nu + q + 4) / (2 * nu * (nu + q) * (nu + q + 2))
    return special.digamma((nu + q) / 2) - special.digamma(nu / 2), information


def chi2_quantile(df: Array | int, tail: Array | float) -> Array:
    """The value that a chi-square exceeds with probability `tail`; 0 where `df` is 0."""
    return np.where(np.asarray(df) > 0, special.chdtri(np.maximum(df, 1), tail), 0.0)


def f_quantile(df1: Array | int, df2: Array | float, tail: Array | float) -> Array:
    """The value that an F variable exceeds with probability `tail`."""
    share = special.betaincinv(np.divide(df2, 2), np.divide(df1, 2), tail)
    return df2 * (1 - share) / (df1 * np.maximum(share, 1e-200))


def trimming_factor(df: Array | int, cutoff: Array) -> Array:
    """What restores the scatter of a normal sample cut off at that squared distance."""
    return special.chdtr(df, cutoff) / special.chdtr(np.add(df, 2), cutoff)


def uniforms(keys: Array, seed: int, stream: int) -> Array:
    """Uniform numbers that depend on nothing but each 64-bit key, the seed and the stream."""
    return twins.runs.uniforms(keys.view(np.int64), seed, stream)


def _lower_tail(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Mirror intervals above 0, since the normal distribution function is exact only below."""
    mirror = low > 0
    return np.where(mirror, -high, low), np.where(mirror, -low, high), np.where(mirror, -1.0, 1.0)


def log_normal_mass(low: Array, high: Array) -> Array:
    """The log of the standard normal probability between two limits."""
    low, high, _ = _lower_tail(low, high)
    upper = special.log_ndtr(high)
    return upper + np.log(np.maximum(-np.expm1(special.log_ndtr(low) - upper), 1e-300))


def truncated_mean(low: Array, high: Array) -> Array:
    """The mean of a standard normal between two limits."""
    mass = log_normal_mass(low, high) + 0.5 * np.log(2 * np.pi)
    return np.clip(np.exp(-0.5 * low**2 - mass) - np.exp(-0.5 * high**2 - mass), low, high)


def truncated_quantile(level: Array | float, low: Array, high: Array) -> Array:
    """A quantile of a standard normal between two limits."""
    start, stop, sign = _lower_tail(low, high)
    level = np.where(sign < 0, 1 - level, level)
    log_cdf = np.logaddexp(special.log_ndtr(start), np.log(level) + log_normal_mass(start, stop))
    return np.clip(sign * special.ndtri_exp(np.minimum(log_cdf, -1e-17)), low, high)
