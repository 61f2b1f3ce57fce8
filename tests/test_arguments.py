"""The arguments of `fit`: what each does, and what is said when one is wrong."""

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, counting_computes, flags, gap, split
from pandas.testing import assert_frame_equal

from dask_outliers import BaconEEM, DataError, DataWarning

X = ["x0", "x1", "x2"]


@pytest.fixture
def frame():
    return correlated(600, 3)[0].assign(g=pd.array(["a", "b"] * 300, "string"), firm=np.arange(600))


def fit(frame, **options):
    return frame.outliers.fit("normal", **{"columns": X, **options})


def moments(frame, weights=None):
    values = frame[X].to_numpy()
    return np.average(values, 0, weights), np.cov(values.T, aweights=weights, bias=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "bacon"}, ValueError, "Did you mean 'bacon-eem'"),
        ({"method": X}, TypeError, "columns="),
        ({"method": "bacon-eem", "alpah": 0.1}, TypeError, "'alpah'.*alpha"),
        ({"alpha": 0.1}, TypeError, "setting of mixture.*cutoff.*setting of normal, bacon-eem"),
        ({"method": "normal", "delta": 0.1}, TypeError, "'delta'.*setting of normal"),
        ({"method": "bacon-eem", "alpha": 2}, ValueError, "alpha=2"),
        ({"columns": []}, DataError, "no numeric column"),
        ({"columns": ["x0", "x0"]}, DataError, "'x0' more than once"),
        ({"columns": X, "weights": "x0"}, DataError, "both in columns= and in weights="),
        ({"columns": X, "covariates": "x0"}, DataError, "both in columns= and in covariates="),
        ({"weights": "W"}, DataError, "Did you mean 'w'"),
        ({"weights": "g"}, DataError, "'g'.*real numbers"),
        ({"weights": ["w", "x0"]}, DataError, "one column"),
        ({"id": "frim"}, DataError, "Did you mean 'firm'"),
        ({"transform": "sqrt"}, ValueError, "'sqrt' is not one of.*'log'"),
        ({"transform": {"x00": "log"}}, DataError, "transform= names 'x00'.*'x0'"),
        ({"missing_values": ["n/a"]}, DataError, "takes numbers, not 'n/a'"),
        ({"missing_values": [0], "not_applicable": [0]}, DataError, "in both"),
        ({"seed": -1}, ValueError, "seed=-1"),
        ({"seed": 0.5}, ValueError, "whole number"),
        ({"cache": "yes"}, ValueError, "cache='yes'"),
    ],
)
def test_a_wrong_argument_is_refused_before_computing(frame, options, error, message):
    with counting_computes() as computes, pytest.raises(error, match=message):
        split(frame, [100]).outliers.fit(**options)
    assert not computes


@pytest.mark.parametrize("option", ["columns", "weights", "by", "covariates", "id"])
def test_values_in_place_of_a_name(frame, option):
    parts = split(frame, [100])
    for values in (parts["w"], frame["w"], frame["w"].to_numpy()):
        with counting_computes() as computes, pytest.raises(DataError, match="name, not values"):
            parts.outliers.fit(**{option: values})
        assert not computes


def test_names_may_come_as_an_index_or_array(frame):
    model = fit(frame, columns=np.array(X), by=frame.columns[4:5], covariates=frame.columns[3:4])
    assert model.columns == X
    assert list(model.center["group"]) == ["a", "b"]


def test_a_column_in_the_index(frame):
    with pytest.raises(DataError, match="reset_index"):
        fit(frame.set_index("firm"), id="firm")


def test_defaults_and_settings_objects(frame):
    model = frame.assign(ok=True).outliers.fit(weights="w", id="firm")
    assert (model.method, model.columns) == ("mixture", X)
    settings = frame.outliers.fit(BaconEEM(alpha=0.2), columns=X, collect=5).settings
    assert (settings["alpha"], settings["collect"]) == (0.2, 5)


def test_rows_of_weight_zero_are_scored_but_not_fitted(frame):
    frame.loc[:9, ["x0", "w"]] = 50.0, 0.0
    model = fit(frame, weights="w")
    assert model.n_rows == 590
    assert gap(model, *moments(frame, frame["w"])) < 1e-9
    assert flags(frame.outliers.score(model))[:10].all()


@pytest.mark.parametrize(
    "keys",
    [
        ["a", "b"],
        [7, 2**53 + 1],
        [0.5, 2.0],
        [False, True],
        pd.Categorical(["a", "b"], ["unused", "b", "a"]),
        pd.to_datetime(["2020-01-01", "2021-01-01"]),
    ],
    ids=["text", "integers", "floats", "truth", "categories", "dates"],
)
def test_each_group_gets_its_own_estimates(frame, keys):
    frame["g"] = pd.Series(keys).take(np.arange(600) % 2).array
    model = fit(split(frame, [1, 300]), by="g")
    assert gap(model, *zip(moments(frame[::2]), moments(frame[1::2]), strict=True)) < 1e-9


def test_groups_of_two_columns(frame):
    frame["h"] = frame["firm"] // 300
    center = fit(frame, by=["g", "h"]).center
    for key, rows in frame.groupby(["g", "h"]):
        np.testing.assert_allclose(center.sel(group=key), rows[X].mean())


