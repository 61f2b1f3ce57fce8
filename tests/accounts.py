"""Shop accounts with edit rules, and those rules written out in pandas."""

import numpy as np
import pandas as pd

RULES = [
    "sales: food + drink = sales",
    "result: sales - wages - rent = result",
    "pay: wages / staff <= 60",
    "staffed: staff >= 1",
    "margin: result < 0.8 * sales",
    *(f"{name} >= 0" for name in ("food", "drink", "wages", "rent")),
]
COLUMNS = ["staff", "food", "drink", "sales", "wages", "rent", "result"]
SHOP = dict(zip(COLUMNS, [20, 1243, 571, 1814, 694, 238, 882], strict=True))


def shops(n=500, seed=0):
    rng = np.random.default_rng(seed)
    staff = rng.integers(10, 40, n)
    parts = (staff * rng.uniform([50, 22, 30, 9], [70, 34, 40, 15], (n, 4)).T).round()
    food, drink, wages, rent = parts
    columns = [staff, food, drink, food + drink, wages, rent, food + drink - wages - rent]
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), dtype=float)


def spoilt(n=500, seed=0, gaps=0.08):
    """With an error in a tenth of the shops, and two in some of those."""
    rng = np.random.default_rng(seed + 1)
    values = shops(n, seed).to_numpy(copy=True)
    for row in [*range(0, n, 10), *range(0, n, 40)]:
        values[row, rng.integers(len(COLUMNS))] *= rng.choice([100, 10, 2.3, 0.3, 0, -1])
    values[rng.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values.round(), columns=COLUMNS)


def shop(**changes):
    return pd.DataFrame([SHOP | changes], dtype=float)


def passes(frame):
    x = frame[COLUMNS].astype(float)
    return (
        ((x.food + x.drink - x.sales).abs() < 1e-3)
        & ((x.sales - x.wages - x.rent - x.result).abs() < 1e-3)
        & (x.wages <= 60 * x.staff + 1e-3)
        & (x.staff >= 1)
        & (x.result < 0.8 * x.sales)
        & (x[["food", "drink", "wages", "rent"]] >= 0).all(axis=1)
    )
