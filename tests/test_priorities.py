"""Selective editing, against a plain sort."""

import runpy
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dask_outliers import DataError
from dask_outliers.numerics import selection

PREDICTIONS = {"a": "right_a", "b": "right_b"}


def noisy(n=300, seed=0):
    """Whole numbers, so that many priorities tie."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"w": rng.choice([1.0, 2.0], n), "g": rng.choice(["p", "q"], n)})
    for name, right in PREDICTIONS.items():
        frame[right] = rng.integers(20, 60, n).astype(float)
        frame[name] = frame[right] + rng.integers(-3, 5, n)
    return frame, frame.outliers.fit("normal", columns=["a", "b"], weights="w", by="g")


def by_sorting(rows):
    right = rows[list(PREDICTIONS.values())].to_numpy() * rows[["w"]].to_numpy()
    shares = (rows[["a", "b"]].to_numpy() * rows[["w"]].to_numpy() - right) / right.sum(axis=0)
    order = np.argsort(-np.abs(shares).max(axis=1), kind="stable")
    return rows.index[order], shares[order][::-1].cumsum(axis=0)[::-1]


def test_errors_that_cancel_do_not_stop_the_review_early():
    frame = pd.DataFrame({"right": 200.0, "y": 200.0 + np.array([50, -20, 8, 6, -1])})
    model = frame.outliers.fit("normal", columns="y")
    ranked = frame.outliers.prioritize(model, 0.01, predictions={"y": "right"})
    assert ranked["priority"].tolist() == pytest.approx([0.05, 0.02, 0.008, 0.006, 0.001])
    assert ranked["review"].tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("cells", [14, 10**6])
@pytest.mark.parametrize("tolerance", [0, 0.002, 0.007, 1])
def test_the_marks_and_the_curve_are_those_of_a_sort(tolerance, cells, monkeypatch):
    monkeypatch.setattr(selection, "WINDOW_CELLS", cells)
    frame, model = noisy()
    parts = dd.from_pandas(frame, npartitions=3)
    ranked = parts.outliers.prioritize(model, tolerance, predictions=PREDICTIONS).compute()
    curve = parts.outliers.review_curve(model, predictions=PREDICTIONS)["error_left"]
    for key, rows in ranked.groupby("g"):
        order, left = by_sorting(rows)
        count = np.flatnonzero((np.abs(left) > tolerance).any(axis=1)).max(initial=-1) + 1
        assert set(rows.index[rows["review"]]) == set(order[:count])
        own = curve.sel(group=key)[:100]
        np.testing.assert_allclose(own, left[: len(own)], atol=1e-10)


@pytest.mark.parametrize("budget", [0, 1, 57, 1000])
def test_a_budget_takes_the_top_records_and_the_earlier_of_a_tie(budget):
    frame, model = noisy()
    ranked = frame.outliers.prioritize(model, budget=budget, predictions=PREDICTIONS)
    top = ranked.query("priority > 0").sort_values("priority", ascending=False, kind="stable")
    assert set(ranked.index[ranked["review"]]) == set(top.index[:budget])


@pytest.mark.filterwarnings("ignore:the columns obey an exact relation")
@pytest.mark.parametrize("related", [False, True])
def test_errors_do_not_inflate_the_total_and_ordinary_records_add_nothing(related):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(100, 5, (400, 2)), columns=["a", "b"])
    if related:
        frame["sum"] = frame["a"] + frame["b"]
    true = frame["a"].copy()
    frame.loc[0, "a"], frame.loc[1, "b"] = 1000 * true[0], np.inf
    ranked = frame.outliers.prioritize(frame.outliers.fit())
    assert ranked.index[ranked["review"]].tolist() == [0, 1]
    assert ranked["priority"][0] == pytest.approx(999 * true[0] / true.sum(), rel=1e-2)
    assert (ranked["priority"] == 0).mean() > 0.95


def test_refusals():
    frame, model = noisy()
    with pytest.raises(ValueError, match="tolerance"):
        frame.outliers.prioritize(model, -1)
    with pytest.raises(ValueError, match="budget"):
        frame.outliers.prioritize(model, budget=0.5)
    with pytest.raises(DataError, match="no variable 'w'"):
        frame.outliers.prioritize(model, columns="w")
    with pytest.raises(DataError, match="negative, missing or infinite"):
        frame.assign(w=np.nan).outliers.prioritize(model)


def test_the_production_round_brings_the_totals_near_the_truth():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "production_round.py"))
    errors = example["main"]()
    assert errors["reported"].max() > 1
    assert errors["treated"].abs().max() < 0.02
