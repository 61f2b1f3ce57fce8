"""Critical values of the ratio of the SD to the MAD of MM residuals."""

# ruff: noqa: E501

from __future__ import annotations

import functools
import json
from importlib import resources

import numpy as np
from scipy import special

from dask_outliers.numerics.arrays import Array

#: The limit of n times the ratio's variance for normal errors.
_VARIANCE = 0.8605

PUBLISHED_LEVELS = (0.01, 0.05, 0.1)
PUBLISHED_ROWS = range(15, 51, 5)
# Park's Table 1: a line for each number of rows, with the three levels for 1 to 4 covariates.
_PUBLISHED = np.array([
    [1.9583, 1.7460, 1.5901, 1.7926, 1.6790, 1.5564, 1.8671, 1.7492, 1.6376, 1.8646, 1.7511, 1.6295],
    [1.7992, 1.5699, 1.4645, 1.7347, 1.6077, 1.5044, 1.6827, 1.5826, 1.4980, 1.6484, 1.5592, 1.4908],
    [1.6435, 1.4799, 1.3553, 1.6528, 1.5078, 1.4138, 1.5545, 1.4731, 1.3910, 1.5212, 1.4480, 1.3834],
    [1.5990, 1.4429, 1.3179, 1.5278, 1.4300, 1.3552, 1.4565, 1.3836, 1.3237, 1.4295, 1.3783, 1.3377],
    [1.5696, 1.3721, 1.3027, 1.4150, 1.3526, 1.2852, 1.3448, 1.3061, 1.2594, 1.3446, 1.3052, 1.2701],
    [1.4334, 1.3247, 1.2499, 1.3655, 1.2983, 1.2428, 1.3110, 1.2775, 1.2363, 1.2561, 1.2319, 1.2022],
    [1.3462, 1.2901, 1.2144, 1.3437, 1.2820, 1.2258, 1.2877, 1.2540, 1.2084, 1.2541, 1.2198, 1.1913],
    [1.2953, 1.2401, 1.1960, 1.2941, 1.2468, 1.1974, 1.2518, 1.2245, 1.1952, 1.2193, 1.1935, 1.1672],
]).reshape(8, 4, 3)  # fmt: skip


def published(n_rows: Array, n_covariates: int, alpha: float) -> Array:
    """Park's values, linear between his sample sizes and level beyond them."""
    column = _PUBLISHED[:, n_covariates - 1, PUBLISHED_LEVELS.index(alpha)]
    return np.interp(n_rows, PUBLISHED_ROWS, column)


@functools.cache
def _table() -> dict[str, Array]:
    text = resources.files(__package__).joinpath("critical_values.json").read_text()
    return {name: np.array(values) for name, values in json.loads(text).items()}


@functools.lru_cache(maxsize=256)
def _logs(n_covariates: int, alpha: float) -> Array:
    """The log critical value at each of the table's degrees of freedom."""
    table, z = _table(), -special.ndtri(alpha)
    logs, known = np.log(table["values"]), -special.ndtri(table["levels"])
    at_level = np.apply_along_axis(lambda line: np.interp(z, known, line), 2, logs)
    slope = (logs[..., -1] - logs[..., -3]) / (known[-1] - known[-3])
    at_level += max(z - known[-1], 0) * slope
    return np.array([np.interp(n_covariates, table["covariates"], line) for line in at_level.T])


def simulated(n_rows: Array, n_covariates: int, alpha: float) -> Array:
    """The normal limit, plus the excess over it that simulation found, which fades as 1/n.

    More covariates than the table's take its excess at the same number of rows per coefficient.
    """
    table, z = _table(), -special.ndtri(alpha)
    k = min(n_covariates, int(table["covariates"][-1]))
    freedom = table["freedom"]
    excess = _logs(k, alpha) - z * np.sqrt(_VARIANCE / (freedom + k + 1))
    own = np.maximum(n_rows * (k + 1) / (n_covariates + 1) - k - 1, freedom[0])
    added = np.interp(np.log(own), np.log(freedom), excess * freedom) / own
    return np.exp(z * np.sqrt(_VARIANCE / n_rows) + added)
