"""Park's scale-ratio test."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, many_flags

from dask_outliers import DataError, load
from dask_outliers.numerics.critical_values import simulated

HERE = Path(__file__).parent


def steps(frame, **settings):
    model = frame.outliers.fit("scale-ratio", covariates=list(frame)[:-1], alpha=0.05, **settings)
    found = model.to_xarray()
    dropped = found["row"].values[:-1]
    assert found["row"][-1] == -1
    assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == sorted(dropped)
    return (dropped + 1).tolist(), found["statistic"].values


@many_flags
def test_the_papers_examples(shared):
    pilot = shared.data("pilot.csv")
    pilot.loc[5, "X"] = 370
    rows, statistic = steps(pilot, critical="published")
    assert rows == [6]
    assert statistic[0] == pytest.approx(17.48, abs=0.01)
    rows, statistic = steps(shared.data("stackloss.csv"), critical="published")
    assert rows == [21, 4, 3, 1]
    assert statistic[1] == pytest.approx(2.112, abs=0.001)
    assert steps(shared.data("wood.csv"))[0] == [19, 6, 8, 4]
    with pytest.raises(DataError, match=r"5 covariates.*critical='simulated'"):
        steps(shared.data("wood.csv"), critical="published")


@pytest.mark.parametrize(("n", "k"), [(20, 3), (50, 1), (1000, 0)])
def test_the_level_on_clean_data(n, k):
    statistics = runpy.run_path(str(HERE.parent / "tools" / "critical_values.py"))["statistics"]
    rejected = statistics(n, k, 2000, 100, seed=1) > simulated(np.array(n), k, 0.05)
    assert 0.035 <= rejected.mean() <= 0.065


def test_the_statistic_is_that_of_the_mm_residuals():
    frame = correlated(40, 3)[0].drop(columns="w")
    fit = frame.outliers.fit("mm", covariates=["x0", "x1"], efficiency=0.85)
    r = frame["x2"] - frame[["x0", "x1"]] @ fit.coefficients.values[1:, 0]
    assert steps(frame)[1][0] == pytest.approx(r.std() / (1.4826 * (r - r.median()).abs().median()))


@pytest.mark.parametrize("columns", [["x1"], ["x1", "x2"]])
@pytest.mark.usefixtures("either_path")
def test_exactly_the_dropped_rows_are_flagged(columns, tmp_path):
    frame = correlated(2400, 3)[0].assign(g=np.arange(2400) % 2)
    frame[["x1", "x2"]] += np.random.default_rng(2).standard_t(3, (2400, 2))
    model = frame.outliers.fit("scale-ratio", columns=columns, covariates="x0", by="g", weights="w")
    model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    found = model.to_xarray()[["row", "step_group", "statistic", "critical_value"]].to_dataframe()
    assert ((found["statistic"] > found["critical_value"]) == (found["row"] >= 0)).all()
    dropped = set(found.dropna()["row"]) - {-1}
    assert len(dropped) > 20
    assert set(np.flatnonzero(flags(frame.outliers.score(model)))) == dropped


def test_a_file_of_format_version_1_keeps_its_flags():
    model = load(HERE / "models" / "v1-scale-ratio.json")
    scored = pd.DataFrame({"x": [5.0, 5.0], "y": [15.0, 30.0]}).outliers.score(model)
    assert flags(scored).tolist() == [False, True]
    assert model.to_xarray()["row"].values.tolist() == [19, -1]
