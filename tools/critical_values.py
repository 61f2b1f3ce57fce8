"""Simulate the critical values of `scale-ratio`, and write the table that the package ships.

Run `python tools/critical_values.py`; it takes a minute or two.
"""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.kernels import bisquare

TABLE = Path(__file__).parents[1] / "dask_outliers" / "numerics" / "critical_values.json"
LEVELS = (0.5, 0.2, 0.1, 0.05, 0.025, 0.01, 0.005)
COVARIATES = (0, 1, 2, 3, 5, 8)
#: Rows less coefficients.
FREEDOM = (3, 5, 8, 12, 17, 27, 47, 100)
TUNING = 3.443689
SAMPLES, STARTS = 10_000, 80


def statistics(n: int, k: int, samples: int, starts: int, seed: int) -> Array:
    """SD over MAD of the MM residuals, in clean normal samples of `n` rows with `k` covariates."""
    rng = np.random.default_rng([seed, n, k])
    x, y = rng.standard_normal((samples, k + 1, n)), rng.standard_normal((samples, n))
    x[:, 0], weights, share = 1, np.ones(n), (n - k - 1) / (2 * n)
    for design, response in zip(x, y, strict=True):
        fit = bisquare.mm(design, response, weights, share, TUNING, starts, 200, 12345, 1e-3)
        response -= fit[2] @ design
    mad = 1.4826 * np.median(np.abs(y - np.median(y, axis=1, keepdims=True)), axis=1)
    return y.std(axis=1, ddof=1) / np.maximum(mad, bisquare.LEAST_SCALE)


def main() -> None:
    shares = 1 - np.array(LEVELS)
    values = [
        [np.quantile(statistics(df + k + 1, k, SAMPLES, STARTS, 0), shares) for df in FREEDOM]
        for k in COVARIATES
    ]
    table = {"covariates": COVARIATES, "freedom": FREEDOM, "levels": LEVELS}
    TABLE.write_text(json.dumps(table | {"values": np.round(values, 4).tolist()}) + "\n")


if __name__ == "__main__":
    main()
