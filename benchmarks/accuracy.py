"""How well each method finds scattered outliers, a cluster of them, and points off a bent cloud.

python benchmarks/accuracy.py
"""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from harness import print_table

from dask_outliers import DataWarning

METHODS = [
    *("mixture", "cellwise", "normal", "contaminated-normal", "student-t", "er", "bacon-eem"),
    *("trc", "mcd", "gimcd", "epidemic"),
]
N, P, SEEDS = 2000, 5, 10
SHAPES = {"Scattered, 5%": 0.05, "Cluster, 20%": 0.2, "Cluster, 35%": 0.35, "Bent cloud, 1%": 0.01}


def spoilt(shape: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Weighted rows with 5% of cells missing, and which of them are outliers."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(P), np.arange(P)))
    values = rng.multivariate_normal(np.zeros(P), 0.7**lags, N)
    wrong = np.arange(N) < SHAPES[shape] * N
    m = int(wrong.sum())
    if shape.startswith("Scattered"):
        values[np.arange(m), rng.integers(P, size=m)] += rng.choice([-6, 6], m)
    elif shape.startswith("Cluster"):
        values[wrong] = 0.2 * values[wrong] + 4 * (-1) ** np.arange(P)
    else:  # points along a parabola, and outliers in the hollow between its arms
        along = rng.uniform(-2, 2, (N, 1))
        curve = along ** np.array([1, 2, 1, 2, 1])
        curve[wrong] = curve[wrong] * 0.25 + [0, 2.5, 0, 2.5, 0]
        values = curve + 0.1 * values
    values[(rng.random((N, P)) < 0.05) & ~wrong[:, None]] = np.nan
    return pd.DataFrame(values).assign(w=rng.choice([1.0, 2.0, 5.0], N)), wrong


def measure(method: str, shape: str) -> str:
    """Percentages: outliers among the top scores; outliers flagged; other rows flagged."""
    results = []
    for seed in range(SEEDS):
        frame, wrong = spoilt(shape, seed)
        scored = frame.outliers.detect(method, weights="w")
        flagged = scored["outlier"].fillna(False).to_numpy(bool)
        top = scored.nlargest(wrong.sum(), "outlier_score").index
        results.append((wrong[top].mean(), flagged[wrong].mean(), flagged[~wrong].mean()))
    return "{:.0f} / {:.0f} / {:.1f}".format(*100 * np.mean(results, axis=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    print_table([{"Method": f"`{m}`"} | {s: measure(m, s) for s in SHAPES} for m in METHODS])
