"""Plant errors in eight public files, and score how well a method finds them.

docs/benchmarks.md says where the files come from, and what the figures mean.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dask_outliers import DataWarning, Outliers

RATE = 0.03  # the share of rows that are spoilt
SEEDS = (0, 1, 2)
FACTORS = {
    "body": (10, 0.1, 2.54, 1 / 2.54, 1.3, 1 / 1.3),
    "money": (1000, 1000, 0.001, 100, 10, 0.1),
}
#: By name: the file, its kind of factors, its weight, the rows to keep, and its columns.
FILES = {
    "children": ("nhanes_children", "body", "WTMEC2YR", None,
                 "BMXWT BMXHT BMXRECUM BMXARML BMXARMC BMXWAIST BMXTRI BMXSUB"),
    "adults": ("nhanes_2015_2016", "body", "wtmec2yr", "ridageyr >= 20",
               "bmxwt bmxht bmxwaist bmxleg bmxarml bmxarmc bmdavsad"),
    "farms": ("agpop", "money", None, None, "acres92 acres87 acres82 farms92 farms87 farms82"),
    "spending": ("ces", "money", None, None, "EXP FDHO FDAW SHEL TELE CLOT HEAL ENT"),
    "clinics": ("smho98", "money", None, None, "EXPTOTAL BEDS SEENCNT EOYCNT OPCSVIST IPCSADDS"),
    "households": ("lival", "money", "weight", None, "totcons rfood rtotnfoo reduexpp rtotutil"),
    "communes": ("swissmunicipalities", "money", None, None,
                 "HApoly Surfacesbois Surfacescult Airbat Pop020 Pop2040 Pop65P H00P01 H00P02"),
    "firms": ("sepe", "money", "weight", None,
              "totinvwp totinvwm totinvap totinvto totexpwp totexpwm totexpap totexpto"),
}  # fmt: skip


def prepare(frame: pd.DataFrame, columns: list[str], weight: str | None) -> pd.DataFrame:
    """The positive values, in the rows that have one and a positive weight `w`."""
    clean = frame[columns].astype(float).where(lambda values: values > 0)
    clean["w"] = frame[weight] if weight else 1.0
    return clean[clean[columns].notna().any(axis=1) & (clean["w"] > 0)].reset_index(drop=True)


def plant(clean: pd.DataFrame, columns: list[str], kind: str, seed: int) -> pd.DataFrame:
    """Spoil one cell (70% of spoilt rows), two cells (15%), or swap two or rescale most (15%)."""
    rng = np.random.default_rng(seed)
    values = clean[columns].to_numpy(copy=True)
    for i in np.flatnonzero(rng.random(len(values)) < RATE):
        seen = rng.permutation(np.flatnonzero(~np.isnan(values[i])))
        draw = rng.random()
        if draw < 0.7 or len(seen) < 3:
            values[i, seen[0]] *= rng.choice(FACTORS[kind])
        elif draw < 0.85:
            values[i, seen[:2]] *= rng.choice(FACTORS[kind], 2)
        elif kind == "body":
            values[i, seen[:2]] = values[i, seen[1::-1]]
        else:
            values[i, seen[1:]] *= 1000
    return clean.assign(**dict(zip(columns, values.T, strict=True)))


def measure(clean: pd.DataFrame, columns: list[str], kind: str, method: str) -> pd.Series:
    """One file's figures, as means over the seeds."""
    options = {"columns": columns, "weights": "w", "transform": "log"}
    untouched = Outliers(clean).detect(method, **options)["outlier"].fillna(False).mean()
    runs = []
    for seed in SEEDS:
        spoilt = plant(clean, columns, kind, seed)
        wrong = spoilt[columns].ne(clean[columns]) & clean[columns].notna()
        in_error = wrong.any(axis=1)
        model = Outliers(spoilt).fit(method, **options)
        score = Outliers(spoilt).evaluate(model, in_error)["score"].item()
        edits = Outliers(spoilt).suggest_edits(model)
        first = edits[(edits["rank"] == 1) & edits.index.isin(wrong.index[in_error])]
        located = np.mean([wrong.at[row, cell] for row, cell in first["variable"].items()])
        runs.append({"score": score, "first edit right": located, "untouched flagged": untouched})
    return pd.DataFrame(runs).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    paths = {name: arguments.folder / f"{file}.csv" for name, (file, *_) in FILES.items()}
    if absent := [path.name for path in paths.values() if not path.is_file()]:
        parser.error(f"{arguments.folder} lacks {', '.join(absent)}. See docs/benchmarks.md.")
    warnings.simplefilter("ignore", DataWarning)
    figures = {}
    for name, (_, kind, weight, keep, columns) in FILES.items():
        frame = pd.read_csv(paths[name])
        clean = prepare(frame.query(keep) if keep else frame, columns.split(), weight)
        figures[name] = measure(clean, columns.split(), kind, arguments.method)
    table = pd.DataFrame(figures).T
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
