"""Each method's time on 200,000 and on 2 M rows by 10, weighted, with 5% of cells missing.

python benchmarks/scaling.py [METHOD ...]
"""

from __future__ import annotations

import sys

from harness import COLUMNS, print_table, survey, time_ours

from dask_outliers.methods.registry import METHODS

ROWS = 2_000_000


def run(method: str) -> dict[str, str]:
    frame, wrong = survey(ROWS, 0.05)
    options = {"columns": COLUMNS, "weights": "w"}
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
        "Recall": f"{large.result[wrong].mean():.3f}",
        "False alarms": f"{large.result[~wrong].sum():,}",
    }


if __name__ == "__main__":
    print_table([run(method) for method in sys.argv[1:] or METHODS])
