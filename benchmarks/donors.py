"""Time and peak memory of donor imputation, each case in a process of its own.

python benchmarks/donors.py [METHOD ...]
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time

from harness import COLUMNS, print_table, survey

ROWS = (300_000, 2_000_000)
MISSING = 0.05


def run(method: str, rows: int) -> dict[str, str]:
    """The peak covers all that the process did: making the data, the fit and the result."""
    frame, _ = survey(rows, MISSING)
    model = frame.outliers.fit("bacon-eem", columns=COLUMNS, weights="w")
    frame[:1000].outliers.impute(model, method)  # compiles the kernels
    start, cpu = time.perf_counter(), time.process_time()
    filled = frame.outliers.impute(model, method)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "Method": method,
        "Rows": f"{rows:,}",
        "Recipients": f"{filled['donor'].count():,}",
        "Seconds": f"{seconds:.1f}",
        "CPU seconds": f"{cpu:.1f}",
        "Peak GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f}",
    }


if __name__ == "__main__":
    cases = [(method, rows) for method in sys.argv[1:] or ["donor", "poem"] for rows in ROWS]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(pool.starmap(run, cases, chunksize=1))
