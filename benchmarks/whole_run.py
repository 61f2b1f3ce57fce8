"""The whole of `dask-outliers run`, with its pages, beside the least that it could cost.

    python benchmarks/whole_run.py [parquet] [csv] [small] [wide]

Every time is that of a process, from its start to its end.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from harness import print_table

from dask_outliers import datasets

Row = dict[str, str]
COMMAND = str(Path(sys.executable).with_name("dask-outliers"))
COPIES = {
    "parquet": "import pyarrow.parquet as a; a.write_table(a.read_table({!r}), {!r})",
    "csv": "import pyarrow.csv as a; a.write_csv(a.read_csv({!r}), {!r})",
}


def least(command: list[str], tries: int, **settings: str) -> float:
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def checked(frame: pd.DataFrame, path: Path, tries: int = 1, **settings: str) -> float:
    if path.suffix == ".parquet":
        frame.to_parquet(path, index=False, row_group_size=250_000)
    else:
        pyarrow.csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), path)
    command = [COMMAND, "run", str(path), "--out", f"{path}.out", "--overwrite"]
    return least(command, tries, **settings)


def firms(n: int) -> pd.DataFrame:
    survey = datasets.business_survey(n)
    return survey.loc[:, :"employees"]


def line(work: str, seconds: float, beside: str, theirs: float) -> Row:
    figures = {"Seconds": f"{seconds:.1f}", "Beside": beside, "Its seconds": f"{theirs:.1f}"}
    return {"Input": work, **figures, "Ratio": f"{seconds / theirs:.1f}"}


def large(form: str, folder: Path) -> Iterator[Row]:
    checked(firms(200_000), folder / f"warming.{form}")
    path = folder / f"firms.{form}"
    seconds = checked(firms(4_000_000), path)
    copy = least([sys.executable, "-c", COPIES[form].format(str(path), f"{path}.copy")], 3)
    yield line(f"4 M firms, {form}", seconds, "pyarrow copying the file", copy)


def small(folder: Path) -> Iterator[Row]:
    first = checked(firms(500), folder / "firms.csv", NUMBA_CACHE_DIR=str(folder / "none"))
    later = checked(firms(500), folder / "firms.csv", 3)
    beside = least([sys.executable, "-c", "import dask.dataframe"], 3)
    yield line("500 firms, nothing compiled", first, "`import dask.dataframe`", beside)
    yield line("500 firms, again", later, "`import dask.dataframe`", beside)


def wide(folder: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 5)) @ rng.normal(size=(5, 300)) + rng.normal(50, 1, (3000, 300))
    frame = pd.DataFrame(values).round(2).mask(rng.random(values.shape) < 0.03).add_prefix("x")
    narrow = checked(frame.iloc[:, :30], folder / "narrow.csv", 2)
    yield line("3,000 rows by 300", checked(frame, folder / "wide.csv"), "the same by 30", narrow)


PARTS = {"parquet": partial(large, "parquet"), "csv": partial(large, "csv")}
PARTS |= {"small": small, "wide": wide}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default all")
    rows = []
    for name in parser.parse_args().parts or PARTS:
        with tempfile.TemporaryDirectory() as temporary:
            rows += PARTS[name](Path(temporary))
    print_table(rows)
