"""Rubin's rules."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


class Pooled(NamedTuple):
    """A pooled estimate and its interval. Each field has the shape of one copy's estimate."""

    estimate: Any
    variance: Any
    standard_error: Any
    df: Any
    lower: Any
    upper: Any


def pool(estimates: ArrayLike, variances: ArrayLike, *, confidence: float = 0.95) -> Pooled:
    """Combine the analyses of the frames from `impute_multiple` by Rubin's rules.

    Parameters
    ----------
    estimates : array-like
        One number or array for each frame. Arrays are pooled entry by entry, by position.
    variances : array-like
        Their squared standard errors, each computed as if its frame were fully observed.
    confidence : float
        The coverage of the interval from `lower` to `upper`.

    Returns
    -------
    Pooled
        A named tuple of `estimate`, `variance`, `standard_error`, `df`, `lower` and `upper`.
        `df` is Rubin's large-sample value, and is infinite if the estimates agree.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import dask_outliers
    >>> pooled = dask_outliers.pool([10.0, 11.0, 12.0], [1.0, 1.0, 1.0])
    >>> pooled.estimate, round(pooled.standard_error, 2)
    (11.0, 1.53)
    """
    values = np.asarray(estimates, float)
    within = np.asarray(variances, float)
    if values.shape != within.shape:
        raise ValueError(
            f"estimates have shape {values.shape} and variances {within.shape}. "
            "Pass one variance for each estimate."
        )
    if values.ndim == 0 or len(values) < 2:
        raise ValueError("pooling needs the estimates from at least 2 frames.")
    if not (np.isfinite(values) & np.isfinite(within) & (within >= 0)).all():
        raise ValueError("estimates and variances must be finite, and variances not negative.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence={confidence!r} must be between 0 and 1.")
    m = len(values)
    estimate = values.mean(axis=0)
    between = (1 + 1 / m) * (values - values[0]).var(axis=0, ddof=1)
    variance = within.mean(axis=0) + between
    with np.errstate(all="ignore"):
        df = np.where(between > 0, (m - 1) * (variance / between) ** 2, np.inf)
    error = np.sqrt(variance)
    half = error * special.stdtrit(np.minimum(df, 1e15), (1 + confidence) / 2)
    fields = estimate, variance, error, df, estimate - half, estimate + half
    return Pooled._make(map(float, fields) if values.ndim == 1 else fields)
