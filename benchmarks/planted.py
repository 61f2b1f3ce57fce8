"""Plant errors of several kinds in a real file, and score how well methods find them.

    python benchmarks/planted.py FILE.csv COLUMN ... [--weights NAME]

The columns are checked on the log scale, so only their positive values count.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from harness import print_table

from dask_outliers import DataWarning

METHODS = ("mixture", "cellwise", "bacon-eem")
KINDS = ("noise", "another record", "dropped digit")
RATE, SEEDS = 0.03, 3


def plant(clean: pd.DataFrame, kind: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Spoil one observed cell in 3% of the rows. Returns also the rows that changed."""
    rng, values = np.random.default_rng(seed), clean.to_numpy(copy=True)
    rows = np.flatnonzero(rng.random(len(values)) < RATE)
    cells = np.argmax(rng.random(values[rows].shape) * ~np.isnan(values[rows]), axis=1)
    for row, cell in zip(rows, cells, strict=True):
        column = clean.iloc[:, cell].dropna()
        if kind == "noise":  # 2 to 6 of the column's standard deviations, in logs
            values[row, cell] *= np.exp(
                rng.choice([-1, 1]) * rng.uniform(2, 6) * np.log(column).std()
            )
        elif kind == "another record":
            values[row, cell] = rng.choice(column)
        else:
            text = f"{values[row, cell]:.10g}"
            at = rng.choice([i for i, letter in enumerate(text.split(".")[0]) if letter.isdigit()])
            values[row, cell] = float(f"0{text[:at]}{text[at + 1 :]}") or values[row, cell]
    spoilt = pd.DataFrame(values, columns=clean.columns)
    return spoilt, (spoilt.ne(clean) & clean.notna()).any(axis=1).to_numpy()


def measure(frame: pd.DataFrame, columns: list[str], weights: str | None) -> pd.DataFrame:
    """R1(1-R2) by method and kind of error."""
    clean = frame[columns].astype(float).where(lambda values: values > 0)
    w = frame[weights] if weights else pd.Series(1.0, frame.index)
    kept = clean.notna().any(axis=1) & (w > 0)
    clean, scores = clean[kept].reset_index(drop=True), {}
    for kind in KINDS:
        for seed in range(SEEDS):
            spoilt, wrong = plant(clean, kind, seed)
            spoilt = spoilt.assign(_w=w[kept].to_numpy(), _wrong=wrong)
            for method in METHODS:
                model = spoilt.outliers.fit(method, columns=columns, weights="_w", transform="log")
                scores[method, kind, seed] = spoilt.outliers.evaluate(model, "_wrong")[
                    "score"
                ].item()
    return pd.Series(scores).groupby(level=[0, 1], sort=False).mean().unstack()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("columns", nargs="+")
    parser.add_argument("--weights")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    table = measure(pd.read_csv(arguments.file), arguments.columns, arguments.weights)
    print_table([{"Method": m, **row.map("{:.2f}".format)} for m, row in table.iterrows()])
