"""Detection rates and tuned thresholds, against counting by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DETECTORS, correlated, counting_computes, flags, split

import dask_outliers
from dask_outliers import DataError
from dask_outliers.verbs import evaluation

COLUMNS = ["x0", "x1", "x2", "x3"]


@pytest.fixture(scope="module")
def frame():
    frame, wrong = correlated(600, missing=0.1, errors=0.1, shift=3.5)
    frame.loc[:4, COLUMNS] = np.nan
    return frame.assign(bad=(wrong >= 0) | (frame.index < 2))


@pytest.fixture(scope="module")
def model(frame):
    return frame.outliers.fit(columns=COLUMNS)


def rates(flagged, bad):
    r1, r2 = flagged[bad].mean(), (~bad[flagged]).mean() if flagged.any() else 0.0
    return r1, r2, r1 * (1 - r2)


def scores_of(frame, model):
    return frame.outliers.score(model)["outlier_score"].to_numpy()


@pytest.mark.parametrize("method", DETECTORS)
def test_rates_and_the_best_threshold_equal_brute_force(frame, method):
    model, bad = frame.outliers.fit(method, columns=COLUMNS), frame["bad"].to_numpy()
    result, scores = frame.outliers.evaluate(model, "bad"), scores_of(frame, model)
    expected = rates(flags(frame.outliers.score(model)), bad)
    np.testing.assert_allclose([result.R1, result.R2, result.score], expected)
    assert (result.n_rows, result.n_errors, result.n_unjudged) == (600, bad.sum(), 5)
    assert "R_significant" not in result

    best = max(rates(scores >= score, bad)[2] for score in scores[5:])
    tuned = frame.outliers.tune(model, "bad")
    chosen = flags(frame.outliers.score(tuned))
    assert rates(chosen, bad)[2] == pytest.approx(best) == result.best_score.item()
    assert tuned.threshold == pytest.approx((scores[chosen].min() + np.nanmax(scores[~chosen])) / 2)


@pytest.mark.parametrize("cells", [1 << 16, 100])
def test_the_curve_is_exact_bounded_and_the_same_in_any_partitions(
    frame, model, cells, monkeypatch
):
    monkeypatch.setattr(evaluation, "MAX_CELLS", cells)
    result, scores = frame.outliers.evaluate(model, "bad"), scores_of(frame, model)
    assert min(cells / 2, 595) < result.sizes["threshold"] <= cells + 1
    expected = [rates(scores > t, frame["bad"].to_numpy()) for t in result["threshold"].values]
    curves = result[["R1_curve", "R2_curve", "score_curve"]].to_pandas()
    np.testing.assert_allclose(curves, expected)
    for cuts in ([0, 1, 3, 3, 450], range(15, 600, 15)):
        with counting_computes() as computes:
            xr.testing.assert_allclose(split(frame, cuts).outliers.evaluate(model, "bad"), result)
        assert len(computes) == 1


def test_true_values_give_the_rate_for_significant_errors():
    clean = pd.DataFrame({"y": np.linspace(90, 110, 50)})
    model = clean.outliers.fit("normal", missing_values=[-9], not_applicable=[0])
    rows = [
        (1e5, 100),  # significant, found
        (100, 10),  # significant, missed
        (200, 100),  # exactly 100%: not significant, found
        (0.1, 100),  # not significant, found
        (0, 100),  # not significant, not judged
        (500, 500),  # a false alarm
        (100, 100),
        (-9, 100),  # nonresponse
        (np.nan, 100),
        (900, np.nan),  # never checked
    ]
    result = pd.DataFrame(rows, columns=["y", "true"]).outliers.evaluate(model, {"y": "true"})
    expected = {
        **{"n_rows": 9, "n_unlabelled": 1, "n_unjudged": 3, "n_errors": 5, "n_significant": 2},
        **{"n_flagged": 4, "n_found": 3, "n_significant_found": 1},
        **{"R1": 0.6, "R2": 0.25, "score": 0.45, "R_significant": 0.5},
    }
    assert {name: result[name].item() for name in expected} == pytest.approx(expected)


def test_float32_rounding_is_not_an_error(frame, model):
    rounded = frame.assign(true=frame["x0"].astype("float32"))
    assert rounded.outliers.evaluate(model, {"x0": "true"}).n_errors == 0
    swapped = rounded.rename(columns={"x0": "true", "true": "x0"})
    assert swapped.outliers.evaluate(model, {"x0": "true"}).n_errors == 0


@pytest.mark.parametrize(
    "dtype", [int, float, object, "boolean", "Int8", "bool[pyarrow]", "category"]
)
def test_marks_of_any_dtype(frame, model, dtype):
    expected, marks = frame.outliers.evaluate(model, "bad"), frame["bad"].astype(dtype)
    for truth in ("marks", marks, marks.to_numpy(), marks.tolist()):
        assert frame.assign(marks=marks).outliers.evaluate(model, truth).identical(expected)


@pytest.mark.parametrize("dtype", [float, object, "boolean"])
def test_rows_of_unknown_truth_are_left_out(frame, model, dtype):
    result = frame.outliers.evaluate(model, frame["bad"].astype(dtype).where(frame.index < 400))
    assert result.n_unlabelled == 200
    xr.testing.assert_allclose(
        result.assign(n_unlabelled=0), frame[:400].outliers.evaluate(model, "bad")
    )


def test_a_tuned_model_isolates_an_infinite_value_and_can_be_saved(frame, model, tmp_path):
    spoilt = frame.assign(x0=frame["x0"].mask(frame.index == 9, np.inf), bad=frame.index == 9)
    spoilt.outliers.tune(model, "bad").save(tmp_path / "model.json")
    assert spoilt.outliers.evaluate(dask_outliers.load(tmp_path / "model.json"), "bad").score == 1


@pytest.mark.parametrize("rows", [slice(0), slice(5), slice(2, 5)])
def test_nothing_to_find(frame, model, rows):
    result = frame[rows].outliers.evaluate(model, "bad")
    assert (result.n_flagged, result.R2, result.sizes["threshold"]) == (0, 0, 0)
    with pytest.raises(DataError, match="no threshold is best"):
        frame[rows].outliers.tune(model, "bad")


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ("baad", "Did you mean 'bad'"),
        ("w", "True or False"),
        (["yes"] * 600, "holds 'yes'"),
        ([True, False], "600 rows"),
        (pd.Series(True, range(1, 601)), "another index"),
        ({}, "is empty"),
        ({"w": "x0"}, "does not check"),
        ({"x0": "bad"}, "real numbers"),
        ({"x0": np.zeros(600)}, "Add them as a column"),
    ],
)
def test_bad_truth_is_refused(frame, model, truth, message):
    with pytest.raises(DataError, match=message):
        frame.outliers.evaluate(model, truth)


def test_dask_takes_only_names(frame, model):
    lazy = split(frame, [300])
    for truth in (lazy["bad"], frame["bad"]):
        with pytest.raises(DataError, match="column's name"):
            lazy.outliers.evaluate(model, truth)
