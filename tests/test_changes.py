"""The table of changes, and the round from `run` to `apply`."""

import json
import shlex
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from firms import MONEY, SLIPS, chain, lines, shops
from helpers import split
from typer.testing import CliRunner

from dask_outliers import DataError
from dask_outliers_cli import app


def call(words, status=0):
    result = CliRunner().invoke(app, [*shlex.split(words), "--no-report"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def as_text(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def mixed(seed):
    """Floats, integers, codes and labels, with gaps and errors."""
    rng = np.random.default_rng(seed)
    frame = shops(seed=seed)
    frame["stock"] = frame["stock"].round().astype("Int64").mask(rng.random(300) < 0.05)
    frame["rent"] = frame["rent"].mask(rng.random(300) < 0.05, -99)
    kinds = pd.Series(np.where(frame["sales"] > 7000, "large", "small"), dtype="string")
    return frame.assign(kind=kinds.mask(rng.random(300) < 0.05))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("outliers", ["keep", "edit", "winsorize", "replace"])
@pytest.mark.parametrize("id_name", ["shop", None])
def test_undoing_the_changes_gives_back_the_input(outliers, id_name):
    frame = mixed(len(outliers))
    names = [*MONEY, "kind"]
    model = frame.outliers.fit(columns=names, id=id_name, transform="log", missing_values=[-99])
    typed = lines((8, "sales", "set", 5000), keys=("row",))
    treated = frame.outliers.impute(model, "draw", outliers, decisions=typed)
    changes = frame.outliers.changes(treated, model)
    assert {"imputed", "reviewed"} <= set(changes["status"])
    undone = treated[frame.columns].copy()
    for change in changes.itertuples():
        assert undone.loc[change.Index, change.variable] == change.new
        undone.loc[change.Index, change.variable] = change.old
    pd.testing.assert_frame_equal(undone, frame, check_exact=True)

    other = treated.sample(frac=1, random_state=0) if id_name else treated
    lazy = split(frame, [0, 90, 91]).outliers.changes(split(other, [150]), model)
    pd.testing.assert_frame_equal(dask.compute(lazy)[0], changes)


def test_changes_refuses_a_frame_that_is_not_this_ones_treatment():
    frame = shops()
    model = frame.outliers.fit(columns=MONEY, transform="log")
    treated = frame.outliers.impute(model, outliers="edit")
    with pytest.raises(DataError, match="other records"):
        frame.outliers.changes(treated[:-1], model)
    with pytest.raises(DataError, match="must keep their order"):
        frame.outliers.changes(treated[::-1], model)


def test_undoing_the_written_changes_gives_back_the_file():
    mixed(0).to_csv("shops.csv", index=False, float_format="%.15g")
    call("run shops.csv --out out --missing -99 --outliers edit --id shop")
    changes = as_text("out/changes.csv")
    assert set(changes["status"]) == {"imputed", "edited"}
    assert (changes["reason"] != "").all()
    given = as_text("shops.csv")
    undone = as_text("out/imputed.csv")[given.columns]
    for change in changes.itertuples():
        assert undone.loc[int(change.row) - 1, change.variable] == change.new
        undone.loc[int(change.row) - 1, change.variable] = change.old
    pd.testing.assert_frame_equal(undone, given)


def decide(path, row, **typed):
    edits = as_text(path)
    edits.loc[edits["row"] == str(row + 1), list(typed)] = list(typed.values())
    edits.to_csv(path, index=False)


def test_two_rounds_of_review_add_up_and_the_later_one_wins():
    shops().to_csv("shops.csv", index=False)
    call("run shops.csv --out first")
    decide("first/edits.csv", 11, decision="accept", note="=by phone")
    decide("first/edits.csv", 140, decision="keep")
    apply = "apply shops.csv --model first/model.json --decisions first/edits.csv"
    assert "1 accept, 1 keep, 0 set" in call(f"{apply} --out second")
    assert as_text("second/edits.csv")["shop"].tolist() == ["0222"]
    assert as_text("second/changes.csv")["note"].tolist() == ["'=by phone"]
    decide("second/edits.csv", 222, decision="set", new_value="3000")
    lines(("0011", "rent", "set", 500)).to_csv("late.csv", index=False)
    call(f"{apply} --decisions second/edits.csv --decisions late.csv --out third")
    changes = as_text("third/changes.csv")
    assert changes[["shop", "new", "status"]].to_numpy().tolist() == [
        ["0011", "500", "reviewed"],
        ["0222", "3000", "reviewed"],
    ]
    assert json.loads(Path("third/summary.json").read_text())["n_outliers"] == 0


@pytest.mark.parametrize(
    "typed", [{"decision": "keep"}, {"note": "called"}, {"new_value": "4"}, {"by": "me"}]
)
def test_overwrite_spares_what_a_reviewer_typed(typed):
    shops().to_csv("shops.csv", index=False)
    call("run shops.csv --out out")
    call("run shops.csv --out out --overwrite")
    decide("out/edits.csv", 11, **typed)
    before = Path("out/edits.csv").read_bytes()
    assert "holds a reviewer's decisions" in call("run shops.csv --out out --overwrite", status=2)
    assert Path("out/edits.csv").read_bytes() == before


def test_parquet_edits_under_a_prefix_are_carried_out():
    shops().rename(columns={"shop": "note"}).to_parquet("shops.parquet")
    call("run shops.parquet --out out --id note --prefix x_")
    pd.read_parquet("out/edits.parquet").assign(x_decision="accept").to_parquet("all.parquet")
    call("apply shops.parquet -m out/model.json --decisions all.parquet -o done --prefix x_")
    assert (pd.read_parquet("done/changes.parquet")["x_row"] - 1).tolist() == list(SLIPS)


def test_last_periods_file_informs_run_and_apply():
    panel = chain()
    panel.query("year == 2004").drop(columns="year").to_csv("last.csv", index=False)
    now = panel.query("year == 2005").drop(columns="year").reset_index(drop=True)
    middle = now["sales"].sort_values().index[75]
    now.loc[middle, MONEY] *= 2
    now.to_csv("now.csv", index=False)
    call("run now.csv --out alone --id shop")
    call("run now.csv --out linked --id shop --previous last.csv")
    flagged = [pd.read_csv(f"{out}/scores.csv")["outlier"][middle] for out in ("alone", "linked")]
    assert flagged == [False, True]
    assert "Pass --previous" in call("score now.csv --model linked/model.json --out again")