def test_small_degenerate_missing_and_new_groups_use_the_pooled_model(frame):
    frame.loc[:2, "g"], frame.loc[3:5, "g"] = "small", None
    frame.loc[6:45, ["g", "x1"]] = "flat", 1.0
    with pytest.warns(DataWarning, match=r"'flat' is degenerate.*'x1' does not vary"):
        model = fit(frame, by="g")
    assert set(model.pooled_groups) == {"small", "flat", None}
    assert "3 usable rows" in model.pooled_groups["small"]
    frame.loc[46, "g"] = "new"
    with pytest.warns(DataWarning, match="no group 'new'"):
        scored = frame.outliers.score(model)
    center, scatter = moments(frame)
    away = frame[X].to_numpy()[:47] - center
    expected = (away @ np.linalg.inv(scatter) * away).sum(axis=1)
    np.testing.assert_allclose(scored["distance2"][:47], expected)


@pytest.mark.parametrize("dtype", ["string", "category", object])
def test_covariates_give_weighted_least_squares(frame, dtype):
    frame["g"] = frame["g"].astype(dtype)
    model = fit(split(frame, [1]), columns=X[:2], covariates=["x2", "g"], weights="w")
    root = np.sqrt(frame[["w"]].to_numpy())
    design = np.column_stack([np.ones(600), frame["x2"], frame["g"] == "b"]).astype(float)
    expected = np.linalg.lstsq(design * root, frame[X[:2]] * root, rcond=None)[0]
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-9)
    assert list(model.coefficients["term"]) == ["intercept", "x2", "g[b]"]


def test_covariates_are_never_changed(frame):
    model = fit(frame, columns=X[:2], covariates=["x2", "g"])
    frame.loc[0, "x2"], frame.loc[1, "x2"], frame.loc[2, "g"] = 40.0, np.nan, "new"
    assert set(frame.outliers.suggest_edits(model)["variable"]) <= {"x0", "x1"}
    filled = frame.outliers.impute(model, outliers="replace")
    assert_frame_equal(filled[["x2", "g"]], frame[["x2", "g"]])
    assert frame.outliers.score(model)["outlier_score"].notna().all()


@pytest.mark.parametrize("option", ["missing_values", "not_applicable"])
@pytest.mark.parametrize("codes", [-9.9, [-9.9, 99], {"x1": [-9.9]}], ids=str)
def test_codes_are_not_modelled(frame, option, codes):
    frame = frame.astype({"x1": "float32"})
    frame.loc[:49, "x1"] = np.nan
    blank, coded = fit(frame), frame.fillna({"x1": np.float32(-9.9)})
    model = fit(coded, **{option: codes})
    assert gap(model, blank.center, blank.scatter) < 1e-9
    filled = coded.outliers.impute(model, outliers="replace")[:50]
    missing = option == "missing_values"
    assert set(filled["x1_status"]) == {"imputed" if missing else "not_applicable"}
    assert ((filled["x1"] != coded["x1"][:50]) == missing).all()


@pytest.mark.parametrize(
    ("name", "inverse"), [("log", np.exp), ("log1p", np.expm1), ("asinh", np.sinh)]
)
def test_estimates_are_on_the_transformed_scale(frame, name, inverse):
    assert gap(fit(inverse(frame[X]), transform=name), *moments(frame)) < 1e-9
    one = frame.assign(x1=inverse(frame["x1"]))
    assert gap(fit(one, transform={"x1": name, "x2": None}), *moments(frame)) < 1e-9


def test_values_without_a_log_are_not_applicable(frame):
    money = np.exp(frame[X])
    money.loc[:3, "x0"] = [0, -5, -9, 0]
    with pytest.warns(DataWarning, match="cannot take some values: 3 of 'x0'"):
        model = fit(money, transform="log", missing_values=[-9])
    assert model.n_untransformable == {"x0": 3}
    assert "3 in 'x0'" in repr(model)
    filled = money.outliers.impute(model)["x0"][:4]
    assert filled[[0, 1, 3]].tolist() == [0, -5, 0]
    assert filled[2] > 0


def test_a_column_with_nothing_to_model(frame):
    with pytest.warns(DataWarning, match="'x1' has no value"):
        fit(frame.assign(x1=0.0), not_applicable=[0])


@pytest.mark.parametrize("cache", [True, False, "auto"])
def test_cache_and_seed_do_not_change_the_estimates(frame, cache, small_sample):
    model = fit(split(frame, [200]), cache=cache, seed=np.int64(5))
    assert gap(model, *moments(frame)) < 1e-9


def test_a_cached_fit_reads_less(frame, small_sample):
    reads = {True: [], False: []}
    for cache, log in reads.items():
        parts = split(frame, []).map_partitions(
            lambda part, note=lambda log=log: log.append(1): note() or part, meta=frame[:0]
        )
        with dask.config.set(scheduler="sync"):
            parts.outliers.fit("contaminated-normal", columns=X, cache=cache)
    assert 0 < len(reads[True]) < len(reads[False])


def test_verbs_check_their_frame_and_model(frame):
    with pytest.raises(DataError, match="no column 'x1'"):
        frame.drop(columns="x1").outliers.score(fit(frame))
    with pytest.raises(TypeError, match=r"expected a model from \.outliers\.fit"):
        frame.outliers.score("normal")
