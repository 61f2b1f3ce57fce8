"""The error of each imputation method on real files with cells hidden.

    python benchmarks/imputation.py nhanes_children.csv agpop.csv lival.csv ces.csv

Prints Markdown tables. scikit-learn's imputers are included if it is installed.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dask_outliers

COLUMNS = {
    "nhanes_children": ["BMXWT", "BMXHT", "BMXARML", "BMXARMC", "BMXWAIST", "BMXTRI", "BMXSUB"],
    "agpop": ["acres92", "acres87", "acres82", "farms92", "farms87", "farms82"],
    "ces": ["EXP", "FDHO", "FDAW", "SHEL", "TELE", "CLOT", "HEAL", "ENT"],
    "lival": ["totcons", "rcons", "rfood", "rtotnfoo", "rtotutil"],
}
METHODS = ["mean", "draw", "donor", "poem", "epidemic"]
HIDDEN, FACTORS = 0.1, [0.01, 0.1, 10, 100, 1000]


def peers() -> dict[str, Any]:
    try:
        from sklearn.experimental import enable_iterative_imputer  # noqa: F401
        from sklearn.impute import IterativeImputer, KNNImputer
    except ImportError:
        return {}
    return {"IterativeImputer": IterativeImputer(random_state=0), "KNNImputer": KNNImputer()}


def spoil(truth: pd.DataFrame, errors: float, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Hide cells, and multiply a share `errors` of the others by a power of ten."""
    rng = np.random.default_rng(seed)
    hidden = rng.random(truth.shape) < HIDDEN
    factors = np.where(rng.random(truth.shape) < errors, rng.choice(FACTORS, truth.shape), 1)
    return (truth * factors).mask(hidden), hidden


def imputations(given: pd.DataFrame, methods: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    model = given.outliers.fit("cellwise", transform="log")
    for method in methods:
        yield f"`{method}`", given.outliers.impute(model, method)[given.columns].to_numpy()
    for name, imputer in peers().items():
        yield name, np.exp(imputer.fit_transform(np.log(given.to_numpy())))


def measures(truth: np.ndarray, filled: np.ndarray, hidden: np.ndarray) -> dict[str, float]:
    """Only the imputed cells are judged: all others are put back to their true values."""
    filled = np.where(hidden, filled, truth)
    logs, true_logs = np.log(filled), np.log(truth)
    gaps = np.corrcoef(logs.T) - np.corrcoef(true_logs.T)
    return {
        "values": np.sqrt(np.mean((logs - true_logs)[hidden] ** 2)),
        "totals": 100 * np.abs(filled.sum(axis=0) / truth.sum(axis=0) - 1).mean(),
        "correlations": np.abs(gaps[np.triu_indices(len(gaps), 1)]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help=f"CSV files named {list(COLUMNS)}")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    warnings.simplefilter("ignore", dask_outliers.DataWarning)
    for path in options.files:
        table = pd.read_csv(path)[COLUMNS[path.stem]].astype(float)
        truth, rows = table[(table > 0).all(axis=1)], []
        for errors in (0, 0.03):
            for seed in range(options.seeds):
                given, hidden = spoil(truth, errors, seed)
                for name, filled in imputations(given, options.methods):
                    found = measures(truth.to_numpy(), filled, hidden)
                    rows.append({"method": name, "errors": errors, **found})
        means = pd.DataFrame(rows).groupby(["method", "errors"], sort=False).mean(skipna=False)
        print(f"\n## {path.stem}: {len(truth):,} rows, {truth.shape[1]} columns\n")
        print(
            "| Method | Values | Totals | Correlations | "
            "With errors: values | Totals | Correlations |"
        )
        print("|---|---|---|---|---|---|---|")
        for name in means.index.unique("method"):
            cells = [f"{v:.3f} | {t:.2f}% | {c:.4f}" for v, t, c in means.loc[name].to_numpy()]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
