"""Suggested edits, against a plain version of Ghosh-Dastidar and Schafer's section 2.5."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, split
from pandas.testing import assert_frame_equal
from scipy import stats


def distance2(row, cells, center, scatter):
    cells = sorted(cells)
    away = row[cells] - center[cells]
    return away @ np.linalg.solve(scatter[np.ix_(cells, cells)], away) if cells else 0.0


def deletes(row, center, scatter):
    """The best cell, then the fewest further cells that leave a p-value of at least 0.05."""
    seen = set(np.flatnonzero(~np.isnan(row)).tolist())

    def left(gone):
        return distance2(row, seen - set(gone), center, scatter)

    first = min(seen, key=lambda j: left([j]))
    for size in range(len(seen) - 1):
        subsets = ((first, *more) for more in itertools.combinations(seen - {first}, size))
        best = min(subsets, key=left)
        if stats.chi2.sf(left(best), len(seen) - len(best)) >= 0.05:
            return first, set(best)
    return first, seen


@pytest.fixture(scope="module")
def clean():
    return correlated(3000, 6)[0].drop(columns="w")


@pytest.fixture(scope="module")
def model(clean):
    return clean.outliers.fit("bacon-eem")


@pytest.fixture(scope="module")
def spoilt():
    frame, rng = correlated(250, 6, missing=0.15, seed=1)[0], np.random.default_rng(2)
    return frame.drop(columns="w") + (rng.random((250, 6)) < 0.25) * rng.normal(0, 7, (250, 6))


def record(*values):
    return pd.DataFrame([values], columns=[f"x{j}" for j in range(6)], dtype=float)


def with_slips(edits):
    return edits.index[~edits["reason"].str.match("far|ambiguous")].unique()


def test_deletes_values_and_intervals_match_brute_force(model, spoilt):
    center, scatter = model.center.values, model.scatter.values
    edits = spoilt.outliers.suggest_edits(model)
    assert list(edits.index.unique()) == list(np.flatnonzero(flags(spoilt.outliers.score(model))))
    assert edits["rank"].max() >= 4
    assert len(with_slips(edits)) < 0.1 * edits.index.nunique()
    for i, own in edits.drop(with_slips(edits)).groupby(level=0):
        row, gone = spoilt.loc[i].to_numpy(), [int(name[1]) for name in own["variable"]]
        assert (gone[0], set(gone)) == deletes(row, center, scatter)
        assert list(own["rank"]) == list(range(1, len(gone) + 1))
        seen = np.flatnonzero(~np.isnan(row)).tolist()
        kept = [j for j in seen if j not in gone]
        slopes = np.linalg.solve(scatter[np.ix_(kept, kept)], scatter[np.ix_(kept, gone)])
        mean = center[gone] + (row - center)[kept] @ slopes
        sd = np.sqrt(np.diag(scatter[np.ix_(gone, gone)] - scatter[np.ix_(gone, kept)] @ slopes))
        before, after = (distance2(row, cells, center, scatter) for cells in (seen, kept))
        expected = {
            "value": row[gone],
            "suggested": mean,
            "lower": mean - 1.959963985 * sd,
            "upper": mean + 1.959963985 * sd,
            "distance2": before,
            "p_value": stats.chi2.sf(before, len(seen)),
            "distance2_after": after,
            "p_value_after": stats.chi2.sf(after, len(kept)) if kept else 1,
        }
        for name, values in expected.items():
            np.testing.assert_allclose(own[name], values, 1e-7, 1e-8, err_msg=name)


def test_intervals_cover_the_true_values(model, clean):
    edits = clean.assign(x2=clean["x2"] + 9).outliers.suggest_edits(model).query("rank == 1")
    assert (edits["variable"] == "x2").sum() == len(clean)
    assert 0.935 < clean["x2"].between(edits["lower"], edits["upper"]).mean() < 0.965


def test_two_cells_that_explain_a_record_equally_well():
    rng = np.random.default_rng(0)
    pair = pd.DataFrame(rng.normal(size=(2000, 1)) + rng.normal(0, 0.1, (2000, 2)))
    model = pair.set_axis(["a", "b"], axis=1).outliers.fit("normal")
    edits = pd.DataFrame({"a": [1.0, 0.0], "b": [-1.1, 6.0]}).outliers.suggest_edits(model)
    assert list(edits["variable"]) == ["b", "b"]
    assert edits["reason"][0].startswith("ambiguous: 'a'")
    assert edits["alternative"][0] == "a"
    assert "ambiguous" not in edits["reason"][1]
    assert pd.isna(edits["alternative"][1])


@pytest.mark.parametrize("value", [1e4, 1e9, -1e18, 1e300, np.inf, -np.inf])
def test_a_huge_value_hides_no_other_and_blames_no_other(model, value):
    for other, suspects in ((0.3, ["x1"]), (9, ["x1", "x4"])):
        edits = record(0.1, value, 0.2, 0, other, 0.4).outliers.suggest_edits(model)
        modest = record(0.1, 50, 0.2, 0, other, 0.4).outliers.suggest_edits(model)
        assert list(edits["variable"]) == suspects
        assert edits["value"].iloc[0] == value
        np.testing.assert_allclose(edits["suggested"], modest["suggested"])


def test_edits_are_on_the_scale_of_the_user(model, clean, spoilt):
    logged = np.exp(clean).outliers.fit("bacon-eem", transform="log")
    edits, plain = (
        np.exp(spoilt).outliers.suggest_edits(logged),
        spoilt.outliers.suggest_edits(model),
    )
    slips = with_slips(edits).union(with_slips(plain))
    assert plain.drop(slips).index.nunique() > 100
    edits, plain = edits.drop(slips), plain.drop(slips)
    values = ["value", "suggested", "lower", "upper"]
    assert_frame_equal(edits[values], np.exp(plain[values]))


def test_imputing_writes_what_was_suggested(model, spoilt):
    edits = spoilt.outliers.suggest_edits(model, bounds=(-1, 2))
    assert ((edits["lower"] > -1) & (edits["upper"] < 2)).all()
    filled = spoilt.outliers.impute(model, outliers="edit", bounds=(-1, 2))
    for name, own in edits.groupby("variable"):
        np.testing.assert_allclose(
            filled[name][filled[f"{name}_status"] == "edited"], own.suggested
        )


@pytest.mark.parametrize("index", ["text", "repeated", "dates"])
def test_edits_stand_under_the_index_of_their_record(model, spoilt, index):
    labels = {
        "text": pd.Index([f"r{i}" for i in range(250)], name="key"),
        "repeated": pd.Index([0] * 250),
        "dates": pd.date_range("2020-01-01", periods=250, tz="UTC"),
    }[index]
    plain = spoilt.outliers.suggest_edits(model)
    edits = split(spoilt.set_axis(labels), [0, 1, 99]).outliers.suggest_edits(model).compute()
    assert_frame_equal(edits, plain.set_axis(labels.take(plain.index)), check_freq=False)


def test_no_outliers_give_an_empty_table_of_the_same_columns(model, spoilt):
    edits = record(0, 0, 0, 0, 0, 0).outliers.suggest_edits(model)
    assert_frame_equal(edits, spoilt.outliers.suggest_edits(model)[:0], check_index_type=False)


def test_a_far_covariate_does_not_put_blame_on_a_cell_that_follows_it():
    frame = correlated(500)[0].drop(columns="w").assign(c=np.linspace(-2, 2, 500))
    model = frame.assign(x0=frame["x0"] + frame["c"]).outliers.fit("normal", covariates="c")
    row = frame[:1].assign(c=1e5)
    row[model.columns] = np.array([[1, 1e5]]) @ model.coefficients.values + [0, 0, 9, 0]
    assert row.outliers.suggest_edits(model)["variable"].tolist() == ["x2"]
