"""A file with every kind of column, for the tests of what shows or carries a mixture."""

import numpy as np
import pandas as pd

NUMBERS = ["income", "spending", "rent", "rooms", "children", "gifts", "tobacco"]
LABELS = ["tenure", "smokes"]
COLUMNS = ["tenure", *NUMBERS, "smokes"]
#: Rows with a planted error: in `tenure`, and in `income`.
WRONG_LABEL, WRONG_AMOUNT = 11, 20


def households(n=600):
    """Owners and tenants, who are far apart. Only smokers are asked about `tobacco`.

    Most `gifts` are 0. `rent` is at most `spending`, and reaches it. Some `tenure`, `children` and
    `income` are missing, from row 30 on.
    """
    rng = np.random.default_rng(0)
    owner = rng.random(n) < 0.4
    owner[WRONG_LABEL] = True
    size = 7 + 2.5 * owner + rng.normal(0, 0.2, n)
    spending = np.exp(size - 0.3 + rng.normal(0, 0.05, n)).round()
    smokes = rng.random(n) < 0.4
    frame = pd.DataFrame(
        {
            "home_id": np.arange(n) + 1000,
            "tenure": pd.array(np.where(owner, "owner", "tenant"), dtype="string"),
            "income": np.exp(size).round(2),
            "spending": spending,
            "rent": (spending * rng.uniform(0.3, 1, n)).round(2),
            "rooms": rng.integers(1, 4, n) + 3 * owner,
            "children": rng.poisson(1.2, n).astype(float),
            "gifts": np.where(rng.random(n) < 0.6, 0, rng.lognormal(5, 0.5, n).round(2)),
            "tobacco": np.where(smokes, rng.lognormal(4, 0.3, n).round(2), np.nan),
            "smokes": smokes,
            "area": rng.choice(["north", "south"], n),
            "age": rng.normal(50, 10, n).round(1),
            "sampling_weight": rng.choice([10.0, 20.0], n),
        }
    )
    frame.loc[WRONG_LABEL, "tenure"] = "tenant"
    frame.loc[WRONG_AMOUNT, "income"] *= 1000
    for start, name in enumerate(["tenure", "children", "income"], 30):
        frame.loc[start::20, name] = None
    return frame
