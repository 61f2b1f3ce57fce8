"""The forward search, against a plain version of the published algorithm."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, many_flags, split
from scipy import stats

from dask_outliers import DataError, DataWarning, load

NAME, SAVED = "forward-search", Path(__file__).parent / "models"


def regression(n, p=1, *, shift=12, seed=0):
    """Columns y0... on a skewed x, and which rows had their first column moved."""
    rng = np.random.default_rng(seed)
    x, wrong = rng.exponential(size=n), rng.random(n) < 0.06
    y = 1 + 2 * x[:, None] + rng.standard_normal((n, p))
    y[wrong, 0] += shift
    return pd.DataFrame(y).add_prefix("y").assign(x=x), wrong


def plain_search(x, y, alpha=0.01):
    """Section 2 of the paper. Returns the rows left out, the coefficients and the last distance."""
    (n, q), p, u = x.shape, y.shape[1], np.ones(len(x))
    for _ in range(50):
        residuals = y - x @ np.linalg.lstsq(x * u[:, None], y * u[:, None], rcond=None)[0]
        d2 = ((residuals / (1.4826 * np.median(np.abs(residuals), axis=0))) ** 2).mean(axis=1)
        u = np.maximum(1 - d2 / 4.685**2, 0)
    for m in range(int(np.ceil(0.7 * n)), n + 1):
        inside = np.isin(np.arange(n), np.argsort(d2)[:m])
        beta = np.linalg.lstsq(x[inside], y[inside], rcond=None)[0]
        r = y - x @ beta
        d2 = (r @ np.linalg.inv(r[inside].T @ r[inside] / (m - q)) * r).sum(axis=1)
        limit = stats.chi2.isf(alpha / n, p)
        if p == 1:
            h = (x @ np.linalg.inv(x[inside].T @ x[inside]) * x).sum(axis=1)
            d2 /= np.where(inside, 1 - h, 1 + h)
            limit = stats.t.isf(alpha / (2 * (m + 1)), m - q) ** 2
        if m == n or np.sort(d2)[m] > limit:
            return ~inside, beta, (m, np.append(np.sort(d2), np.nan)[m], limit)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [4, 12])
@pytest.mark.parametrize(("p", "covariates"), [(1, ["x"]), (1, []), (3, ["x"]), (3, [])])
def test_it_agrees_with_the_plain_algorithm(p, covariates, shift, seed):
    frame = regression(150, p, shift=shift, seed=seed)[0]
    y = frame.filter(like="y")
    left, beta, last = plain_search(np.c_[np.ones(150), frame[covariates]], y.to_numpy())
    model = frame.outliers.fit(NAME, columns=list(y), covariates=covariates, rule="published")
    assert (flags(frame.outliers.score(model)) == left).all()
    np.testing.assert_allclose(model.coefficients, beta, atol=1e-8)
    end = model.to_xarray().isel(step=-1)
    np.testing.assert_allclose([end["subset_size"], end["next_distance2"], end["cutoff"]], last)


@pytest.mark.parametrize("p", [1, 3])
def test_large_steps_flag_the_same_rows_as_single_steps(p):
    frame, wrong = regression(1500, p)
    single, large = (frame.outliers.fit(NAME, covariates="x", step=step) for step in (1, "auto"))
    assert large.n_iter < 30 < 300 < single.n_iter
    for model in (single, large):
        assert (flags(frame.outliers.score(model)) == wrong).all()
    sizes = single.to_xarray()["subset_size"].values
    assert (len(sizes), sizes[0], sizes[-1]) == (200, 1050, (~wrong).sum())
    assert (np.diff(sizes) > 0).all()
    assert (np.diff(sizes[100:]) == 1).all()


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("p", [1, 3])
def test_the_fit_is_weighted_least_squares_on_the_clean_rows_in_any_partitions(p):
    frame, wrong = regression(3000, p)
    frame["w"] = 1.0 + np.arange(3000) % 5
    x, root = np.c_[np.ones(3000), frame["x"]], np.sqrt(frame[["w"]].to_numpy() * ~wrong[:, None])
    beta = np.linalg.lstsq(x * root, frame.filter(like="y") * root, rcond=None)[0]
    for parts in (split(frame, []), split(frame, range(300, 2700, 300))):
        model = parts.outliers.fit(NAME, covariates="x", weights="w")
        assert (flags(parts.outliers.score(model)) == wrong).all()
        np.testing.assert_allclose(model.coefficients, beta, atol=1e-8)
        assert model.subset_rows.tolist() == [(~wrong).sum()]


@pytest.mark.usefixtures("either_path")
def test_each_stratum_is_searched_as_if_alone():
    frame = correlated(900, 3, missing=0.1, errors=0.03)[0]
    frame["g"] = np.repeat(["a", "b", "c"], [60, 240, 600])
    model = frame.outliers.fit(NAME, by="g", weights="w")
    for key, rows in frame.groupby("g"):
        alone = rows.outliers.fit(NAME, weights="w")
        np.testing.assert_allclose(model.center.sel(group=key), alone.center, atol=1e-6)
        assert (flags(rows.outliers.score(model)) == flags(rows.outliers.score(alone))).all()
    assert model.to_xarray()["next_distance2"].dims == ("group", "step")


def test_a_far_covariate_is_allowed_its_leverage():
    frame = regression(40, shift=0)[0]
    model = frame.outliers.fit(NAME, covariates="x")
    new = pd.DataFrame({"x": [1.0, 100.0]})
    new["y0"] = np.c_[[1, 1], new["x"]] @ model.coefficients.values[:, 0] + 10
    assert flags(new.outliers.score(model)).tolist() == [True, False]


def test_an_exact_line():
    frame = pd.DataFrame({"x": np.arange(1.0, 21), "y": [*range(3, 60, 3), 5000]})
    with pytest.warns(DataWarning, match="exact relation"):
        model = frame.outliers.fit(NAME, covariates="x")
    np.testing.assert_allclose(model.coefficients[:, 0], [0, 3], atol=1e-6)
    assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == [19]


@many_flags
def test_ties():
    with pytest.warns(DataWarning, match="tied"):
        scored = pd.DataFrame({"y": [4.0] * 7 + [9, 2, 30]}).outliers.detect(NAME)
    assert np.isfinite(scored["outlier_score"]).all()
    assert flags(scored)[-1]
    with pytest.raises(DataError, match="does not vary"):
        pd.DataFrame({"y": [4.0] * 10}).outliers.fit(NAME)


@pytest.mark.parametrize("setting", [{"step": 0}, {"step": "big"}, {"start_share": 1}], ids=str)
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        regression(20)[0].outliers.fit(NAME, **setting)


def test_thousandfold_errors_in_farm_acreage(shared):
    farms, results = shared.data("agpop.csv").query("acres92 > 0 and acres87 > 0"), []
    for seed in range(10):
        wrong = np.random.default_rng(seed).random(len(farms)) < 0.04
        spoilt = farms.assign(acres92=farms["acres92"] * np.where(wrong, 1000, 1))
        roles = {"columns": "acres92", "covariates": "acres87", "transform": "log"}
        found = flags(spoilt.outliers.detect(NAME, **roles))
        results.append(found[wrong].mean() * wrong[found].mean())
    assert np.mean(results) >= 0.75


def test_a_file_of_format_version_1_keeps_its_scores():
    expected = pd.read_csv(SAVED / "v1-forward-search-scores.csv")
    scored = expected[["x", "y0"]].outliers.score(load(SAVED / "v1-forward-search.json"))
    np.testing.assert_allclose(scored["outlier_score"], expected["outlier_score"], atol=1e-6)
