"""Hulliger's comparison of detectors and imputations on the Swedish municipalities, over seeds.

    python examples/mu281.py MU284.csv [--seeds 200]

MU284 is from Särndal, Swensson and Wretman (1992). R's package sampling carries it:
data(MU284, package = "sampling"); write.csv(MU284, "MU284.csv").
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

import dask_outliers

REPORTED = ["rmt85", "me84", "lre84"]
COLUMNS = [*REPORTED, "lp75"]
METHODS = {
    "er": {},
    "bacon-eem": {"adjust": "none"},
    "trc": {},
    "gimcd": {},
    "mcd": {},
    "student-t": {},
    "epidemic": {},
    "contaminated-normal": {},
    "normal": {},
}
#: The chance of a planted error in a municipality of under 10,000 people, and in a larger one.
ERROR_RATES = {"none": (0, 0), "low": (0.1, 0.2), "middle": (0.25, 0.35), "high": (0.3, 0.4)}
#: The paper gives no slope for its logistic model of nonresponse. This one is per tenfold size.
NONRESPONSE_SLOPE = -1.0


@dataclass(frozen=True)
class Scenario:
    """A row of the paper's Table 1, with its counts of true extremes and errors found."""

    missing: float
    errors: str
    n_errors: int
    published: tuple[tuple[int, int], ...]  # for the first four of METHODS


N_EXTREMES = 34
TABLE_1 = [
    Scenario(0.107, "none", 0, ((18, 0), (24, 0), (27, 0), (20, 0))),
    Scenario(0.107, "low", 51, ((22, 21), (19, 47), (21, 48), (20, 51))),
    Scenario(0.248, "none", 0, ((19, 0), (17, 0), (13, 0), (14, 0))),
    Scenario(0.248, "low", 51, ((22, 20), (23, 45), (20, 48), (16, 48))),
    Scenario(0.301, "none", 0, ((21, 0), (20, 0), (27, 0), (16, 0))),
    Scenario(0.301, "low", 51, ((21, 21), (16, 45), (32, 12), (17, 47))),
    Scenario(0.301, "middle", 84, ((24, 32), (24, 61), (33, 32), (28, 15))),
    Scenario(0.301, "high", 98, ((27, 31), (27, 31), (33, 39), (26, 27))),
]
#: The paper's Tables 2 and 3: the means of REPORTED, then the correlations of its pairs.
TABLES_2_AND_3 = {
    "complete": (6.92, 49.86, 2.061, 0.630, 0.151, 0.182),
    "complete, winsorized": (6.90, 49.53, 2.044, 0.624, 0.159, 0.005),
    "raw": (6.94, 49.97, 2.062, 0.625, 0.120, 0.130),
    "raw, winsorized": (6.93, 49.80, 2.049, 0.627, 0.098, 0.022),
    "imputed: mean": (6.91, 49.70, 2.047, 0.671, 0.083, -0.036),
}
IMPUTATIONS = ("mean", "draw", "donor", "poem", "epidemic")


def population(path: Path) -> pd.DataFrame:
    """Per-head figures without the three largest cities, with design weights and true extremes."""
    towns = pd.read_csv(path).sort_values("P75", kind="stable")[:-3].sort_index()
    frame = pd.DataFrame(
        {
            "rmt85": towns["RMT85"] / towns["P85"],
            "me84": towns["ME84"] / towns["P85"],
            "lre84": np.log10(towns["REV84"] / towns["P85"]),
            "lp75": np.log10(towns["P75"]),
            "w": np.where(towns["P75"] < 20, 10.0, 1.0),
        }
    ).reset_index(drop=True)
    # The representative outliers are the tenth of the weighted population furthest from its MCD.
    ranked = frame.outliers.detect("mcd", weights="w").sort_values("distance2", ascending=False)
    return frame.assign(extreme=ranked["w"].cumsum() <= 0.1 * frame["w"].sum())


def survey(frame: pd.DataFrame, scenario: Scenario, seed: int) -> pd.DataFrame:
    """The population with errors planted, marked in `error`, and with cells missing."""
    rng, values = np.random.default_rng(seed), frame[REPORTED].to_numpy(copy=True)
    rate = np.where(frame["lp75"] < 1, *ERROR_RATES[scenario.errors])
    error = (rng.random(len(frame)) < rate) & ~frame["extreme"].to_numpy()
    values[error] = [8, 50, 2.4] + [0.2, 0.1, 0.2] * values[error]
    size = NONRESPONSE_SLOPE * frame[["lp75"]].to_numpy()
    level = optimize.brentq(lambda a: special.expit(a + size).mean() - scenario.missing, -20, 20)
    values[rng.random(values.shape) < special.expit(level + size)] = np.nan
    return frame.assign(**dict(zip(REPORTED, values.T, strict=True)), error=error)


