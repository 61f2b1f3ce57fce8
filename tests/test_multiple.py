"""Multiple imputation and Rubin's rules."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dask_outliers import DataWarning, pool
from dask_outliers.editing.bootstrap import redrawn
from dask_outliers.methods.loops import eem


def missing_at_random(n, seed):
    """`y` has mean 0, and is missing in about 40% of rows, mostly where `x` is large."""
    rng = np.random.default_rng(seed)
    x, z, noise = rng.normal(size=(3, n))
    y = 0.6 * x + 0.3 * z + 0.75 * noise
    y[rng.random(n) < 1 / (1 + np.exp(0.5 - x))] = np.nan
    return pd.DataFrame({"x": x, "z": z, "y": y})


def covers(seed, method, n=200, m=5):
    frame = missing_at_random(n, seed)
    copies = frame.outliers.impute_multiple(frame.outliers.fit(method), m, seed=seed)
    pooled = pool([c["y"].mean() for c in copies], [c["y"].var() / n for c in copies])
    return pooled.lower < 0 < pooled.upper


def test_rubins_rules_by_hand():
    pooled = pool([1, 2, 3], [0.5, 1, 1.5], confidence=0.9)
    half = stats.t.ppf(0.95, 6.125) * np.sqrt(7 / 3)
    assert pooled == pytest.approx((2, 7 / 3, np.sqrt(7 / 3), 6.125, 2 - half, 2 + half))
    both = pool([[1, 5], [2, 5], [3, 5]], [[0.5, 4], [1, 4], [1.5, 4]])
    assert both.df == pytest.approx([6.125, np.inf])
    assert both.upper[1] == pytest.approx(5 + 2 * 1.959964)


@pytest.mark.parametrize(
    ("estimates", "variances", "words"),
    [([1], [1], "at least 2"), ([1, 2], [1], "shape"), ([1, 2], [1, -1], "negative")],
)
def test_pool_refuses(estimates, variances, words):
    with pytest.raises(ValueError, match=words):
        pool(estimates, variances)


def test_intervals_cover_the_mean():
    assert np.mean([covers(seed, "normal") for seed in range(60)]) >= 0.88


def test_the_redrawn_centres_vary_as_the_weighted_mean_does():
    frame = missing_at_random(400, 0).assign(w=np.tile([1.0, 9.0], 200))
    model = frame.outliers.fit("normal", weights="w").with_threshold(np.inf)
    centers = [estimate.center[0, 0] for estimate in redrawn(frame, model, range(400))]
    mean = np.average(frame["x"], weights=frame["w"])
    error = np.linalg.norm(frame["w"] * (frame["x"] - mean)) / frame["w"].sum()
    assert np.std(centers) == pytest.approx(error, rel=0.12)
    assert np.mean(centers) == pytest.approx(mean, abs=0.2 * error)


def test_partitions_and_passes_change_nothing(monkeypatch):
    frame = missing_at_random(300, 1).assign(g=np.arange(300) % 2)
    model = frame.outliers.fit("normal", by="g")
    whole = frame.outliers.impute_multiple(model, 2)
    assert (whole[0]["y"] != whole[1]["y"]).equals(frame["y"].isna())
    for cells in (eem.SUMMARY_CELLS, 0):
        monkeypatch.setattr(eem, "SUMMARY_CELLS", cells)
        parts = dd.from_pandas(frame, npartitions=3).outliers.impute_multiple(model, 2)
        pd.testing.assert_frame_equal(parts[1].compute(), whole[1], atol=1e-6)


@pytest.mark.filterwarnings("ignore:the columns obey an exact relation")
@pytest.mark.filterwarnings("ignore:some estimates could not be redrawn")  # small tree nodes
@pytest.mark.parametrize("method", ["cellwise", "epidemic", "waid", "related"])
def test_flags_are_the_models_and_errors_do_not_reach_the_draws(method):
    frame = missing_at_random(400, 2)
    frame.loc[:9, "y"] = 500.0
    if method == "related":
        frame["sum"] = frame["x"] + frame["y"]
    options = {"covariates": "x"} if method == "waid" else {}
    model = frame.outliers.fit(method.replace("related", "cellwise"), **options)
    single = frame.outliers.impute(model, "draw", "edit")
    reach = single["y"].abs().max() if method == "waid" else 6  # a small node's own scale is wide
    assert reach < 50
    for copy in frame.outliers.impute_multiple(model, 2, "edit"):
        assert copy["y_status"].equals(single["y_status"])
        assert (copy["y"].abs() < reach).all()
        if method == "related":
            np.testing.assert_allclose(copy["sum"], copy["x"] + copy["y"], atol=1e-9)


def test_too_few_rows_or_copies():
    frame = missing_at_random(100, 3)
    model = frame.outliers.fit("normal")
    with pytest.warns(DataWarning, match="could not be redrawn"):
        frame.head(3).outliers.impute_multiple(model)
    with pytest.raises(ValueError, match="at least 2"):
        frame.outliers.impute_multiple(model, 1)
