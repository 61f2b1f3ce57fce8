"""Each method's time on 200,000 and on 2 M rows by 10, weighted, with 5% of cells missing.

python benchmarks/scaling.py [METHOD ...]
"""

from __future__ import annotations

import sys

import numpy as np
from harness import COLUMNS, print_table, survey, time_ours

from dask_outliers.methods.registry import METHODS

ROWS = 2_000_000
REGRESSIONS = {
    **{m: {"columns": "x0", "covariates": COLUMNS[1:5]} for m in ("mm", "scale-ratio", "waid")},
    "hidiroglou-berthelot": {"columns": "x0", "covariates": "x1"},
}


def run(method: str) -> dict[str, str]:
    frame, _ = survey(ROWS, 0.05)
    options = {"columns": COLUMNS, "weights": "w", **REGRESSIONS.get(method, {})}
    if method == "hidiroglou-berthelot":
        frame[COLUMNS] = np.exp(frame[COLUMNS] / 10)
    small, large = (
        time_ours(lambda rows=rows: rows.outliers.detect(method, **options), repeats=2)
        for rows in (frame[: ROWS // 10], frame)
    )
    return {
        "Method": f"`{method}`",
        "200,000 rows": f"{small.seconds:.2f} s",
        "2 M rows": f"{large.seconds:.2f} s",
        "Ratio": f"{large.seconds / small.seconds:.1f}",
        "Passes": str(frame.outliers.fit(method, **options).n_passes),
    }


if __name__ == "__main__":
    print_table([run(method) for method in sys.argv[1:] or METHODS])
