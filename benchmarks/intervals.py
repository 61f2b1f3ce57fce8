"""How often the 95% intervals from `impute_multiple` cover the truth, over simulated files.

python benchmarks/intervals.py [--files 1000]
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
from harness import print_table

import dask_outliers

ROWS = 500
COPIES = 10


def population(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Firms of which about half invest, and whose legal form goes with their size."""
    size = rng.normal(size=n)
    invests = rng.random(n) < 1 / (1 + np.exp(0.2 - 0.8 * size))
    form = np.digitize(size + rng.normal(size=n), [-0.3, 1.2])
    return pd.DataFrame(
        {
            "staff": np.exp(3 + 0.7 * size),
            "investment": invests * np.exp(4 + 0.5 * size + 0.4 * rng.normal(size=n)),
            "form": pd.Categorical.from_codes(form, ["sole", "partners", "company"]),
            "margin": 2 * size + 2 * rng.normal(size=n),
        }
    )


def figures(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "The total of an amount with zeros": frame["investment"],
            "The share of a category": (frame["form"] == "company") * 1.0,
            "The mean of a normal measure": frame["margin"],
        }
    )


def covered(seed: int, truth: pd.Series) -> pd.Series:
    """Larger firms leave more cells blank: from 15% to 45% of each of three columns."""
    rng = np.random.default_rng(seed)
    frame = population(ROWS, rng)
    chance = 0.15 + 0.3 * frame["staff"].rank(pct=True)
    for name in ("investment", "form", "margin"):
        frame[name] = frame[name].mask(rng.random(ROWS) < chance)
    model = frame.outliers.fit(columns=list(frame))
    copies = [figures(copy) for copy in frame.outliers.impute_multiple(model, COPIES, seed=seed)]
    pooled = dask_outliers.pool([c.mean() for c in copies], [c.sem() ** 2 for c in copies])
    return (truth >= pooled.lower) & (truth <= pooled.upper)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=1000)
    seeds = range(1, parser.parse_args().files + 1)
    warnings.simplefilter("ignore", dask_outliers.DataWarning)
    truth = figures(population(4_000_000, np.random.default_rng(0))).mean()
    shares = pd.DataFrame([covered(seed, truth) for seed in seeds]).mean()
    print_table([{"Figure": name, "Covered": f"{share:.1%}"} for name, share in shares.items()])


if __name__ == "__main__":
    main()
