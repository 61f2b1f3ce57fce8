"""Imputation and winsorizing, against plain conditional normals."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import correlated, counting_computes, flags, split
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

from dask_outliers import DataWarning

X = ["x0", "x1", "x2", "x3"]
STATUS = [f"{name}_status" for name in X]
MODES = ["keep", "edit", "winsorize", "replace"]


@pytest.fixture(scope="module")
def frame():
    return correlated(800, missing=0.15, errors=0.04, shift=9)[0].assign(firm=np.arange(800) * 3)


@pytest.fixture(scope="module")
def model(frame):
    return frame.outliers.fit("bacon-eem", columns=X, weights="w")


def conditional(row, model):
    """The mean and covariance of a row's NaN cells given the others."""
    center, scatter, out = model.center.values, model.scatter.values, np.isnan(row)
    slopes = np.linalg.solve(scatter[~out][:, ~out], scatter[~out][:, out])
    mean = center[out] + (row - center)[~out] @ slopes
    return mean, scatter[out][:, out] - scatter[out][:, ~out] @ slopes


def copies(row, n):
    return pd.DataFrame(np.tile(row, (n, 1)), columns=X)


@pytest.mark.parametrize("mode", MODES)
def test_means_and_statuses(frame, model, mode):
    values, center = frame[X].to_numpy(), model.center.values
    scored, edits = frame.outliers.score(model), frame.outliers.suggest_edits(model)
    missing, suspect = np.isnan(values), np.zeros(values.shape, bool)
    suspect[edits.index, [X.index(name) for name in edits["variable"]]] = True
    if mode in ("winsorize", "replace"):
        suspect = flags(scored)[:, None] & ~missing
    filled = frame.outliers.impute(model, outliers=mode)
    if mode == "winsorize":
        shrink = np.sqrt(model.cutoffs[0, scored["n_observed"]] / scored["distance2"].to_numpy())
        expected = np.where(suspect, center + (values - center) * shrink[:, None], values)
    else:
        expected = np.where(suspect, np.nan, values)
    if mode == "edit":
        for i, edit in edits[~edits["reason"].str.match("far|ambiguous")].iterrows():
            expected[i, X.index(edit["variable"])] = edit["suggested"]
    for row in expected:
        row[np.isnan(row)] = conditional(row, model)[0]
    if mode == "keep":
        expected[suspect] = values[suspect]
    np.testing.assert_allclose(filled[X], expected, atol=1e-7)
    treated = {"keep": "observed", "winsorize": "winsorized"}.get(mode, "edited")
    assert suspect.sum() > 20
    assert (filled[STATUS] == np.select([missing, suspect], ["imputed", treated], "observed")).all(
        axis=None
    )


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", ["mean", "draw"])
def test_observed_cells_are_unchanged_bit_for_bit(frame, method, mode):
    money = frame.assign(**np.exp(frame[X]))
    money.loc[5, "x0"] = -0.0
    before = money.copy()
    with pytest.warns(DataWarning, match="cannot take some values: 1 of 'x0'"):
        model = money.outliers.fit(columns=X, transform="log")
    filled = money.outliers.impute(model, method, mode, bounds=(0.5, 9))
    assert_frame_equal(money, before, check_exact=True)
    assert_frame_equal(filled[["w", "firm"]], money[["w", "firm"]], check_exact=True)
    same = filled[X].to_numpy().view(np.int64) == money[X].to_numpy().view(np.int64)
    assert (same == filled[STATUS].isin(["observed", "not_applicable"]).to_numpy()).all()
    assert ((filled[X].to_numpy()[~same] >= 0.5) & (filled[X].to_numpy()[~same] <= 9)).all()


def test_draws_follow_the_joint_conditional_law(model):
    row = np.array([1.0, np.nan, np.nan, -0.5])
    drawn = copies(row, 20_000).outliers.impute(model, "draw")[["x1", "x2"]]
    mean, covariance = conditional(row, model)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=0.03)
    assert min(stats.kstest(each, "norm").pvalue for each in white) > 0.001


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-0.2, 0.4), (9, np.inf)])
def test_bounds_cut_the_law_off_without_a_pile_up(model, low, high):
    row = np.array([0.0, np.nan, 0.1, 0.2])
    mean, variance = (each.item() for each in conditional(row, model))
    law = stats.truncnorm(*(np.array([low, high]) - mean) / variance**0.5, mean, variance**0.5)
    bounds = {"x1": (low, None if high == np.inf else high)}
    drawn = copies(row, 5000).outliers.impute(model, "draw", bounds=bounds)["x1"]
    assert drawn.between(low, high, "neither").all()
    assert stats.kstest(drawn, law.cdf).pvalue > 0.001
    filled = copies(row, 1).outliers.impute(model, bounds=bounds)
    assert filled["x1"].item() == pytest.approx(law.mean())


