"""Small business files with known errors, for the tests of the editing round."""

import numpy as np
import pandas as pd

MONEY = ["rent", "stock", "sales"]
#: By row, the cell that is 1,000 times too large.
SLIPS = {11: "rent", 140: "sales", 222: "stock"}


def shops(n=300, seed=0):
    rng = np.random.default_rng(seed)
    size = rng.lognormal(4, 0.7, (n, 1)) * rng.lognormal(0, 0.08, (n, 3))
    frame = pd.DataFrame((size * [12, 55, 130]).round(2), columns=MONEY)
    frame.insert(0, "shop", [f"{number:04d}" for number in range(n)])
    for row, name in SLIPS.items():
        frame.loc[row, name] *= 1000
    return frame


def chain(n=150, years=range(2001, 2006), seed=0):
    """Shops of very different sizes and habits, each of which changes by a few percent a year."""
    rng = np.random.default_rng(seed)
    shape = (n, len(years), 3)
    logs = rng.normal(5, 1, (n, 1, 1)) + rng.normal(0, 0.3, (n, 1, 3))
    logs = logs + rng.normal(0, 0.04, (*shape[:2], 1)).cumsum(axis=1) + rng.normal(0, 0.02, shape)
    keys = pd.MultiIndex.from_product([range(n), years], names=["shop", "year"])
    values = (np.exp(logs) * [12, 55, 130]).reshape(-1, 3).round(2)
    return pd.DataFrame(values, keys, MONEY).reset_index()


def lines(*rows, keys=("shop",)):
    """A table of decisions, from tuples of the keys, the variable, the word and a new value."""
    names = [*keys, "variable", "decision", "new_value"]
    return pd.DataFrame([dict(zip(names, row, strict=False)) for row in rows], columns=names)