def found(data: pd.DataFrame, method: str) -> tuple[float, float, float]:
    """True extremes and errors among as many top scores as there are outliers; and their share."""
    n_outliers = int((data["extreme"] | data["error"]).sum())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask_outliers.DataWarning)
        try:
            scored = data.outliers.detect(method, columns=COLUMNS, weights="w", **METHODS[method])
        except dask_outliers.DataError:
            return np.nan, np.nan, np.nan
    extremes, errors = scored.nlargest(n_outliers, "outlier_score")[["extreme", "error"]].sum()
    return extremes, errors, (extremes + errors) / n_outliers


def experiment(frame: pd.DataFrame, seeds: int, methods: list[str]) -> pd.DataFrame:
    rows = []
    for scenario in TABLE_1:
        surveys = [survey(frame, scenario, seed) for seed in range(seeds)]
        published = dict(zip(METHODS, scenario.published, strict=False))
        for method in methods:
            runs = pd.DataFrame([found(data, method) for data in surveys])
            extremes, errors, share = runs.mean()
            his = published.get(method, (np.nan, np.nan))
            rows.append(
                {
                    "missing": f"{scenario.missing:.1%}",
                    "errors": scenario.errors,
                    "method": method,
                    "extremes found": extremes,
                    "errors found": errors,
                    "% of all": 100 * share,
                    "paper: extremes": his[0],
                    "paper: errors": his[1],
                    "paper: %": 100 * sum(his) / (N_EXTREMES + scenario.n_errors),
                    "refused": int(runs[0].isna().sum()),
                }
            )
    return pd.DataFrame(rows).set_index(["missing", "errors", "method"])


def figures(data: pd.DataFrame) -> dict[str, float]:
    """Weighted means and correlations, each from the rows that have its cells."""
    result = {}
    for name in REPORTED:
        rows = data.dropna(subset=name)
        result[name] = np.average(rows[name], weights=rows["w"])
    for pair in map(list, combinations(REPORTED, 2)):
        rows = data.dropna(subset=pair)
        scatter = np.cov(rows[pair].T, aweights=rows["w"])
        result[",".join(pair)] = scatter[0, 1] / np.sqrt(scatter[0, 0] * scatter[1, 1])
    return result


def imputations(frame: pd.DataFrame, seeds: int) -> pd.DataFrame:
    """Tables 2 and 3: TRC finds the outliers, which are winsorized, and the gaps are filled.

    The paper does not say which of its missing rates it used. This is the lowest.
    """

    def fit(data: pd.DataFrame) -> dask_outliers.Model:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dask_outliers.DataWarning)
            return data.outliers.fit("trc", columns=COLUMNS, weights="w", adjust="none")

    files = [("complete", frame), ("complete, winsorized", frame.outliers.winsorize(fit(frame)))]
    for seed in range(seeds):
        raw = survey(frame, TABLE_1[0], seed)
        model = fit(raw)
        files += [("raw", raw), ("raw, winsorized", raw.outliers.winsorize(model))]
        for method in IMPUTATIONS:
            filled = raw.outliers.impute(model, method, "winsorize", seed=seed)
            files.append((f"imputed: {method}", filled))
    runs = pd.DataFrame([{"data": name, **figures(data)} for name, data in files])
    ours = runs.groupby("data", sort=False).mean()
    paper = pd.DataFrame.from_dict(TABLES_2_AND_3, orient="index", columns=ours.columns)
    return pd.concat({"ours": ours, "paper": paper})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path, help="MU284 as CSV, with P75, P85, RMT85, ME84, REV84")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    if not arguments.path.is_file():
        parser.error(f"there is no file {arguments.path}")
    frame = population(arguments.path)
    print(
        f"{len(frame)} municipalities, {frame['extreme'].sum()} of them true extremes (the paper "
        f"has {N_EXTREMES}).\nOurs is a mean over {arguments.seeds} seeds; the paper's is one draw."
    )
    table = experiment(frame, arguments.seeds, arguments.methods)
    print(table.to_string(float_format="{:.0f}".format, na_rep=""))
    print("\nWeighted means and correlations, before and after treatment:")
    print(imputations(frame, arguments.seeds).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
