"""The comparison of forward search and WAID by Chambers, Hentges and Zhao, on simulated firms.

    python examples/business_survey.py [--firms 6099] [--seed 0] [--weighted]

Each variable is checked alone against the register's turnover, on the log scale and without
weights, as in their Table 6. Their file, from the UK Annual Business Inquiry, is not public.
"""

from __future__ import annotations

import argparse

import pandas as pd

import dask_outliers

METHODS = {
    "waid": {"method": "waid"},
    "forward search, across strata": {"method": "forward-search"},
    "forward search, within strata": {"method": "forward-search", "by": "stratum"},
}
#: R1(1-R2) for turnover, emptotc and assacq, in the order of METHODS.
TABLE_6 = {
    "turnover": (0.780, 0.607, 0.462),
    "wages": (0.674, 0.643, 0.577),
    "investment": (0.742, 0.033, 0.328),
}
ROLES = {"covariates": "register_turnover", "transform": "log", "not_applicable": [0]}
SHOWN = {
    "n_flagged": "flagged",
    "n_found": "errors",
    "R1": "R1",
    "R_significant": "Rsig",
    "R2": "R2",
    "score": "default",
}


def compare(last_year: pd.DataFrame, this_year: pd.DataFrame, weights: str | None) -> pd.DataFrame:
    rows = {}
    for variable, published in TABLE_6.items():
        truth = {variable: f"true_{variable}"}
        for (label, method), paper in zip(METHODS.items(), published, strict=True):
            options = {"columns": variable, "weights": weights, **ROLES, **method}
            tuned = last_year.outliers.tune(last_year.outliers.fit(**options), truth)
            model = this_year.outliers.fit(**options)
            default = this_year.outliers.evaluate(model, truth)
            carried = this_year.outliers.evaluate(model.with_threshold(tuned.threshold), truth)
            rows[variable, label] = {
                **{heading: default[name].item() for name, heading in SHOWN.items()},
                "tuned": carried["score"].item(),
                "best": default["best_score"].item(),
                "paper": paper,
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--firms", type=int, default=6099)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weighted", action="store_true", help="fit with the sampling weights")
    arguments = parser.parse_args()
    last_year, this_year = (
        dask_outliers.datasets.business_survey(arguments.firms, seed=arguments.seed + year)
        for year in (0, 1)
    )
    print(
        f"The data is simulated: {arguments.firms:,} firms in each of two years. The paper's "
        "figures come\nfrom another, real file, so the two are not expected to agree.\n"
    )
    table = compare(last_year, this_year, "weight" if arguments.weighted else None)
    print(table.to_string(float_format="{:.3f}".format))
    print(
        "\nR1: share of errors flagged. Rsig: the same for errors above 100%. R2: share of flags "
        "that are\nfalse. These and the counts are at the default threshold. The last four columns "
        "are R1(1-R2):\n"
        "  default  at the method's own threshold\n"
        "  tuned    at the threshold that was best last year\n"
        "  best     at this year's best threshold, known only in hindsight\n"
        "  paper    their Table 6, with WAID at its best threshold and forward search at its own"
    )


if __name__ == "__main__":
    main()
