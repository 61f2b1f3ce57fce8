"""`mcd` and `gimcd` against brute force, robustbase's values and planted errors."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import correlated, flags, gap, many_flags, split
from scipy import stats

from dask_outliers import DataWarning, load
from dask_outliers.methods.gimcd import completed
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate

both = pytest.mark.parametrize("method", ["mcd", "gimcd"])
SAVED = Path(__file__).parent / "models"


def raw_log_det(model):
    return float(model.to_xarray()["raw_log_det"])


def truth(p):
    return np.zeros(p), 0.7 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))


def test_the_raw_subset_is_the_best_of_all():
    values = np.random.default_rng(1).standard_normal((13, 2))
    subsets = itertools.combinations(values, 8)
    best = min(np.linalg.slogdet(np.cov(np.transpose(rows), bias=True))[1] for rows in subsets)
    assert raw_log_det(pd.DataFrame(values).outliers.fit("mcd")) == pytest.approx(best)


@many_flags
def test_robustbase(shared):
    for case in shared.reference("mcd"):
        frame = shared.data(case["data"])
        model = frame.outliers.fit("mcd", columns=case["columns"])
        assert raw_log_det(model) <= case["log_det_of_best_subset_ml_covariance"] + 0.01
        if case["data"] == "hbk.csv":
            assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == list(range(14))


def test_passes_reach_the_determinant_of_the_whole_file(request):
    frame = correlated(3000, errors=0.05)[0].drop(columns="w")
    in_memory = frame.outliers.fit("mcd")
    request.getfixturevalue("small_sample")
    by_passes = frame.outliers.fit("mcd")
    assert 2 < by_passes.n_passes <= 6
    assert raw_log_det(by_passes) == pytest.approx(raw_log_det(in_memory), abs=0.005)
    assert gap(by_passes, in_memory.center, in_memory.scatter) < 0.02


@both
def test_planted_errors_come_first_in_any_partitioning(method, either_path):
    frame, wrong = correlated(3000, missing=0.1, errors=0.05)
    model = frame.outliers.fit(method, weights="w")
    scored, planted = frame.outliers.score(model), wrong >= 0
    first = np.argsort(-scored["outlier_score"].fillna(0).to_numpy())[: planted.sum()]
    assert planted[first].mean() >= 0.9
    parts = split(frame.assign(w=frame["w"] / 7), [0, 1, 500, 900, 1300, 2000, 2001, 2900])
    other = parts.outliers.fit(method, weights="w")
    assert gap(other, model.center, model.scatter) < 1e-8
    assert (flags(parts.outliers.score(other)) == flags(scored)).all()


@pytest.mark.parametrize("missing", [0, 0.1])
@many_flags
def test_a_tight_cluster_of_a_fifth(missing, either_path):
    frame = correlated(3000)[0]
    rng = np.random.default_rng(2)
    frame.iloc[:600, :4] = [6, -6, 6, -6] + 0.1 * rng.standard_normal((600, 4))
    frame.iloc[:, :4] = frame.iloc[:, :4].mask(rng.random((3000, 4)) < missing)
    found = flags(frame.outliers.detect("mcd", weights="w"))
    assert found[:600].mean() > 0.99
    assert found[600:].sum() <= 2


@many_flags
def test_the_subset_is_a_share_of_the_weight():
    frame = correlated(1000, 2)[0]
    frame.iloc[:600, :2] += 20
    frame["w"] = np.where(frame.index < 600, 1, 10)
    found = flags(frame.outliers.detect("mcd", weights="w"))
    assert found[:600].all()
    assert not found[600:].any()


@both
def test_many_clean_rows_are_flagged_at_the_level(method):
    frame = correlated(100_000, missing=0.2)[0]
    model = frame.outliers.fit(method, weights="w", adjust="none")
    assert flags(frame.outliers.score(model)).mean() == pytest.approx(0.01, abs=0.0015)
    assert gap(model, *truth(4)) < 0.025


@pytest.mark.parametrize("p", [4, 10])
def test_few_clean_rows_are_flagged_near_the_level(p):
    frame = correlated(40 * 150, p)[0].assign(w=np.arange(40 * 150) // 40)
    scored = frame.outliers.detect("mcd", by="w", adjust="none", n_starts=200)
    assert 0.003 < flags(scored).mean() < 0.02


@both
def test_few_complete_rows_do_not_collapse_the_scatter(method):
    for seed in range(8):
        frame, wrong = correlated(281, missing=0.3, errors=0.05, seed=seed)
        frame["w"] = np.where(frame.index % 4 == 0, 10, 1)
        assert flags(frame.outliers.detect(method, weights="w"))[wrong < 0].sum() <= 1


@both
def test_covariates_and_groups(method, either_path):
    frame, wrong = correlated(2400, 3, missing=0.05, errors=0.04, shift=12)
    rng = np.random.default_rng(3)
    frame = frame.assign(z=rng.standard_normal(2400), g=frame.index % 2)
    frame["kind"] = rng.choice(list("abc"), 2400, p=[0.6, 0.38, 0.02])
    frame["x0"] += (5 + 5 * frame["g"]) * frame["z"] + 15 * (frame["kind"] == "c")
    model = frame.outliers.fit(method, weights="w", by="g", covariates=["z", "kind"])
    slopes = model.coefficients.sel(term="z", variable="x0")
    np.testing.assert_allclose(slopes.sel(group=[0, 1]), [5, 10], atol=0.15)
    found = flags(frame.outliers.score(model))
    assert found[wrong >= 0].all()
    assert found[wrong < 0].sum() <= 2


@both
def test_absurd_values_and_units_do_no_harm(method):
    frame = correlated(300, 3)[0].drop(columns="w") * [1, 1e-3, 1e6] + [1e9, 0, 0]
    frame.iloc[:20, 1] = [np.inf, 1e300, *np.logspace(10, 95, 18)]
    assert np.flatnonzero(flags(frame.outliers.detect(method))).tolist() == list(range(20))


@both
def test_degenerate_columns(method):
    with pytest.warns(DataWarning, match="tied"):
        scored = pd.DataFrame({"a": [4.0] * 7 + [9, 2, 30]}).outliers.detect(method)
    assert np.isfinite(scored["outlier_score"]).all()
    frame = correlated(100, missing=0.1)[0].assign(w=1.0)
    with pytest.warns(DataWarning, match="'w' does not vary"):
        frame.outliers.fit(method)


@pytest.mark.parametrize("n", [300, 3000])
def test_a_sparse_column_keeps_its_variance(n, either_path):
    frame = correlated(n, 3)[0].drop(columns="w")
    frame.iloc[: n * 7 // 10, 0] = np.nan
    model = frame.outliers.fit("mcd")
    assert model.scatter.values[0, 0] == pytest.approx(frame["x0"].var(), rel=0.25)
    assert flags(frame.outliers.score(model)).sum() <= 1


@both
def test_a_group_with_an_empty_column_uses_the_pooled_model(method):
    frame = correlated(200, 3)[0].assign(w=np.arange(200) // 100)
    frame.iloc[:100, 1] = np.nan
    with pytest.warns(DataWarning, match="group 0 is degenerate"):
        assert not flags(frame.outliers.detect(method, by="w")).any()


def test_rows_off_a_tied_value_are_not_all_outliers():
    frame = correlated(300, 3)[0].drop(columns="w")
    frame.iloc[:210, 0] = 0
    with pytest.warns(DataWarning, match="tied"):
        assert flags(frame.outliers.detect("mcd"))[210:].mean() < 0.25


def test_published_cutoffs(either_path):
    frame = correlated(1001, missing=0.05)[0].drop(columns="w")
    model = frame.outliers.fit("mcd", rule="published", adjust="none")
    np.testing.assert_allclose(model.cutoffs[0, 1:], stats.chi2.isf(0.01, 4) * np.arange(1, 5) / 4)
    model = frame.outliers.fit("gimcd", rule="published", adjust="none")
    distance2 = plain.distance2(frame.to_numpy(), model.center.values, model.scatter.values)
    median = np.median(distance2 * 4 / frame.count(axis=1))
    expected = median * stats.f.isf(0.01, 4, 997) / stats.f.isf(0.5, 4, 997)
    assert model.cutoffs[0, 4] == pytest.approx(expected)


def test_draws_follow_the_conditional_normal():
    center, scatter = truth(3)
    values = np.tile([[np.nan], [np.nan], [2.0]], 40_000)
    block = Block.of(values, np.zeros(40_000, int), 1)
    drawn = completed(block, Estimate.of(center[None], scatter[None]), seed=0).values
    mean, spread = plain.e_step(values.T[:1], center, scatter)
    np.testing.assert_allclose(drawn.mean(axis=1), mean[0], atol=0.02)
    np.testing.assert_allclose(np.cov(drawn), spread[0], atol=0.02)


def test_an_iteration_limit_is_reported():
    with pytest.warns(DataWarning, match="did not converge"):
        assert not correlated(5000)[0].outliers.fit("mcd", weights="w", max_iter=1).converged


@pytest.mark.parametrize("setting", [{"coverage": 0.4}, {"coverage": "all"}, {"n_starts": 0}])
def test_bad_settings(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        correlated(50)[0].outliers.fit("mcd", **setting)


def test_a_saved_model_loads():
    frame, wrong = correlated(200, errors=0.05, shift=12)
    model = load(SAVED / "v1-mcd.json")
    assert (flags(frame.outliers.score(model)) == (wrong >= 0)).all()
    assert np.isfinite(raw_log_det(model))


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("lacking", [0.5, 0.7])
def test_a_covariate_that_many_rows_lack_does_not_condemn_the_others(lacking):
    frame, _ = correlated(2000)
    frame.loc[frame.index < lacking * 2000, "x0"] = np.nan
    frame.loc[[0, 1999], "x2"] += 12
    scored = frame.outliers.detect("mcd", covariates="x0", weights="w")
    assert np.flatnonzero(flags(scored)).tolist() == [0, 1999]
