"""How often the 95% intervals from `impute_multiple` cover the truth, over simulated files.

python benchmarks/intervals.py [--files 1000] [--cases kinds rules]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import print_table

import dask_outliers

ROWS = 500
COPIES = 10
RULES = "goods + services = sales; goods >= 0; services >= 0; exports <= 0.5 * sales"


class Case(NamedTuple):
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    figures: Callable[[pd.DataFrame], pd.DataFrame]
    incomplete: tuple[str, ...]
    rules: str | None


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


def accounts(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Firms that pass RULES. For many, the cap on exports is within their usual spread."""
    size = rng.normal(size=3 * n)
    noise = np.exp(0.5 * size + [[0.3], [0.5], [0.5]] * rng.normal(size=(3, 3 * n)))
    goods, services, exports = np.round(noise * [[600], [300], [350]])
    frame = pd.DataFrame({"staff": np.exp(3 + 0.7 * size), "goods": goods, "services": services})
    frame = frame.assign(sales=goods + services, exports=exports)
    return frame[frame["exports"] <= 0.5 * frame["sales"]].head(n).reset_index(drop=True)


def ruled_figures(frame: pd.DataFrame) -> pd.DataFrame:
    names = {"services": "Under rules: a part of a sum", "exports": "Under rules: a capped amount"}
    return frame[list(names)].rename(columns=names)


def figures(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "The total of an amount with zeros": frame["investment"],
            "The share of a category": (frame["form"] == "company") * 1.0,
            "The mean of a normal measure": frame["margin"],
        }
    )


def covered(seed: int, case: Case, truth: pd.Series) -> pd.Series:
    """Larger firms leave more cells blank: from 15% to 45% of each of three columns."""
    rng = np.random.default_rng(seed)
    frame = case.draw(ROWS, rng)
    chance = 0.15 + 0.3 * frame["staff"].rank(pct=True)
    for name in case.incomplete:
        frame[name] = frame[name].mask(rng.random(ROWS) < chance)
    model = frame.outliers.fit(columns=list(frame), rules=case.rules)
    copies = list(map(case.figures, frame.outliers.impute_multiple(model, COPIES, seed=seed)))
    pooled = dask_outliers.pool([c.mean() for c in copies], [c.sem() ** 2 for c in copies])
    return (truth >= pooled.lower) & (truth <= pooled.upper)


CASES = {
    "kinds": Case(population, figures, ("investment", "form", "margin"), None),
    "rules": Case(accounts, ruled_figures, ("goods", "services", "exports"), RULES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    options = parser.parse_args()
    warnings.simplefilter("ignore", dask_outliers.DataWarning)
    lines = []
    for case in (CASES[name] for name in options.cases):
        truth = case.figures(case.draw(4_000_000, np.random.default_rng(0))).mean()
        found = pd.DataFrame([covered(seed, case, truth) for seed in range(1, options.files + 1)])
        lines += [{"Figure": name, "Covered": f"{x:.1%}"} for name, x in found.mean().items()]
    print_table(lines)


if __name__ == "__main__":
    main()
