"""The simulated survey has the features that it promises."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dask_outliers

MONEY = ["turnover", "wages", "purchases", "taxes", "investment"]
VARIABLES = [*MONEY, "employees"]
business_survey = dask_outliers.datasets.business_survey


@pytest.fixture(scope="module")
def survey():
    return business_survey(40_000, seed=3)


def test_a_seed_repeats_and_another_differs():
    pd.testing.assert_frame_equal(business_survey(50, seed=1), business_survey(50, seed=1))
    assert not business_survey(50, seed=1).equals(business_survey(50, seed=2))
    assert len(business_survey(1)) == 1


def test_the_label_marks_exactly_the_rows_with_a_wrong_answer(survey):
    gaps = np.array([survey[name] - survey[f"true_{name}"] for name in VARIABLES])
    assert survey["error"].tolist() == (np.abs(gaps) > 0).any(axis=0).tolist()


@pytest.mark.parametrize("name", MONEY)
def test_errors_and_nonresponse_come_at_the_stated_rates(survey, name):
    factors = (survey[name] / survey[f"true_{name}"]).dropna()
    assert (factors != 1).mean() == pytest.approx(0.04, abs=0.005)
    assert (factors[factors != 1] == 1000).mean() == pytest.approx(0.78, abs=0.05)
    assert survey[name].isna().mean() == pytest.approx(0.02, abs=0.003)


def test_it_is_skewed_stratified_and_related_to_the_register(survey):
    assert survey["true_turnover"].mean() > 5 * survey["true_turnover"].median()
    assert survey.groupby("stratum", observed=False)["weight"].nunique().tolist() == [1] * 24
    logs = np.log(survey[["true_turnover", "register_turnover", "weight"]]).corr().iloc[0]
    assert logs["register_turnover"] > 0.95
    assert logs["weight"] < -0.8
    assert 0.2 < (survey["investment"] == 0).mean() < 0.5


def test_a_clean_survey_equals_its_truth():
    clean = business_survey(500, errors=0, missing=0)
    np.testing.assert_array_equal(clean[VARIABLES], clean[[f"true_{v}" for v in VARIABLES]])
    assert not clean["error"].any()


@pytest.mark.parametrize("bad", [{"n": 0}, {"n": 2.5}, {"errors": 4}, {"missing": -0.1}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"^{next(iter(bad))}"):
        business_survey(**bad)


def test_the_example_says_that_it_simulates_and_finds_the_errors(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["business_survey.py", "--firms", "3000"])
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "business_survey.py"))["main"]()
    lines = capsys.readouterr().out.splitlines()
    assert "simulated" in lines[0]
    rows = [line.split()[-4:] for line in lines if line[-1:].isdigit()]
    default, tuned, best, _ = np.array(rows, float).T
    assert len(best) == 9
    assert (best >= np.maximum(default, tuned)).all()
    assert tuned.min() > 0.5
