"""The effects of Hidiroglou and Berthelot, computed from logs so that nothing overflows."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array

#: Logs are cut off at this size.
LARGEST_LOG = 200.0
_TIED = 1e-12  # ratios this close to the median differ from it only by rounding


def ratios(log_x: Array, log_y: Array) -> Array:
    """y over x."""
    return np.exp(np.clip(log_y - log_x, -LARGEST_LOG, LARGEST_LOG))


def effects(log_x: Array, log_y: Array, log_median: Array, size_power: float) -> Array:
    """The ratio's departure from the median, made symmetric, times a power of the row's size."""
    away = np.clip(log_y - log_x - log_median, -LARGEST_LOG, LARGEST_LOG)
    away[np.abs(away) < _TIED] = 0
    size = np.clip(np.maximum(log_x, log_y), -LARGEST_LOG, LARGEST_LOG)
    return np.sign(away) * np.expm1(np.abs(away)) * np.exp(size_power * size)
