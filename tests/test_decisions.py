"""A reviewer's decisions, in every verb and as a spreadsheet leaves them."""

import numpy as np
import pandas as pd
import pytest
from firms import MONEY, SLIPS, lines, shops
from helpers import DETECTORS, flags, split

from dask_outliers import DataError, DataWarning
from dask_outliers.editing.decisions import is_rounding_of, number

ROLES = {"columns": MONEY, "id": "shop", "transform": "log"}
STATUSES = [f"{name}_status" for name in MONEY]


@pytest.fixture(scope="module")
def fitted():
    frame = shops()
    return frame, frame.outliers.fit(**ROLES)


def filled_in(edits, words=("accept", "set", "keep")):
    own = edits.loc[list(SLIPS)]
    return own.assign(decision=words, new_value=[777.5 if x == "set" else None for x in words])


def assert_carried_out(done, frame):
    assert done.loc[11, "rent"] == pytest.approx(frame.loc[11, "rent"] / 1000)
    assert done.loc[140, "sales"] == 777.5
    assert done.loc[222, "stock"] == frame.loc[222, "stock"]
    statuses = [done.loc[row, f"{name}_status"] for row, name in SLIPS.items()]
    assert statuses == ["reviewed", "reviewed", "observed"]
    assert list(done.columns) == [*frame.columns, *STATUSES]


@pytest.mark.parametrize("outliers", ["keep", "edit", "winsorize", "replace"])
@pytest.mark.parametrize("fill", ["mean", "draw", "donor"])
def test_decisions_hold_under_every_treatment(fitted, outliers, fill):
    frame, model = fitted
    decisions = filled_in(frame.outliers.suggest_edits(model))
    done = frame.outliers.impute(model, fill, outliers, decisions=decisions)
    assert_carried_out(done.drop(columns="donor", errors="ignore"), frame)


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.parametrize("method", DETECTORS)
def test_a_kept_extreme_casts_no_suspicion_under_any_method(method):
    frame = shops().assign(size=lambda x: x["stock"] * (10 + np.arange(len(x)) % 3))
    model = frame.outliers.fit(method, covariates="size", **ROLES)
    kept = lines(("0011", "rent", "keep"))
    assert flags(frame.outliers.score(model))[11]
    scored = frame.outliers.score(model, decisions=kept)
    assert scored.loc[11, "outlier"] is np.False_
    assert scored.loc[11, "n_observed"] == 3
    assert 11 not in frame.outliers.suggest_edits(model, decisions=kept).index
    done = frame.outliers.impute(model, outliers="edit", decisions=kept)
    assert (done.loc[11, STATUSES] == "observed").all()


def test_a_second_error_beside_a_kept_cell_is_still_found(fitted):
    frame, model = fitted
    frame = frame.assign(sales=frame["sales"].mask(frame.index == 11, frame["sales"] * 1000))
    edits = frame.outliers.suggest_edits(model, decisions=lines(("0011", "rent", "keep")))
    assert edits.loc[[11], "variable"].tolist() == ["sales"]


def test_a_record_that_is_kept_whole_is_judged_and_not_flagged(fitted):
    frame, model = fitted
    kept = lines(*(("0011", name, "keep") for name in MONEY))
    assert frame.outliers.score(model, decisions=kept).loc[11, "outlier"] is np.False_


def test_a_decided_record_loses_its_priority_and_score_keeps_the_input(fitted):
    frame, model = fitted
    decisions = filled_in(frame.outliers.suggest_edits(model), ["accept", "keep", "keep"])
    assert frame.outliers.prioritize(model, budget=3)["review"][list(SLIPS)].all()
    after = frame.outliers.prioritize(model, decisions=decisions)
    assert after["priority"][list(SLIPS)].max() < 1e-3
    scored = frame.outliers.score(model, decisions=decisions)
    pd.testing.assert_frame_equal(scored[frame.columns], frame)
    assert list(scored.columns) == list(frame.outliers.score(model).columns)


