"""Ties, zeros, copies, codes, skew and tiny groups, for every method."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DETECTORS, correlated, flags

from dask_outliers import DataWarning

every_method = pytest.mark.parametrize("method", sorted({*DETECTORS, "cellwise"}))
TOTALS = [f"tot{kind}{field}" for kind in ("inv", "exp") for field in ("wp", "wm", "ap", "to")]


def normal(n, p=3, seed=0):
    return correlated(n, p, seed=seed)[0].drop(columns="w")


def fitted(frame, method="auto", **options):
    """The model, with its warnings kept but not raised, and the scores."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        model = frame.outliers.fit(method, **options)
    return model, frame.outliers.score(model)


def investment(n=600):
    frame = normal(n, 2)
    invests = np.arange(n) % 10 >= 7
    return frame.assign(x1=np.exp(frame["x1"] + 3) * invests), invests


@every_method
def test_a_tied_column(method):
    model, scored = fitted(normal(10, 1).assign(tied=[4, 4, 4, 4, 4, 4, 4, 9, 2, 30]), method)
    assert scored["outlier_score"].notna().all()
    assert "70% of column 'tied' is tied at 4" in model.warnings[0]


@every_method
@pytest.mark.parametrize("transform", [None, "auto", "log1p"])
def test_the_firms_that_invest_are_not_outliers(method, transform):
    frame, invests = investment()
    model, scored = fitted(frame, method, transform={"x1": transform})
    if method != "mixture":  # which models the zeros
        assert "70% of column 'x1' is tied at 0" in model.warnings[0]
        assert "not_applicable" in model.warnings[0]
    skew_misleads = transform is None and method not in ("cellwise", "mixture")
    assert flags(scored)[invests].mean() < (0.2 if skew_misleads else 0.03)


def test_zeros_set_aside_are_as_if_declared(either_path):
    frame, invests = investment(2000)
    frame.loc[7, "x1"] *= 1e4
    model, scored = fitted(frame, "cellwise", transform="auto")
    declared = frame.outliers.detect("cellwise", transform="auto", not_applicable={"x1": [0]})
    pd.testing.assert_frame_equal(scored, declared)
    assert flags(scored)[7]
    assert (frame.outliers.impute(model, outliers="edit")["x1"][~invests] == 0).all()


def test_a_few_departures_from_a_constant_are_errors():
    frame = normal(500, 2).assign(rate=19.0)
    frame.loc[:14, "rate"] = np.linspace(100, 2000, 15)
    assert flags(fitted(frame, "mm")[1])[:15].all()


@every_method
def test_copies_of_two_points(method):
    frame = normal(50).iloc[[0] * 15 + [1] * 15 + list(range(30, 50))]
    model, scored = fitted(frame, method)
    assert scored["outlier_score"].notna().all()
    (warning,) = model.warnings
    assert "60% of the rows are copies of 2 points" in warning


@every_method
def test_two_columns_never_observed_together(method):
    frame = normal(300)
    frame.loc[:149, "x0"] = frame.loc[150:, "x2"] = np.nan
    model, scored = fitted(frame, method)
    assert scored["outlier_score"].notna().all()
    assert "'x0' and 'x2' are never observed together" in model.warnings[0]


@every_method
def test_a_stratum_of_three_rows(method):
    frame = normal(203).assign(g=["a"] * 100 + ["b"] * 100 + ["tiny"] * 3)
    model, scored = fitted(frame, method, by="g")
    assert list(model.pooled_groups) == ["tiny"]
    assert scored["outlier_score"].notna().all()


@pytest.mark.parametrize("method", ["cellwise", "bacon-eem"])
def test_clean_files_small_and_large(method):
    frames = [normal(40, 10, seed) for seed in range(30)]
    models = [frame.outliers.fit(method) for frame in frames]
    assert sum(flags(f.outliers.score(m)).sum() for f, m in zip(frames, models, strict=True)) <= 3
    assert np.mean([np.diag(model.scatter) for model in models]) == pytest.approx(1, abs=0.06)
    frame = normal(100_000)
    model = frame.outliers.fit(method)
    assert flags(frame.outliers.score(model)).sum() <= 2
    np.testing.assert_allclose(model.scatter, frame.cov(), atol=0.01)


@every_method
def test_skewed_money_asks_for_a_transform(method):
    model, _ = fitted(np.exp(1.5 * normal(300) + 8), method)
    assert "'x0', 'x1', 'x2' is strongly skewed" in model.warnings[0]
    assert "transform='auto'" in model.warnings[0]


def test_skew_that_a_covariate_explains_is_no_cause_for_warning():
    rng = np.random.default_rng(0)
    x = rng.lognormal(3, 1.5, 300)
    frame = pd.DataFrame({"x": x, "y": 3 * x + rng.normal(size=300)})
    assert frame.outliers.fit("mm", covariates="x").warnings == ()


@pytest.mark.parametrize(("code", "transform"), [(-99, None), (-9, "log"), (9999, None)])
def test_a_code_is_noticed(code, transform):
    frame = (10 * normal(3000) + 100).round()  # 99 is an ordinary value here
    assert frame.outliers.fit("normal").warnings == ()
    frame.loc[::25, "x1"] = code
    warning = fitted(frame, "normal", transform=transform)[0].warnings[0]
    assert re.search(rf"column 'x1' is {code}, .* missing_values=", warning)
    assert frame.outliers.fit("normal", missing_values=[code]).warnings == ()


def test_small_negative_numbers_are_not_codes():
    assert (2 * normal(1000)).round().outliers.fit("normal").warnings == ()


@every_method
def test_sepe_flags_a_share_that_can_be_reviewed(method, shared):
    options = {"columns": TOTALS, "weights": "weight", "not_applicable": [0], "transform": "log"}
    model, scored = fitted(shared.data("sepe.csv"), method, **options)
    assert flags(scored).sum() < 0.1 * model.n_rows


@pytest.mark.parametrize("method", ["cellwise", "bacon-eem"])
@pytest.mark.parametrize("seed", range(3))
def test_the_few_rows_that_have_a_rare_column_are_not_flagged_for_it(method, seed):
    frame = normal(600, 10, seed)
    frame.iloc[20:, 0] = np.nan
    frame.iloc[-1, 5] += 30 * frame.iloc[:, 5].std()
    model, scored = fitted(frame, method)
    assert model.converged
    assert not scored["outlier"].iloc[:20].any()
    assert scored["outlier"].iloc[-1]
