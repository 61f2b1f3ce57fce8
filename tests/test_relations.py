"""Exact relations, constant columns and empty columns."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dask_outliers import DataError, DataWarning, load
from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import assign_roles
from dask_outliers.methods.registry import METHODS
from dask_outliers.rules.relations import find_relations

pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
SAVED = Path(__file__).parent / "models"
MULTIVARIATE = [name for name in METHODS if name not in ("waid", "hidiroglou-berthelot")]


def parts(n=200, seed=0):
    rng = np.random.default_rng(seed)
    values = np.rint(rng.lognormal(7, 0.5, (n, 1)) * rng.lognormal(0, 0.1, (n, 4)))
    return pd.DataFrame(values, columns=["a", "b", "c", "other"]).eval("total = a + b + c")


def spoilt():
    """Rows 0-4 have a wrong total, 5-9 a wrong part, and 10 a wrong part that the total hides."""
    frame = parts()
    frame.loc[:4, "total"] *= 10
    frame.loc[5:9, "b"] *= 10
    frame.loc[10, ["a", "total"]] += 99 * frame.loc[10, "a"]
    frame.loc[20:24, "a"] = frame.loc[25:29, "total"] = frame.loc[30:34, ["a", "b"]] = np.nan
    frame.loc[35:39, ["c", "total"]] = np.nan
    return frame


def found(frame):
    roles = assign_roles(frame)
    return [r.words(roles.numeric) for r in find_relations(Layout(roles).cells(frame), empty=[])]


def flags(frame, model):
    return frame.outliers.score(model)["outlier"].fillna(False).to_numpy(bool)


def gap(frame):
    return (frame["a"] + frame["b"] + frame["c"] - frame["total"]).abs()


@pytest.mark.parametrize("method", MULTIVARIATE)
def test_every_method_works_within_a_sum(method):
    frame, true = spoilt(), parts()
    with pytest.warns(DataWarning, match=r"total = a \+ b \+ c"):
        model = frame.outliers.fit(method, transform="log")
    assert model.relations == ["total = a + b + c"]
    assert model.relations[0] in repr(model)
    assert model.columns == list(frame) == model.center["variable"].values.tolist()
    assert model.to_xarray()["scatter"].shape == (5, 5)
    assert flags(frame, model)[:10].all()
    alone = frame.drop(columns="total").outliers.fit(method, transform="log")
    assert flags(frame, model)[10] == flags(frame, alone)[10]
    edits = frame.outliers.suggest_edits(model).query("rank == 1").loc[:9]
    assert edits["variable"].tolist() == ["total"] * 5 + ["b"] * 5
    assert edits["suggested"].tolist() == [*true["total"][:5], *true["b"][5:10]]
    filled = frame.outliers.impute(model)
    pd.testing.assert_frame_equal(filled.loc[20:29, list(true)], true.loc[20:29])


@pytest.mark.parametrize("dtype", ["float64", "Int64"])
@pytest.mark.parametrize("method", ["mean", "draw"])
@pytest.mark.parametrize("outliers", ["keep", "edit", "winsorize", "replace"])
def test_imputed_rows_keep_the_sum(method, outliers, dtype):
    frame = spoilt().astype(dtype)
    model = frame.outliers.fit("bacon-eem", transform="log")
    filled = frame.outliers.impute(model, method, outliers)
    assert filled[list(frame)].notna().all().all()
    assert (filled.dtypes[list(frame)] == dtype).all()
    assert gap(filled)[10 if outliers == "keep" else 0 :].max() < 1e-9
    assert (filled.loc[30:34, "total"] == frame.loc[30:34, "total"]).all()
    for name in frame:
        same = (filled[name] == frame[name]).fillna(False)
        assert same[filled[f"{name}_status"] == "observed"].all()
        assert same[frame[name].notna()].all() or outliers != "keep"
    lazy = dd.from_pandas(frame, npartitions=3).outliers.impute(model, method, outliers)
    pd.testing.assert_frame_equal(lazy.compute(), filled)


def test_a_total_follows_the_edit_of_its_part():
    frame = spoilt()
    model = frame.outliers.fit("bacon-eem", transform="log")
    edits = dd.from_pandas(frame, npartitions=3).outliers.suggest_edits(model).compute()
    assert edits.loc[10, "variable"].tolist() == ["a", "total"]
    assert edits.loc[10, "reason"].iloc[1] == "follows from total = a + b + c"
    assert edits.loc[0, "reason"] == "breaks total = a + b + c"
    pulled = frame.outliers.winsorize(model)
    assert gap(pulled).max() < 1e-9
    assert not flags(pulled, model).any()
    assert (pulled.loc[20:24, "a_status"] == "unfilled").all()


def test_a_deduction_does_not_hide_an_error():
    frame, true = parts(), parts()
    frame.loc[:2, "a"] = np.nan
    frame.loc[0, "total"] *= 1000
    frame.loc[1, "b"] *= 1000
    frame.loc[2, "total"] /= 1000
    model = frame.outliers.fit("bacon-eem", transform="log")
    assert frame.outliers.suggest_edits(model).loc[:2, "variable"].tolist() == [
        "total",
        "b",
        "total",
    ]
    edited = frame.outliers.impute(model, outliers="edit")
    assert gap(edited).max() < 1e-9
    np.testing.assert_allclose(edited.loc[:2, list(true)], true.loc[:2], rtol=0.4)
    assert frame.outliers.impute(model).loc[1:2, "a_status"].tolist() == ["unfilled"] * 2


def test_the_score_grows_with_the_breach():
    model = parts().outliers.fit("bacon-eem")
    rows = parts().iloc[[0] * 5].reset_index(drop=True)
    rows["total"] += [0, 1, 100, 1e6, np.inf]
    scored = rows.outliers.score(model)
    assert scored["outlier"].tolist() == [False, True, True, True, True]
    assert np.isfinite(scored["outlier_score"]).all()
    assert (np.diff(scored["outlier_score"]) > 0).all()
    assert gap(rows.outliers.impute(model, outliers="edit")).max() == 0


def test_fractions_shares_and_overlapping_sums():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "z"])
    assert found(frame.eval("c = 0.1 * a + 0.7 * b")) == ["c = 0.1 a + 0.7 b"]
    assert found(frame.eval("c = 0.1 * a + 0.7 * b").astype("float32")) == ["c = 0.1 a + 0.7 b"]
    shares = pd.DataFrame(rng.dirichlet([4, 5, 6], 300), columns=["a", "b", "c"])
    assert found(shares) == found(shares.round(3)) == ["a + b + c = 1"]
    assert not flags(shares.round(3), shares.round(3).outliers.fit("normal")).any()
    both = parts().eval("men = floor(0.6 * other)").eval("women = total - men")
    assert sorted(found(both.drop(columns="other"))) == ["total = a + b + c", "total = men + women"]
    sparse = parts().assign(c=lambda f: f["c"] * (f.index % 10 == 0)).eval("total = a + b + c")
    assert found(sparse) == ["total = a + b + c"]


@pytest.mark.parametrize("seed", range(5))
def test_no_false_relation(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 1))
    for values in (
        np.hstack([x, 2 * x + 1e-7 * rng.normal(size=(300, 1))]),
        np.rint(170 + 10 * x + rng.normal(size=(300, 3))),
        np.clip(np.rint(3 + x + 0.2 * rng.normal(size=(300, 6))), 1, 5),
        rng.lognormal(size=(300, 4)) * (rng.random((300, 4)) < 0.15),
        rng.poisson(0.2, (40, 8)),
        np.vstack([rng.normal(size=(20, 3)), np.repeat(rng.normal(size=(2, 3)), 40, axis=0)]),
        rng.normal(size=(14, 10)).round(1),
    ):
        assert found(pd.DataFrame(values)) == []


@pytest.mark.parametrize("method", [name for name in METHODS if name != "hidiroglou-berthelot"])
def test_an_exact_line(method):
    frame = pd.DataFrame({"x": np.arange(1.0, 21), "y": [*np.arange(3.0, 60, 3), 5000]})
    model = frame.outliers.fit(method, covariates="x")
    assert model.coefficients.sel(term="x").item() == pytest.approx(3)
    assert np.flatnonzero(flags(frame, model)).tolist() == [19]
    assert frame.outliers.suggest_edits(model)["suggested"].tolist() == pytest.approx([60])
    if method != "waid":
        model = frame.outliers.fit(method)
        assert model.relations == ["y = 3 x"]
        assert model.center[1] == pytest.approx(3 * model.center[0].item())
        assert frame.outliers.suggest_edits(model).loc[19, "suggested"] == 60


def test_constant_and_empty_columns():
    frame = parts().drop(columns="total").assign(rate=0.2, none=np.nan, g=[0, 1] * 100)
    frame.loc[3, "rate"] = np.nan
    with pytest.warns(DataWarning) as caught:
        model = frame.outliers.fit(by="g")
    assert "'rate' does not vary" in str(caught[0].message)
    assert "'none' has no value" in str(caught[1].message)
    np.testing.assert_array_equal(model.center.sel(variable=["rate", "none"]), [[0.2, np.nan]] * 2)
    filled = frame.outliers.impute(model)
    assert filled.loc[3, ["rate", "rate_status"]].tolist() == [0.2, "imputed"]
    assert (filled["none_status"] == "unfilled").all()
    assert flags(frame.assign(rate=0.3), model).all()
    assert frame.outliers.score(model, cells=True)["a_posterior"].between(0, 1).all()
    with pytest.raises(DataError, match="'none' has no value"):
        frame.outliers.fit(columns="none")


def test_cell_probabilities_need_the_cellwise_model():
    frame = spoilt().drop(columns="total")
    scored = frame.outliers.detect("cellwise", transform="log", cells=True)
    assert (scored.loc[5:9, "b_posterior"] > 0.9).all()
    with pytest.raises(ValueError, match="cells=True needs"):
        frame.outliers.detect("normal", cells=True)


@pytest.mark.usefixtures("either_path")
def test_partitions_sensitivity_and_tuning():
    frame = spoilt().assign(wrong=np.arange(200) < 11)
    lazy = dd.from_pandas(frame, npartitions=4)
    model = lazy.outliers.fit("bacon-eem", transform="log")
    assert model.relations == ["total = a + b + c"]
    assert lazy.outliers.evaluate(lazy.outliers.tune(model, "wrong"), "wrong")["score"] == 1
    grid = lazy.outliers.sensitivity(0.04, 0.01, transform="log")
    assert 11 <= grid["n_outliers"].item() < 15


def test_the_sums_of_real_files(shared):
    swiss = shared.data("swissmunicipalities.csv").iloc[:, 4:]
    assert sorted(found(swiss)) == [
        "H00PTOT = H00P01 + H00P02 + H00P03 + H00P04",
        "POPTOT = P00BMTOT + P00BWTOT",
        "POPTOT = Pop020 + Pop2040 + Pop4065 + Pop65P",
    ]


@pytest.mark.parametrize("outliers", ["edit", "winsorize", "replace"])
def test_totals_with_zeros_that_are_not_applicable(shared, outliers):
    frame = shared.data("sepe.csv").filter(regex="^tot").astype(float)
    model = frame.outliers.fit(transform="log", not_applicable=[0])
    assert sorted(model.relations) == [
        "totexpto = totexpwp + totexpwm + totexpap + totexpnp + totexpot",
        "totinvto = totinvwp + totinvwm + totinvap + totinvnp + totinvot",
    ]
    edited = frame.outliers.impute(model, "draw", outliers)
    for kind in ("totinv", "totexp"):
        names = [name for name in frame if name.startswith(kind)]
        given, new = frame[names], edited[names]
        broken = (given[names[:5]].sum(axis=1, skipna=False) - given[names[5]]).abs() > 1e-6
        assert flags(frame, model)[broken].all()
        assert new.min().min() >= 0
        assert new.notna().all().all()
        np.testing.assert_allclose(new[names[:5]].sum(axis=1), new[names[5]], atol=1e-6)


def test_a_column_that_is_empty_in_one_group_and_partition():
    frame = parts().assign(g=np.arange(200) // 100)
    frame.loc[100:, "other"] = np.nan
    lazy = dd.from_pandas(frame, npartitions=2)
    filled = lazy.outliers.impute(lazy.outliers.fit(by="g", transform="log")).compute()
    np.testing.assert_allclose(filled["other"], parts()["other"], rtol=0.6)


def test_a_saved_model(tmp_path):
    frame = spoilt()
    model = frame.outliers.fit("bacon-eem", transform="log")
    model.save(tmp_path / "model.json")
    for path in (tmp_path / "model.json", SAVED / "v1-related.json"):
        assert load(path).relations == model.relations
        assert flags(frame, load(path))[:11].all()
    again = frame.outliers.score(load(tmp_path / "model.json"))
    pd.testing.assert_frame_equal(again, frame.outliers.score(model))


def test_a_close_fit_with_a_little_noise_beyond_the_rounding_is_no_relation():
    rng = np.random.default_rng(0)
    months = rng.integers(0, 1000, 5000)
    ages = pd.DataFrame({"years": months // 12, "later": months + rng.integers(0, 3, 5000)})
    assert ages.outliers.fit().relations == []


@pytest.mark.parametrize("seed", range(4))
def test_a_row_with_errors_in_two_sums_does_not_blend_them(seed):
    frame = parts(seed=seed).join(parts(seed=seed + 10).add_suffix("2"))
    frame.loc[0, ["a", "b2"]] += [7, 1400]
    frame.loc[1, ["total", "c2"]] += [9000, 13]
    assert sorted(found(frame)) == ["total = a + b + c", "total2 = a2 + b2 + c2"]