@pytest.mark.filterwarnings("ignore:the columns obey")
@pytest.mark.parametrize("rules", [None, "all == rent + stock + sales"])
def test_other_cells_give_way_to_a_kept_one_where_a_rule_fails(rules):
    frame = shops()
    frame.loc[list(SLIPS), MONEY] = frame.loc[[1, 2, 3], MONEY].to_numpy()
    frame["all"] = frame[MONEY].sum(axis=1)
    frame.loc[11, "rent"] *= 10
    model = frame.outliers.fit(**ROLES | {"columns": [*MONEY, "all"]}, rules=rules)
    assert frame.outliers.suggest_edits(model).loc[[11], "variable"].tolist() == ["rent"]
    done = frame.outliers.impute(model, outliers="edit", decisions=lines(("0011", "rent", "keep")))
    edits = frame.outliers.suggest_edits(model, decisions=lines(("0011", "rent", "keep")))
    assert edits.loc[[11], "reason"].str.startswith("breaks").all()
    assert done.loc[11, "rent"] == frame.loc[11, "rent"]
    assert done.loc[11, "all"] == pytest.approx(done.loc[11, MONEY].sum())
    everything = lines(*(("0011", name, "keep") for name in model.columns))
    done = frame.outliers.impute(model, outliers="edit", decisions=everything)
    assert done.loc[11, model.columns].tolist() == frame.loc[11, model.columns].tolist()
    # Only a rule of the user's own still counts against the record.
    assert flags(frame.outliers.score(model, decisions=everything))[11] == bool(rules)
    assert rules is None or done.loc[11, "unsolved"]


def test_a_kept_blank_stays_blank_and_a_set_one_is_filled(fitted):
    frame, model = fitted
    frame = frame.assign(rent=frame["rent"].mask(frame.index.isin([5, 6])))
    decisions = lines(("0005", "rent", "keep"), ("0006", "rent", "set", 400))
    done = frame.outliers.impute(model, decisions=decisions)
    assert done.loc[[5, 6], "rent_status"].tolist() == ["not_applicable", "reviewed"]
    np.testing.assert_array_equal(done.loc[[5, 6], "rent"], [np.nan, 400])


def test_a_fraction_widens_a_column_of_integers_and_a_label_must_be_known():
    frame = shops().round().astype({"rent": int}).assign(kind=np.resize(["food", "toys"], 300))
    model = frame.outliers.fit(**ROLES | {"columns": [*MONEY, "kind"]})
    decisions = lines(("0011", "rent", "set", "12,5"), ("0012", "kind", "set", "Toys "))
    done = frame.outliers.impute(model, decisions=decisions)
    assert (done.loc[11, "rent"], done.loc[12, "kind"]) == (12.5, "toys")
    with pytest.raises(DataError, match="Did you mean 'toys'"):
        frame.outliers.impute(model, decisions=lines(("0012", "kind", "set", "tois")))


def test_without_an_id_records_are_found_by_row_or_by_index_and_value():
    frame = shops().drop(columns="shop")
    model = frame.outliers.fit(transform="log")
    decisions = filled_in(frame.outliers.suggest_edits(model))
    by_row = decisions.assign(row=decisions.index + 1).reset_index(drop=True)
    for table in (decisions, by_row):
        assert_carried_out(frame.outliers.impute(model, decisions=table), frame)
    parts = split(frame, [0, 100, 200]).reset_index(drop=True)
    edits = parts.outliers.suggest_edits(model).compute().assign(decision="accept")
    done = parts.outliers.impute(model, decisions=edits).compute()
    assert np.flatnonzero((done[STATUSES] == "reviewed").any(axis=1)).tolist() == list(SLIPS)
    with pytest.raises(DataError, match="which record"):
        frame.outliers.impute(model, decisions=lines(("rent", "set", 3), keys=()))


def test_an_id_that_repeats_needs_the_value_or_the_row(fitted):
    frame, model = fitted
    frame = frame.assign(shop=frame["shop"].replace("0012", "0011"))
    decisions = filled_in(frame.outliers.suggest_edits(model))
    done = split(frame, [12]).outliers.impute(model, decisions=decisions).compute()
    assert_carried_out(done, frame)
    assert done.loc[12, "rent_status"] == "observed"
    with pytest.raises(DataError, match="2 records have"):
        frame.outliers.impute(model, decisions=lines(("0011", "rent", "keep")))


@pytest.mark.parametrize(
    ("ids", "mangled"),
    [
        (["0011", "0140", "0222"], ["11", "140", "222"]),
        (["1-2", "3-4", "5-6"], ["01-Feb", "2026-03-04 00:00:00", "06/05/2026"]),
        ([f"{k}234567890123456789" for k in "123"], [f"{k}.23457E+18" for k in "123"]),
        (["=A", "-B", "@C"], ["'=A", "'-B", "'@C"]),
    ],
)
def test_ids_that_a_spreadsheet_mangles_are_known_again(fitted, ids, mangled, tmp_path):
    frame, model = fitted
    frame = frame.copy()
    frame.loc[list(SLIPS), "shop"] = ids
    decisions = filled_in(frame.outliers.suggest_edits(model))
    decisions = decisions.assign(shop=mangled, row=decisions.index + 1, note='größer; "so"\n')
    path = tmp_path / "decisions.csv"
    decisions.to_csv(
        path, index=False, sep=";", decimal=",", float_format="%.9g", encoding="cp1252"
    )
    assert_carried_out(frame.outliers.impute(model, decisions=path), frame)


