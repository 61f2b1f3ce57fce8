"""Frames of every shape and dtype, under every method."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import DETECTORS, correlated, counting_computes, flags, gap, split
from pandas.testing import assert_frame_equal, assert_series_equal

from dask_outliers import DataError, DataWarning

X = ["x0", "x1", "x2", "x3"]

pytestmark = pytest.mark.parametrize("method", DETECTORS)


@pytest.fixture
def frame():
    return correlated(1000, missing=0.1, errors=0.01, shift=12)[0]


def verbs(frame, model):
    return [
        frame.outliers.score(model),
        frame.outliers.suggest_edits(model),
        frame.outliers.impute(model, outliers="edit"),
        frame.outliers.impute(model, "draw", "replace"),
        frame.outliers.winsorize(model),
    ]


@pytest.mark.parametrize(
    ("by_size", "cuts"), [(False, [0, 1, 501, 501]), (True, []), (True, range(143, 1000, 143))]
)
def test_partitions_do_not_matter(method, frame, by_size, cuts, either_path):
    frame = frame.sort_values("x0") if by_size else frame
    whole, parts = frame.outliers.fit(method, weights="w"), split(frame, cuts)
    model = parts.outliers.fit(method, weights="w")
    assert gap(model, whole.center, whole.scatter) < 1e-8
    expected = flags(frame.outliers.score(whole))
    assert expected.any()
    assert (flags(parts.outliers.score(model)) == expected).all()


def test_files_that_are_each_indexed_from_zero(method, frame, tmp_path):
    for i in range(3):
        frame[i * 334 : (i + 1) * 334].to_csv(tmp_path / f"{i}.csv", index=False)
    files = dd.read_csv(tmp_path / "*.csv")
    model = files.outliers.fit(method, weights="w")
    for lazy, eager in zip(verbs(files, model), verbs(frame, model), strict=True):
        assert_frame_equal(lazy.compute(), eager.set_axis(eager.index % 334))


@pytest.mark.parametrize(
    "dtype",
    [
        *("Int64", "UInt16", "Float64", "float32", "int32[pyarrow]", "double[pyarrow]"),
        *("float[pyarrow]", pd.ArrowDtype(pa.decimal128(12, 2))),
    ],
    ids=str,
)
def test_dtypes_are_kept(method, frame, dtype):
    plain = (frame[X] * 50 + 1000).round()
    typed = plain.astype("double[pyarrow]" if "decimal" in str(dtype) else float).astype(dtype)
    parts, reference = split(typed, [0, 400]), plain.outliers.fit(method)
    model = parts.outliers.fit(method)
    assert gap(model, reference.center, reference.scatter) < 1e-8
    for lazy in verbs(parts, model):
        assert_series_equal(lazy.compute().dtypes, lazy.dtypes)
    filled = typed.outliers.impute(model)[X]
    assert_series_equal(filled.dtypes, typed.dtypes)
    step = 1 if "int" in str(dtype).lower() else 0.01
    exact = plain.outliers.impute(reference)[X]
    assert np.abs(filled.astype(float).to_numpy() - exact.to_numpy()).max() < step / 2 + 1e-6


def test_sparse_columns(method, frame):
    sparse, model = frame.astype(pd.SparseDtype(float)), frame.outliers.fit(method, columns=X)
    expected = frame.outliers.impute(model)[X].astype(pd.SparseDtype(float))
    assert_frame_equal(sparse.outliers.impute(model)[X], expected)


def test_decimals_in_parquet(method, frame, tmp_path):
    plain = frame[X].round(2)
    decimals = plain.map(lambda value: None if np.isnan(value) else Decimal(f"{value:.2f}"))
    decimals.to_parquet(tmp_path / "file.parquet")
    file, reference = dd.read_parquet(tmp_path / "file.parquet"), plain.outliers.fit(method)
    model = file.outliers.fit(method)
    assert gap(model, reference.center, reference.scatter) < 1e-8
    filled = file.outliers.impute(model).compute()[X].astype(float)
    assert_frame_equal(filled, plain.outliers.impute(reference)[X], atol=0.0051, rtol=0)


def test_changing_a_result_leaves_the_input_alone(method, frame):
    frame = frame.dropna().copy()
    before = frame.copy()
    model = frame.outliers.fit(method, columns=X)
    for result in (*verbs(frame, model), frame.outliers.impute(model)):
        result.iloc[0, 1] = 99.0
    assert_frame_equal(frame, before)


def test_names_that_are_tuples_or_spelt_alike(method, frame):
    names = [("a", 1), ("a", 2)]
    pair = frame[X[:2]].set_axis(pd.Index(names, tupleize_cols=False), axis=1)
    assert pair.outliers.fit(method).center["variable"].values.tolist() == names
    alike = pair.set_axis([0, "0"], axis=1)
    with pytest.raises(DataError, match="0, '0' would share a status column"):
        alike.outliers.impute(alike.outliers.fit(method))


def test_python_decimals(method, frame):
    plain = frame[X].round(2)
    typed = plain.map(lambda value: None if np.isnan(value) else Decimal(str(value)))
    filled = typed.outliers.impute(typed.outliers.fit(method))[X]
    assert {type(value) for value in filled.to_numpy().ravel()} == {Decimal}
    assert_frame_equal(filled.astype(float), plain.outliers.impute(plain.outliers.fit(method))[X])


def test_an_arrow_nan_is_missing(method, frame):
    arrow = pd.DataFrame(
        {name: pd.arrays.ArrowExtensionArray(pa.array(frame[name].to_numpy())) for name in X}
    )
    scored = arrow.outliers.detect(method)
    assert (scored["n_observed"] == frame[X].notna().sum(axis=1)).all()


@pytest.mark.parametrize(
    "ids", [2**53 + 1 + np.arange(1000), [f"{i:05}" for i in range(1000)]], ids=["large", "zeros"]
)
def test_ids_are_unchanged(method, frame, ids):
    frame = frame.assign(firm=ids)
    model = frame.outliers.fit(method, weights="w", id="firm")
    for lazy in verbs(split(frame, [300]), model):
        result = lazy.compute()
        assert len(result)
        assert_series_equal(result["firm"], frame["firm"].loc[result.index])


def test_awkward_names_work(method, frame):
    names = {"x0": "weight", "x1": "value", "x2": "rank", "x3": 0}
    renamed = frame.rename(columns=names)
    model, plain = (each.outliers.fit(method, weights="w") for each in (renamed, frame))
    for ours, theirs in zip(verbs(split(renamed, [9]), model), verbs(frame, plain), strict=True):
        ours, numeric = ours.compute(), (theirs.dtypes.astype(str) == "float64").to_numpy()
        np.testing.assert_allclose(ours.loc[:, numeric], theirs.loc[:, numeric], atol=1e-7)
    edits = renamed.outliers.suggest_edits(model)
    expected = frame.outliers.suggest_edits(plain)["variable"]
    assert list(edits["variable"]) == [names[name] for name in expected]


def test_nothing_is_overwritten(method, frame):
    frame = frame.assign(outlier="mine", x1_status="mine", value=np.arange(1000))
    model = frame.outliers.fit(method, columns=X, id="value")
    taken = {"score": "outlier", "impute": "x1_status", "suggest_edits": "value"}
    for verb, name in taken.items():
        with pytest.raises(DataError, match=f"'{name}'.*prefix="):
            getattr(split(frame, [5]).outliers, verb)(model)
        result = getattr(frame.outliers, verb)(model, prefix="new_")
        assert f"new_{name}" in result
        assert_series_equal(result[name], frame[name].loc[result.index])


def test_a_name_used_twice(method, frame):
    twice = frame.set_axis(["a", "b", "c", "d", "d"], axis=1)
    with pytest.raises(DataError, match=r"more than one column named 'd'\. Rename"):
        twice.outliers.fit(method)
    assert_frame_equal(twice.outliers.detect(method, columns=["a", "b"]).iloc[:, :5], twice)


@pytest.mark.parametrize("value", ["12", pd.Timestamp("2020-01-01"), 1j, True], ids=str)
def test_columns_that_are_not_numbers(method, frame, value):
    if method == "mixture" and isinstance(value, str | bool):
        value = pd.Timedelta(1)  # it takes text and truth values as categories
    # Only a look at its cells could tell what a column of objects holds.
    parts = split(frame.assign(odd=pd.array([value] * len(frame))), [500])
    with counting_computes() as computes:
        with pytest.raises(DataError, match=r"'odd'.*does not hold real numbers"):
            parts.outliers.fit(method, columns=["x0", "odd"])
        with pytest.raises(DataError, match=r"no column 'x11'\. Did you mean 'x1'"):
            parts.outliers.fit(method, columns=["x0", "x11"])
    assert not computes


@pytest.mark.parametrize(
    ("step", "weight", "message"),
    [
        (400, -1.0, "3 negative"),
        (200, np.nan, "5 missing"),
        (500, np.inf, "2 infinite"),
        (1, 0.0, "all 1,000 weights"),
    ],
)
def test_bad_weights_are_counted(method, frame, step, weight, message):
    frame.loc[::step, "w"] = weight
    with pytest.raises(DataError, match=message):
        split(frame, [450]).outliers.fit(method, weights="w")


@pytest.mark.parametrize("total", [1, 1e-200, 1e200])
def test_the_scale_of_weights_does_not_matter(method, frame, total):
    scaled = frame.assign(w=frame["w"] / frame["w"].sum() * total)
    model, other = (each.outliers.fit(method, weights="w") for each in (frame, scaled))
    assert gap(other, model.center, model.scatter) < 1e-8
    assert (flags(frame.outliers.score(model)) == flags(scaled.outliers.score(other))).all()


@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300])
def test_an_absurd_value_is_flagged_and_not_fitted(method, frame, value, either_path):
    without = frame.assign(w=frame["w"].where(frame.index != 7, 0)).outliers.fit(
        method, weights="w"
    )
    frame.loc[7, "x2"] = value
    model = frame.outliers.fit(method, weights="w")
    assert gap(model, without.center, without.scatter) < 1e-6
    row = frame.outliers.score(model).loc[7]
    assert row["outlier"]
    assert np.isfinite(row["outlier_score"])


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), ([1e8, 1e-4, 1, 1], [1e9, 1e-3, 0, 0])])
def test_units_do_not_matter(method, frame, scale, offset, either_path):
    moved = frame[X] * scale + offset
    standard = ((moved - offset) / scale).outliers.detect(method)
    scored = moved.outliers.detect(method)
    assert (flags(scored) == flags(standard)).all()
    if method == "mixture":  # it chooses a scale for each column, and that depends on where 0 is
        rescaled = (frame[X] * scale).outliers.detect(method)["distance2"]
        np.testing.assert_allclose(rescaled, frame[X].outliers.detect(method)["distance2"], 1e-5)
    elif method != "trc" or scale == 1:  # its principal axes depend on the units by definition
        measure = "distance2" if "distance2" in scored else "outlier_score"
        np.testing.assert_allclose(scored[measure], standard[measure], 1e-5, 1e-5)


def test_rows_with_nothing_observed_are_kept(method, frame):
    frame.loc[[0, 500], X] = np.nan
    scored = split(frame, [1]).outliers.detect(method, weights="w").compute()
    assert_frame_equal(scored[frame.columns], frame)
    assert (scored["outlier"].isna() == frame[X].isna().all(axis=1)).all()
    assert (scored.loc[[0, 500], "n_observed"] == 0).all()


def test_too_few_rows(method, frame):
    for empty in (frame[:0], split(frame[:0], [0])):
        with pytest.raises(DataError, match="no rows"):
            empty.outliers.fit(method)
    with pytest.raises(DataError, match=r"only 3 rows.*'x0'.*at least 6"):
        frame.dropna()[:3].outliers.fit(method, columns=X)


def test_one_column(method, frame):
    one = frame[["x0"]].dropna()
    model = one.outliers.fit(method)
    scored = one.outliers.score(model)
    expected = (one["x0"] - model.center.item()) ** 2 / model.scatter.item()
    if method not in ("epidemic", "waid", "mixture"):  # these judge by no such distance
        np.testing.assert_allclose(scored["distance2"], expected, atol=1e-12)
    found = flags(scored)[one["x0"] > 9]
    # Park's test is of the whole sample, and accepts it while a few errors are left.
    assert found.any() if method == "scale-ratio" else (found.all() and len(found))
    suggested = one.outliers.suggest_edits(model)["suggested"]
    if method == "mixture":  # the median of its classes is not their mean, and it may name a slip
        assert suggested.abs().max() < 1.5
    else:
        np.testing.assert_allclose(suggested, model.center.item())


def test_200_columns(method):
    frame = correlated(2000, 200)[0].drop(columns="w")
    frame.loc[3, "x150"] += 40
    model = frame.outliers.fit(method)
    if method == "waid":  # its cutoff is for one variable, and has no level
        model = model.with_threshold(6)
    assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == [3]
    assert frame.outliers.suggest_edits(model)["variable"].iloc[0] == "x150"


def test_an_iteration_limit_is_reported(method, frame, either_path):
    covariates = "x0" if method == "trc" else None  # trc iterates only for its regression
    with pytest.warns(DataWarning) as caught:
        model = frame.outliers.fit(method, weights="w", covariates=covariates, max_iter=1)
    assert "did not converge" in str(caught[0].message)
    assert "max_iter" in str(caught[0].message)
    assert model.converged is False
    assert "NOT converged" in repr(model)
