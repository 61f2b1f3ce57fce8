"""Donor imputation, against brute force and the donors' own records."""

import runpy
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dask_outliers import DataWarning

NAMES = list("abcd")
METHODS = ["donor", "poem", "epidemic"]


def survey(n=300):
    rng = np.random.default_rng(0)
    values = 20 + rng.normal(size=(n, 4)) * [1, 2, 1, 3] + 2 * rng.normal(size=(n, 1))
    values[:6, 0] += 40
    values[6:][rng.random((n - 6, 4)) < 0.1] = np.nan
    frame = pd.DataFrame(values, columns=NAMES)
    return frame.assign(g=np.arange(n) % 2, x=rng.normal(size=n), w=rng.choice([1.0, 4.0], n))


def fit(frame, method="bacon-eem", **options):
    return frame.outliers.fit(method, **{"columns": NAMES, **options})


def check(frame, model, result):
    flagged = frame.outliers.score(model)["outlier"].fillna(False).to_numpy(bool)
    assert not flagged[result["donor"].dropna().to_numpy(int)].any()
    for name in NAMES:
        status = result[f"{name}_status"]
        new = status.isin(["imputed", "edited"])
        assert new.any()
        assert result[name].notna().all()
        donated = frame[name].to_numpy()[result["donor"][new].to_numpy(int)]
        assert result[name][new].to_numpy().tobytes() == donated.tobytes()
        assert result[name][status == "observed"].equals(frame[name][status == "observed"])


@pytest.mark.parametrize("outliers", ["keep", "edit", "winsorize", "replace"])
@pytest.mark.parametrize("method", METHODS)
def test_values_are_the_named_donors_from_the_same_group(method, outliers):
    frame = survey()
    model = fit(frame, by="g", weights="w", covariates="x")
    result = frame.outliers.impute(model, method, outliers)
    check(frame, model, result)
    served = result.dropna(subset="donor")
    assert (served["donor"] % 2 == served["g"]).all()


@pytest.mark.parametrize("detector", ["cellwise", "epidemic", "waid"])
def test_every_kind_of_model(detector):
    frame = survey()
    model = fit(frame, detector, covariates="x")
    for method in METHODS:
        check(frame, model, frame.outliers.impute(model, method))


def test_the_donor_is_the_true_nearest():
    frame = survey(900)
    model = fit(frame)
    values, scatter = frame[NAMES].to_numpy(), model.scatter.to_numpy()
    passes = ~frame.outliers.score(model)["outlier"].fillna(True).to_numpy(bool)
    donor = frame.outliers.impute(model, "donor")["donor"]
    complete = ~np.isnan(values).any(axis=1)
    pool = np.flatnonzero(passes & complete)
    for row in np.flatnonzero(passes & ~complete):
        seen = ~np.isnan(values[row])
        gaps = (values[pool] - values[row])[:, seen]
        squares = (gaps @ np.linalg.inv(scatter[np.ix_(seen, seen)]) * gaps).sum(axis=1)
        assert donor[row] == pool[squares.argmin()]


@pytest.mark.parametrize("options", [{}, {"pool_size": 40}, {"max_uses": 1}])
@pytest.mark.parametrize("method", METHODS)
def test_partitions_do_not_matter(method, options):
    frame = survey().round()
    model = fit(frame, by="g")
    whole = frame.outliers.impute(model, method, **options)
    parts = dd.from_pandas(frame, npartitions=5).outliers.impute(model, method, **options)
    pd.testing.assert_frame_equal(parts.compute(), whole)
    assert whole["donor"].value_counts().max() <= options.get("max_uses", len(frame))
    assert whole["donor"].nunique() <= 2 * options.get("pool_size", len(frame))


@pytest.mark.parametrize("dtype", ["Int32", "string", "category", "datetime64[ns]"])
def test_the_donor_is_named_by_its_id(dtype):
    frame = survey().assign(key=pd.Series(range(1000, 1300)).astype(dtype))
    named = frame.outliers.impute(fit(frame, id="key"), "donor")["donor"]
    placed = frame.outliers.impute(fit(frame), "donor")["donor"].dropna()
    assert named.dtype == frame["key"].dtype
    assert named.dropna().tolist() == frame["key"][placed.to_numpy(int)].tolist()


@pytest.mark.parametrize("method", METHODS)
def test_a_small_class_uses_its_only_donor_and_one_without_any_widens(method):
    frame = survey()
    frame.loc[290:, NAMES] = 20 + np.random.default_rng(1).normal(size=(10, 4))
    frame.loc[290:, "g"] = [2] * 5 + [3] * 5
    frame.loc[290:298, "b"] = np.nan
    frame.loc[294, "b"] = 500
    model = fit(frame, by="g")
    result = frame.outliers.impute(model, method)
    check(frame, model, result)
    assert (result.loc[295:298, "donor"] == 299).all()
    alone = frame.loc[290:294].outliers.impute(model, method)
    assert (alone["b_status"][:4] == "unfilled").all()
    assert alone["donor"].isna().all()
    assert frame[:0].outliers.impute(model, method, max_uses=1).empty


@pytest.mark.parametrize("method", METHODS)
def test_a_near_line_is_filled_within_bounds(method):
    rng = np.random.default_rng(2)
    x = rng.lognormal(size=1000)
    full = pd.DataFrame({"x": x, "y": 2 * x + 1e-4 * rng.normal(size=1000)})
    frame = full.mask(rng.random(full.shape) < 0.15)
    with pytest.warns(DataWarning, match="skewed"):
        model = frame.outliers.fit("bacon-eem")
    result = frame.outliers.impute(model, method, bounds=(0.3, None))
    new = result[["x", "y"]].to_numpy()[frame.isna().to_numpy()]
    assert (new > 0.3).all()
    assert np.unique(new, return_counts=True)[1].max() < 0.1 * len(new)


def test_exact_sums_hold_and_the_cap_with_them():
    frame = survey().assign(total=lambda f: f[NAMES].sum(axis=1, skipna=False))
    with pytest.warns(DataWarning, match="exact relation"):
        model = fit(frame, columns=[*NAMES, "total"])
    result = frame.outliers.impute(model, "donor", max_uses=1)
    check(frame, model, result)
    np.testing.assert_allclose(result[NAMES].sum(axis=1), result["total"])
    assert result["donor"].dropna().is_unique


def test_too_few_donors_warn_and_bad_settings_are_refused():
    frame = survey()
    model = fit(frame)
    with pytest.warns(DataWarning, match="Raise max_uses"):
        result = frame.outliers.impute(model, "donor", pool_size=5, max_uses=2)
    assert result["donor"].count() == 10
    with pytest.raises(ValueError, match="whole number"):
        frame.outliers.impute(model, "donor", pool_size=0)
    with pytest.raises(ValueError, match="uses none"):
        frame.outliers.impute(model, "mean", max_uses=1)


def test_mu281_means_after_treatment_are_near_hulligers(shared):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "mu281.py"))
    frame = example["population"](shared.root / "data" / "mu284.csv")
    means = example["imputations"](frame, 3)[example["REPORTED"]]
    np.testing.assert_allclose(means.loc["ours"][:5], means.loc["paper"], rtol=0.01)