@pytest.mark.parametrize("bounds", [(None, None), (0.5, 3.0)])
@pytest.mark.parametrize(
    ("name", "forward", "inverse"),
    [("log", np.log, np.exp), ("log1p", np.log1p, np.expm1), ("asinh", np.arcsinh, np.sinh)],
)
def test_means_are_means_on_the_scale_of_the_user(frame, name, forward, inverse, bounds):
    model = inverse(frame[X]).outliers.fit("cellwise", transform=name)
    row = np.array([0.5, np.nan, 1, 0.2])
    mean, variance = (each.item() for each in conditional(row, model))
    low, high = (-15, 15) if bounds[0] is None else forward(bounds)
    expected = stats.norm(mean, variance**0.5).expect(inverse, lb=low, ub=high, conditional=True)
    filled = inverse(copies(row, 1)).outliers.impute(model, bounds=bounds)
    assert filled["x1"].item() == pytest.approx(expected)


@pytest.mark.parametrize("dtype", ["Int64", pd.ArrowDtype(pa.decimal128(9, 0))], ids=str)
@pytest.mark.parametrize("method", ["mean", "draw"])
def test_a_new_value_is_never_a_code(frame, method, dtype):
    counts = (frame[X] * 2).round().astype("double[pyarrow]").astype(dtype)
    model = counts.outliers.fit("normal", not_applicable=[0], missing_values=[1])
    filled = counts.outliers.impute(model, method, "winsorize")
    new = filled[STATUS].isin(["imputed", "winsorized"]).to_numpy()
    written = set(filled[X].astype(float).to_numpy()[new])
    assert {-1, 2} <= written
    assert not {0, 1} & written


@pytest.mark.parametrize(
    ("dtype", "steps"), [("Int64", 1), (pd.ArrowDtype(pa.decimal128(12, 1)), 10)], ids=str
)
def test_rounding_keeps_values_positive_under_a_log(frame, dtype, steps):
    counts = (np.ceil(2 * np.exp(frame[X])) / steps).astype("double[pyarrow]").astype(dtype)
    model = counts.outliers.fit("normal", transform="log")
    assert counts.outliers.impute(model, "draw")[X].astype(float).min(axis=None) == pytest.approx(
        1 / steps
    )


@pytest.mark.parametrize("id", [None, "firm"])
def test_draws_do_not_depend_on_the_partitions(frame, id):
    model = frame.outliers.fit(columns=X, id=id)
    whole = frame.outliers.impute(model, "draw", "edit")
    for cuts in ([], [0, 1, 1, 300]):
        assert_frame_equal(
            split(frame, cuts).outliers.impute(model, "draw", "edit").compute(), whole
        )
    lazy = dd.from_pandas(frame, npartitions=4).outliers.impute(model, "draw", "edit")
    assert_frame_equal(lazy.tail(50), whole.tail(50))
    assert_frame_equal(lazy.partitions[2].compute(), whole[400:600])
    assert_series_equal(lazy.loc[250:650]["x1"].compute(), whole.loc[250:650, "x1"])
    other = frame.outliers.impute(model, "draw", "edit", seed=1)
    assert (other[X] != whole[X]).to_numpy()[frame[X].isna()].all()


def test_draws_on_a_filtered_parquet_file(frame, model, tmp_path):
    dd.from_pandas(frame, npartitions=8).to_parquet(tmp_path, write_index=False)
    file = dd.read_parquet(tmp_path)
    lazy = file[file["w"] > 1][X].outliers.impute(model, "draw")
    expected = frame[frame["w"] > 1].outliers.impute(model, "draw")
    np.testing.assert_allclose(lazy["x2"].compute(), expected["x2"])