def test_a_short_last_line_is_a_decision_and_no_footnote(fitted, tmp_path):
    frame, model = fitted
    path = tmp_path / "decisions.csv"
    path.write_text("Called in May\nShop,Variable,Decision,new_value,note\n\n0011,rent,keep")
    assert not flags(frame.outliers.score(model, decisions=path))[11]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (("0011", "rent", "reject"), "'reject'. Type accept"),
        (("9999", "rent", "keep"), "shop '9999'"),
        (("0011", "rant", "keep"), "Did you mean 'rent'"),
        (("0011", "rent", "set"), "no new_value"),
        (("0011", "rent", "set", "lots"), "'lots'. Type a number"),
        (("0011", "rent", "accept"), "no suggested value"),
        (("0140", "sales", "set", 1), "decide one cell differently"),
    ],
)
def test_a_line_that_cannot_be_carried_out_is_refused(fitted, line, message):
    frame, model = fitted
    with pytest.raises(DataError, match=message):
        frame.outliers.impute(model, decisions=lines(("0140", "sales", "keep"), line))


def test_stale_decisions_and_unused_values_are_warned_of(fitted):
    frame, model = fitted
    decisions = filled_in(frame.outliers.suggest_edits(model))
    resent = frame.assign(rent=frame["rent"].mask(frame.index == 11, frame["rent"] * 1.001))
    with pytest.warns(DataWarning, match="1 decisions are stale"):
        done = resent.outliers.impute(model, decisions=decisions)
    assert done.loc[11, "rent"] == resent.loc[11, "rent"]
    assert done.loc[140, "sales"] == 777.5
    with pytest.warns(DataWarning, match="not used"):
        frame.outliers.impute(model, decisions=lines(("0011", "rent", None, 5)))


@pytest.mark.parametrize("value", ["(blank)", "$1,234.50"])
def test_a_late_answer_is_not_overwritten(fitted, value):
    frame, model = fitted
    with pytest.warns(DataWarning, match="stale"):
        done = frame.outliers.impute(
            model, decisions=lines(("0005", "rent", "set", 7)).assign(value=value)
        )
    assert done.loc[5, "rent"] == frame.loc[5, "rent"]


def test_row_and_value_tell_apart_ids_that_a_spreadsheet_makes_one(fitted):
    frame, model = fitted
    frame = frame.assign(shop=frame["shop"].replace("0012", "11"))
    line = lines(("11", "rent", "set", 7)).assign(row=12, value=frame.loc[11, "rent"])
    assert frame.outliers.impute(model, decisions=line).loc[11, "rent"] == 7


def test_a_dataset_takes_its_own_table_of_edits_back():
    frame = shops().drop(columns="shop").set_axis(pd.Index(range(1000, 1300), name="unit"))
    dataset = frame.to_xarray()
    model = dataset.outliers.fit(transform="log")
    edits = dataset.outliers.suggest_edits(model)
    edits["decision"] = ("edit", np.full(edits.sizes["edit"], "accept"))
    done = dataset.outliers.impute(model, decisions=edits)
    changes = dataset.outliers.changes(done, model)
    assert changes["unit"].values.tolist() == [1000 + row for row in SLIPS]
    np.testing.assert_allclose(changes["old"], 1000 * changes["new"])


@pytest.mark.parametrize(
    ("typed", "mark", "value"),
    [
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("1.234", ",", 1234),
        ("12,5", ".", 12.5),
        ("1.234,5", ".", 1234.5),
        ("1,234,567", ",", 1234567),
        ("1 234.5", ".", 1234.5),
        ("1,5E+3", ",", 1500),
        ("1_0", ".", None),
    ],
)
def test_typed_numbers(typed, mark, value):
    assert number(typed, mark) == value


def test_a_spreadsheets_rounding_is_told_from_a_correction():
    assert is_rounding_of(1.23457e11, 123456789012)
    assert is_rounding_of(12.35, 12.3456)
    assert not is_rounding_of(1234570, 1234567)
    assert not is_rounding_of(12, 12.4)
    assert not is_rounding_of(12, np.nan)
