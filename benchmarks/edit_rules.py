"""Error localisation and imputation under edit rules, on two simulated surveys.

python benchmarks/edit_rules.py [--rows 20000] [--seeds 3]

Banff's errorloc runs beside it on the linear rules, if the package banff is installed.
"""

from __future__ import annotations

import argparse
import importlib.util
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import print_table

import dask_outliers
from dask_outliers.editing.examination import Examination
from dask_outliers.editing.localising import localised

FARM_RULES = """
wheat + barley + maize + fallow = arable; arable + pasture = land; owned + rented = land
dairy + beef = cattle; irrigated <= arable; harvest <= 12 * wheat; harvest >= 2 * wheat
milk <= 13 * dairy; milk >= 3 * dairy; cattle <= 6 * land; land >= 1
wheat >= 0; barley >= 0; maize >= 0; fallow >= 0; pasture >= 0; owned >= 0; rented >= 0
dairy >= 0; beef >= 0; irrigated >= 0
"""
PERSON_RULES = """
in_range(age, 0, 110); pay + pension + benefits == income; pay >= 0; pension >= 0; benefits >= 0
if (marital != "single") age >= 18
if (activity == "child") age < 16 & income == 0 else age >= 16
if (activity == "retired") age >= 55 & pension > 0 else pension == 0
if (activity == "employed") in_range(hours, 1, 80) & in_range(pay / hours, 400, 6000)
if (activity != "employed") hours == 0 & pay == 0
"""
ERRORS = 0.12
GAPS = 0.04