@pytest.mark.parametrize("dtype", ["int64", "string"])
def test_draws_follow_the_id(frame, dtype):
    frame = frame.astype({"firm": dtype})
    model, some = frame.outliers.fit(columns=X, id="firm"), frame.sample(300, random_state=0)
    expected = frame.outliers.impute(model, "draw").loc[some.index]
    assert_frame_equal(some.outliers.impute(model, "draw"), expected)


def test_records_without_an_id_do_not_share_their_draws(frame):
    model = frame.outliers.fit(columns=X, id="firm")
    rows = correlated(2000, seed=3)[0].assign(x1=np.nan, firm=pd.array([None] * 2000, "Int64"))
    drawn = rows.outliers.impute(model, "draw")["x1"]
    sd = conditional(np.array([0, np.nan, 0, 0]), model)[1].item() ** 0.5
    assert (drawn - rows.outliers.impute(model)["x1"]).std() == pytest.approx(sd, rel=0.06)
    assert_series_equal(split(rows, [700]).outliers.impute(model, "draw")["x1"].compute(), drawn)


@pytest.mark.parametrize("method", ["bacon-eem", "contaminated-normal"])
@pytest.mark.parametrize("options", [{}, {"covariates": "x3", "by": "w"}])
def test_winsorized_rows_sit_on_the_cutoff(frame, method, options):
    frame = frame.assign(x0=frame["x0"].mask(frame.index == 3, np.inf))
    model = frame.outliers.fit(method, id="firm", columns=X[:3], **options)
    out, pulled = flags(frame.outliers.score(model)), frame.outliers.winsorize(model)
    after = pulled.outliers.score(model)
    assert out.sum() > 10
    assert not flags(after).any()
    np.testing.assert_allclose(after["outlier_score"][out], model.threshold, atol=1e-6)
    assert_frame_equal(pulled[frame.columns][~out], frame[~out], check_exact=True)
    assert ((pulled["x1_status"] == "unfilled") == frame["x1"].isna()).all()


def test_winsorized_whole_numbers_are_no_longer_outliers(frame):
    counts = (frame[X] * 5 + 50).round().astype("Int64")
    model = counts.outliers.fit()
    out = flags(counts.outliers.score(model))
    after = counts.outliers.winsorize(model).outliers.score(model)
    assert out.sum() > 20
    assert not flags(after).any()
    assert (after["distance2"] / model.cutoffs[0, after["n_observed"]])[out].min() > 0.7


def test_verbs_are_lazy_and_declare_their_dtypes(frame, model):
    parts = dd.from_pandas(frame.assign(note="text"), npartitions=3)
    with counting_computes() as computes:
        results = [parts.outliers.impute(model, m, o) for m in ("mean", "draw") for o in MODES]
        results += [getattr(parts.outliers, v)(model) for v in ("score", "suggest_edits")]
        results.append(parts.outliers.winsorize(model))
    assert not computes
    for lazy in results:
        assert_series_equal(lazy.compute().dtypes, lazy.dtypes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "median"}, "method='median' is not one of 'mean', 'draw'"),
        ({"outliers": "drop"}, "outliers='drop' is not one of 'keep'"),
        ({"bounds": 0}, r"must be \(low, high\)"),
        ({"bounds": (2, 1)}, "leave no room"),
        ({"bounds": {"x0": (0.2, 0.8)}}, "'x0' hold no value of dtype Int64"),
        ({"bounds": {"x00": (0, 1)}}, "Did you mean 'x0'"),
    ],
)
def test_wrong_options(frame, model, options, message):
    with pytest.raises(ValueError, match=message):
        frame.round().astype({"x0": "Int64"}).outliers.impute(model, **options)


@pytest.mark.parametrize("n_masks", [1, 10])
def test_real_body_measures_are_filled_far_better_than_by_the_mean(shared, n_masks):
    columns = shared.reference("normal_em")[0]["columns"]
    truth = shared.data("nhanes_children.csv")[columns]
    ratios = []
    for seed in range(n_masks):
        hidden = truth.notna() & (np.random.default_rng(seed).random(truth.shape) < 0.05)
        holed = truth.mask(hidden)
        fills = holed.outliers.impute(holed.outliers.fit())[columns], holed.fillna(holed.mean())
        ours, plain = (np.sqrt(((filled - truth)[hidden] ** 2).mean()) for filled in fills)
        ratios.append((ours / plain).mean())
    assert np.mean(ratios) <= 0.52
