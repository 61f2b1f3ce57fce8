"""One production round on a simulated business survey, whose true values are known.

Detect, rank, take back the reviewers' corrections, treat the rest, and compare the totals.
"""

import pandas as pd

import dask_outliers

MONEY = ["turnover", "wages", "purchases", "taxes", "investment"]
VARIABLES = [*MONEY, "employees"]


def main() -> pd.DataFrame:
    survey = dask_outliers.datasets.business_survey()
    truth = survey[[f"true_{name}" for name in VARIABLES]].set_axis(VARIABLES, axis=1)
    model = survey.outliers.fit(
        columns=VARIABLES,
        covariates=["register_turnover", "industry"],
        weights="weight",
        transform="auto",
        id="firm",
    )
    flagged = survey.outliers.score(model)["outlier"].sum()
    review = survey.outliers.prioritize(model, tolerance=0.01)["review"]
    print(f"Simulated data: {len(survey):,} firms, {flagged} flagged, {review.sum()} to review.")

    # The reviewers call these firms. Here they come back with the true values.
    answers = truth[review].assign(firm=survey["firm"]).melt("firm", value_name="new_value")
    decisions = answers.assign(decision="set")
    reviewed = survey.copy()
    reviewed.loc[review, VARIABLES] = truth[review]

    # A confirmed value stands, however unusual it is. Only the other records are edited.
    treated = survey.outliers.impute(model, outliers="edit", decisions=decisions)

    def totals(frame: pd.DataFrame) -> pd.Series:
        return frame[VARIABLES].mul(survey["weight"], axis=0).sum()

    stages = {"reported": survey, "reviewed": reviewed, "treated": treated}
    errors = pd.DataFrame({name: totals(at) / totals(truth) - 1 for name, at in stages.items()})
    print("Error of each weighted total. Missing cells count as 0 until they are treated.")
    print(errors.to_string(float_format="{:+.1%}".format))
    return errors


if __name__ == "__main__":
    main()
