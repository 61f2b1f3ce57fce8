"""What the benchmarks share: the data, timing, and calling R packages that are installed."""

from __future__ import annotations

import functools
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dask_outliers  # noqa: F401  (registers the accessor)

COLUMNS = [f"x{j}" for j in range(10)]
REPEATS = 5
_R_SECONDS = 900

# Reads the table, then times `call`, which sees the matrix x and the weights w, and gives flags.
_R_SCRIPT = """
suppressMessages(library({package}))
table <- matrix(readBin("{folder}/in", "double", {cells}), nrow = {rows})
table[is.nan(table)] <- NA
w <- table[, ncol(table)]
x <- table[, -ncol(table), drop = FALSE]
colnames(x) <- paste0("x", seq_len(ncol(x)) - 1)
run <- function() {{ {call} }}
times <- c()
while (length(times) < {repeats} && sum(times) < 10) {{
  set.seed(1)
  times <- c(times, system.time(result <- run())[["elapsed"]])
}}
writeBin(c(min(times), as.double(result)), "{folder}/out")
"""


def survey(
    n: int, missing: float = 0.0, column: str | None = None, seed: int = 0
) -> tuple[pd.DataFrame, np.ndarray]:
    """Ten variables with correlation 0.7^|i-j| and weights of 1, 2 or 5; and the spoilt rows.

    In 2% of the rows one cell is moved by 6.9: that of `column`, or else any. It is never missing.
    """
    rng, p = np.random.default_rng(seed), len(COLUMNS)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    values = np.linalg.cholesky(0.7**lags) @ rng.standard_normal((p, n))
    wrong = rng.random(n) < 0.02
    cell = rng.integers(p, size=n) if column is None else COLUMNS.index(column)
    spoilt = wrong & (cell == np.arange(p)[:, None])
    values[spoilt] += 6.9
    values[(rng.random((p, n)) < missing) & ~spoilt] = np.nan
    columns = dict(zip(COLUMNS, values, strict=True))
    return pd.DataFrame({**columns, "w": rng.choice([1.0, 2.0, 5.0], n)}), wrong


@dataclass(frozen=True)
class Timing:
    """The best time of a few runs, and what the run returned."""

    seconds: float
    result: np.ndarray


def time_ours(work: Callable[[], pd.DataFrame], repeats: int = REPEATS) -> Timing:
    """Time a call that returns a scored frame, after one run that compiles the kernels."""
    flags, times = work()["outlier"].fillna(False).to_numpy(bool), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Timing(min(times), flags)


@functools.cache
def installed(package: str) -> bool:
    if not shutil.which("Rscript"):
        return False
    probe = ["Rscript", "-e", f"library({package})"]
    return subprocess.run(probe, capture_output=True, check=False).returncode == 0


def time_peer(package: str, call: str, frame: pd.DataFrame) -> Timing | str:
    """Time R code on a frame whose last column is the weight, or say why that is not possible."""
    if not installed(package):
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        frame.to_numpy(float).T.tofile(Path(folder, "in"))
        script = _R_SCRIPT.format(
            package=package,
            folder=Path(folder).as_posix(),
            cells=frame.size,
            rows=len(frame),
            call=call,
            repeats=REPEATS,
        )
        Path(folder, "peer.R").write_text(script)
        try:
            ended = subprocess.run(
                ["Rscript", str(Path(folder, "peer.R"))],
                capture_output=True,
                text=True,
                timeout=_R_SECONDS,
                env={**os.environ, "OMP_NUM_THREADS": str(os.cpu_count())},
                check=False,
            )
        except subprocess.TimeoutExpired:
            return f"not done after {_R_SECONDS} s"
        if ended.returncode:
            return "failed: " + " ".join(ended.stderr.split())[-200:]
        output = np.fromfile(Path(folder, "out"))
    return Timing(output[0], output[1:])


def print_table(rows: list[dict[str, str]]) -> None:
    """Print rows as a Markdown table."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([row.get(n, "") for n in names] for row in rows)]
    print("\n".join("| " + " | ".join(line) + " |" for line in lines))
