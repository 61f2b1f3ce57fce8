"""The command line on a file with categories, counts, zeros and skips."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from households import COLUMNS, LABELS, households
from test_cli import call, run, summary

import dask_outliers
from dask_outliers.cli import picking, tables


@pytest.fixture(autouse=True)
def homes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = households().drop(columns=["area", "age"])
    frame.to_csv("homes.csv", index=False)
    return frame


def imputed(out="out"):
    return pd.read_csv(f"{out}/imputed.csv")


def test_a_run_uses_every_kind_of_column_and_fills_possible_values(homes):
    printed = run("homes.csv")
    found = summary()
    assert sorted(found["columns"]) == sorted(COLUMNS)
    assert [name for name, kind in found["kinds"].items() if kind == "category"] == LABELS
    assert "Kind category: 'tenure', 'smokes'" in printed
    assert found["skips"] == ["tobacco does not apply if smokes is False"]
    filled = imputed()
    assert set(filled["tenure"]) == {"owner", "tenant"}
    assert (filled["children"] % 1 == 0).all()
    assert filled["tobacco"].isna().equals(~homes["smokes"])
    assert set(filled["gifts_status"]) == {"observed"}
    assert "Zeros" not in printed


def test_an_older_method_keeps_its_columns_and_its_zeros():
    assert "Zeros are frequent in 'gifts'" in run("homes.csv", "--method", "cellwise")
    assert set(summary()["left_out"]) == {*LABELS, "rooms", "children"}


def test_ids_dates_and_free_text_are_left_out_with_their_reasons(homes):
    rows = np.arange(len(homes))
    others = {
        "visited": [f"2024-03-{day:02d}" for day in 1 + rows % 20],
        "paid": [f"{day}/3/2024" for day in 1 + rows % 20],
        "year": 2020 + rows % 3,
        "remark": [f"remark {row}" for row in rows],
        "street": [f"street {row % 100}" for row in rows],
        "country": "CH",
        "stratum": 1 + rows % 4,
        "region": 10 * (1 + rows % 7),
    }
    homes.assign(**others).to_csv("more.csv", index=False)
    run("more.csv")
    reasons = {name: why.partition(":")[0] for name, why in summary()["left_out"].items()}
    assert reasons == {
        **dict.fromkeys(["visited", "paid", "year"], "a date or a time"),
        "remark": "an identifier or free text",
        "street": picking.TOO_MANY_LABELS,
        "country": "one value only",
        "stratum": "part of the sample's design",
    }
    assert summary()["kinds"]["region"] == "category"


def test_labels_that_the_sample_misses_do_not_refuse_the_file(homes, monkeypatch):
    jobs = ["clerk", "nurse"] * 20 + [f"job {row}" for row in range(40, len(homes))]
    homes.assign(job=jobs).to_csv("jobs.csv", index=False)
    sample = picking.sample
    monkeypatch.setattr(picking, "sample", lambda frame: sample(frame)[:40])
    run("jobs.csv")
    assert summary()["left_out"]["job"] == picking.TOO_MANY_LABELS
    assert "no category" in run("jobs.csv", "--columns", "income,job", out="named", status=2)


def test_kinds_override_the_fit_and_the_picking(homes):
    homes.assign(year=2020 + homes.index % 3).to_csv("homes.csv", index=False)
    run("homes.csv", "--kinds", "Rooms=category,year=ordinal", "--kinds", "children=amount")
    told = {"rooms": "category", "year": "ordinal", "children": "amount"}
    assert told.items() <= summary()["kinds"].items()


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.parametrize("fill", ["mean", "draw", "donor"])
def test_each_fill_is_the_librarys_in_run_and_in_score(fill, monkeypatch):
    monkeypatch.setattr(tables, "_PART_ROWS", 250)
    run("homes.csv", "--fill", fill)
    call("score", "homes.csv", "-m", "out/model.json", "-o", "next", "--fill", fill, "--no-report")
    frame = dask_outliers.read("homes.csv").compute()
    expected = frame.outliers.impute(dask_outliers.load("out/model.json"), fill)
    names = [*COLUMNS, *["donor"] * (fill == "donor")]
    expected[names].to_csv("expected.csv", index=False)
    for out in ("out", "next"):
        pd.testing.assert_frame_equal(
            imputed(out)[names], pd.read_csv("expected.csv"), check_dtype=False
        )


def test_without_an_id_a_donor_is_named_by_its_row_from_1(homes):
    homes.drop(columns="home_id").to_csv("homes.csv", index=False)
    run("homes.csv", "--fill", "donor")
    filled = imputed()[homes["income"].isna()]
    assert filled["income"].tolist() == homes["income"][filled["donor"] - 1].tolist()
    assert summary()["n_donated"] == imputed()["donor"].count()


def test_a_new_label_is_shown_as_it_is_written(homes):
    run("homes.csv")
    owner = homes[homes["tenure"] == "owner"][:1]
    owner.assign(tenure="007").to_csv("next.csv", index=False)
    printed = call("score", "next.csv", "-m", "out/model.json", "-o", "next")
    (worst,) = summary("next")["worst"]
    assert (worst["variable"], worst["value"], worst["suggested"]) == ("tenure", "007", "owner")
    assert ["tenure", "007", "owner"] in [line.split()[1:4] for line in printed.splitlines()]
    html = Path("next/report.html").read_text(encoding="utf-8")
    assert "<mark>007</mark> → <ins>owner</ins>" in html


def test_a_new_file_may_have_no_label_at_all(homes):
    run("homes.csv")
    homes[:20].assign(tenure=None, smokes=None).to_csv("next.csv", index=False)
    call("score", "next.csv", "-m", "out/model.json", "-o", "next", "--no-report")
    assert set(imputed("next")["tenure"]) == {"owner", "tenant"}
    assert set(imputed("next")["smokes"]) <= {True, False}


def test_a_number_in_missing_does_not_pass_for_a_label_unsaid(homes):
    homes.fillna({"tenure": "-9"}).to_csv("homes.csv", index=False)
    assert "-9 counts as a label in 'tenure'" in run("homes.csv", "--missing", "-9")