def farms(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Crop farms and cattle farms."""
    size = rng.lognormal(4.3, 0.8, n)
    crops = rng.random(n) < 0.55

    def part(
        of: np.ndarray, shares: tuple[float, float], spread: float, zeros: float
    ) -> np.ndarray:
        amount = of * np.where(crops, *shares) * rng.lognormal(0, spread, n)
        return np.round(amount * (rng.random(n) > zeros))

    x = pd.DataFrame({"wheat": part(size, (0.5, 0.08), 0.3, 0.05)})
    x["barley"] = part(size, (0.2, 0.06), 0.5, 0.3)
    x["maize"] = part(size, (0.1, 0.2), 0.5, 0.4)
    x["fallow"] = part(size, (0.05, 0.02), 0.5, 0.5)
    x["arable"] = x.sum(axis=1)
    x["pasture"] = part(size, (0.08, 0.7), 0.4, 0.05)
    x["land"] = x["arable"] + x["pasture"]
    x["owned"] = np.round(x["land"] * np.minimum(rng.beta(3, 2, n) * 1.3, 1))
    x["rented"] = x["land"] - x["owned"]
    x["irrigated"] = np.round(x["arable"] * rng.beta(2, 4, n) * (rng.random(n) < 0.3))
    x["harvest"] = np.round(x["wheat"] * rng.normal(7, 1.1, n))
    x["dairy"] = part(x["pasture"].to_numpy(), (0.3, 1.1), 0.3, 0.4)
    x["beef"] = part(x["pasture"].to_numpy(), (0.8, 0.6), 0.4, 0.2)
    x["cattle"] = x["dairy"] + x["beef"]
    x["milk"] = np.round(x["dairy"] * rng.normal(8, 1.1, n))
    return x


def persons(n: int, rng: np.random.Generator) -> pd.DataFrame:
    age = rng.integers(0, 92, n)
    retired = age + rng.normal(0, 3, n) > 64
    cases = [age < 16, retired, rng.random(n) < 0.78]
    activity = np.select(cases, ["child", "retired", "employed"], "inactive")
    cases = [age < rng.normal(31, 7, n), age > rng.normal(85, 10, n)]
    level = rng.lognormal(0, 0.35, n)
    hours = np.round(rng.normal(36, 8, n)) * (activity == "employed")
    x = pd.DataFrame({"age": age, "activity": activity, "hours": hours})
    x["marital"] = np.select(cases, ["single", "widowed"], "married")
    x["pay"] = np.round(hours * (800 + 12 * age) * level)
    x["pension"] = np.round(21_000 * level) * (activity == "retired")
    claims = (rng.random(n) < np.where(activity == "inactive", 0.8, 0.15)) & (activity != "child")
    x["benefits"] = np.round(np.where(activity == "inactive", 9000, 2000) / level) * claims
    x["income"] = x["pay"] + x["pension"] + x["benefits"]
    return x


def mistaken(column: pd.Series, row: int, rng: np.random.Generator) -> object:
    """A wrong value. None of these errors is a slip that the repair looks for."""
    kind = rng.integers(5)
    if kind == 0 or not pd.api.types.is_numeric_dtype(column):  # from the line above
        return column.iloc[row - 1]
    digits = list(str(int(column.iloc[row])))
    place = rng.integers(len(digits))
    if kind == 4:  # for a month, and not a year
        return round(column.iloc[row] / 12)
    digits[place] = [str(rng.integers(10)), "", 2 * digits[place]][kind - 1]
    return int("".join(digits) or 0)


class Survey(NamedTuple):
    name: str
    draw: Callable[[int, np.random.Generator], pd.DataFrame]
    rules: str
    linear: bool

    def files(self, n: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The true records, and those with one or two errors in some, and with gaps."""
        rng = np.random.default_rng(seed)
        true = self.draw(2 * n, rng)
        true = true[true.outliers.check(self.rules)["n_failed"] == 0].head(n).convert_dtypes()
        true = true.reset_index(drop=True)
        seen = true.copy()
        for row in np.flatnonzero(rng.random(n) < ERRORS):
            for j in rng.choice(true.shape[1], 1 + (rng.random() < 0.25), replace=False):
                seen.iat[row, j] = mistaken(true.iloc[:, j], row, rng)
        return true, seen.mask(rng.random(seen.shape) < GAPS)


def differs(one: pd.DataFrame, other: pd.DataFrame) -> np.ndarray:
    return (one != other[list(one)]).to_numpy(bool, na_value=False)


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def ours(
    survey: Survey, true: pd.DataFrame, seen: pd.DataFrame, failing: np.ndarray
) -> dict[str, float]:
    model = seen.outliers.fit(columns=list(seen), transform="auto", rules=survey.rules)
    treated = seen.outliers.impute(model, outliers="edit")
    wrong = differs(seen, true)
    changed = differs(seen, treated)
    numbers = list(true.select_dtypes("number"))
    exam = Examination(model, seen[failing])
    limits = model.ranges(seen)
    return {
        "Exact": (wrong == changed).all(axis=1)[failing].mean(),
        "Restored": 1 - differs(true, treated)[wrong & failing[:, None]].mean(),
        "Needless": changed[~wrong.any(axis=1)].any(axis=1).mean(),
        "Still failing": (treated.outliers.check(survey.rules)["n_failed"] > 0).mean(),
        "Totals": (treated[numbers].sum() / true[numbers].sum() - 1).abs().mean(),
        "Localised/s": failing.sum() / timed(lambda: list(localised(exam, limits))),
        "With all else/s": failing.sum() / timed(lambda: seen.outliers.suggest_edits(model)),
    }


def banff(
    survey: Survey, true: pd.DataFrame, seen: pd.DataFrame, failing: np.ndarray
) -> dict[str, float]:
    """It gets the failing records only, and a tenth of a second for each."""
    from banff import errorloc

    records = seen[failing].astype(float)
    records["unit"] = records.index.astype(str)
    edits = survey.rules.strip().replace("\n", "; ") + ";"
    options = {"accept_negative": True, "time_per_obs": 0.1, "seed": 1, "capture": None}
    start = time.perf_counter()
    result = errorloc(indata=records.reset_index(drop=True), unit_id="unit", edits=edits, **options)
    seconds = time.perf_counter() - start
    cells = result.outstatus.to_pandas()
    marked = np.zeros(seen.shape, bool)
    marked[cells["unit"].astype(int), seen.columns.get_indexer(cells["FIELDID"].str.lower())] = True
    exact = ((marked & seen.notna().to_numpy()) == differs(seen, true)).all(axis=1)
    return {"Exact": exact[failing].mean(), "Localised/s": failing.sum() / seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dask_outliers.DataWarning)
    has_banff = importlib.util.find_spec("banff") is not None
    if not has_banff:
        print("Banff is not installed, and is left out.")
    lines = []
    for survey in (
        Survey("farms", farms, FARM_RULES, True),
        Survey("persons", persons, PERSON_RULES, False),
    ):
        for seed in range(options.seeds):
            true, seen = survey.files(options.rows, seed)
            failing = seen.outliers.check(survey.rules)["n_failed"].to_numpy() > 0
            for tool in [ours, banff][: 1 + (has_banff and survey.linear)]:
                found = tool(survey, true, seen, failing)
                lines.append({"Survey": survey.name, "Tool": tool.__name__, **found})
    table = pd.DataFrame(lines).groupby(["Survey", "Tool"], sort=False).median()
    shown = table.map(lambda x: "" if np.isnan(x) else f"{x:,.0f}" if x > 1 else f"{x:.4f}")
    print_table(shown.reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
