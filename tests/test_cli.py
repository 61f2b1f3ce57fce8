"""The command line, as a user meets it."""

import csv
import errno
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import dask_outliers
from dask_outliers.cli import inputs, tables
from dask_outliers.files import Place
from dask_outliers.io import csv_writer, output
from dask_outliers.methods.registry import METHODS
from dask_outliers_cli import app

FIGURES = ["staff", "wages", "profit"]


def call(*words, status=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def run(file, *words, out="out", status=0):
    return call("run", file, "--out", out, "--no-report", *words, status=status)


def summary(out="out"):
    return json.loads(Path(out, "summary.json").read_text())


def contents(out="out"):
    return {path.name: path.read_bytes() for path in Path(out).iterdir() if path.is_file()}


@pytest.fixture(autouse=True)
def firms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    size = rng.normal(100, 10, (300, 1)) + rng.normal(0, 2, (300, 3))
    frame = pd.DataFrame((size * [1, 40, -15]).round(2), columns=FIGURES)
    frame.insert(0, "firm_id", [f"{number:05d}" for number in range(300)])
    frame["kind"] = rng.integers(1, 4, 300)
    frame.loc[207, "wages"] *= 10
    frame.loc[9, "profit"] = np.nan
    frame.to_csv("firms.csv", index=False)
    return frame


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dask_outliers_cli", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "dask"}


def test_the_manual_names_every_option():
    manual = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    words = (call("run", "--help") + call("score", "--help")).split()
    flags = {word for word in words if word.startswith("--")}
    assert [flag for flag in flags if f"`{flag}" not in manual] == []


def test_an_older_method_gets_only_the_measurements():
    assert "'kind': a few whole values" in run("firms.csv", "--method", "cellwise")
    assert summary()["columns"] == FIGURES


def test_a_run_picks_columns_and_writes_what_the_library_gives(firms):
    run("firms.csv")
    assert (summary()["columns"], summary()["id"]) == ([*FIGURES, "kind"], "firm_id")
    assert summary()["worst"][0]["id"] == "00207"
    model = dask_outliers.load("out/model.json")
    scores = pd.read_csv("out/scores.csv", dtype={"firm_id": str})
    assert scores["firm_id"].tolist() == firms["firm_id"].tolist()
    np.testing.assert_allclose(
        scores["outlier_score"], firms.outliers.score(model)["outlier_score"]
    )
    assert pd.read_csv("out/edits.csv").set_index("row").loc[208, "variable"] == "wages"
    imputed = pd.read_csv("out/imputed.csv")
    assert imputed.loc[9, "profit_status"] == "imputed"
    assert imputed["wages"].equals(firms["wages"])

    firms.rename(columns=str.upper).to_csv("next.csv", index=False)
    call("score", "next.csv", "--model", "out/model.json", "--out", "next", "--no-report")
    assert contents("next")["edits.csv"] == contents()["edits.csv"]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_parts_keep_their_order_and_a_retry_repeats_no_row(firms, kind, monkeypatch):
    write = tables._write
    monkeypatch.setattr(tables, "_write", lambda *given: write(*given) and write(*given))
    Path("parts").mkdir()
    for start in (0, 100, 200):
        getattr(firms[start : start + 100], f"to_{kind}")(f"parts/{start}.{kind}", index=False)
    run("parts", "--method", "bacon-eem", "--alpha", "0.001", "--outliers", "edit")
    read = getattr(pd, f"read_{kind}")
    assert read(f"out/scores.{kind}")["staff"].tolist() == firms["staff"].tolist()
    assert 208 in read(f"out/edits.{kind}")["row"].tolist()
    assert read(f"out/imputed.{kind}")["wages_status"][207] == "edited"
    assert (summary()["n_rows"], summary()["settings"]["alpha"]) == (300, 0.001)


def test_text_is_inert_and_negative_numbers_stay_numbers(firms):
    firms.loc[207, "firm_id"], firms.loc[3, "firm_id"] = "=1+1", "@SUM(A1)"
    firms.rename(columns={"wages": "=2+2"}).to_csv("firms.csv", index=False)
    run("firms.csv")
    for name in ("scores", "edits", "imputed"):
        with open(f"out/{name}.csv", newline="") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert {"'=1+1", "'=2+2"} <= cells
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert pd.read_csv("out/scores.csv")["profit"].equals(firms["profit"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--columns", "wagse"], "Did you mean 'wages'"),
        (["--method", "bacon"], "Did you mean 'bacon-eem'"),
        (["--colums", "wages"], "Did you mean '--columns'"),
        (["--method", "normal", "--alpha", "much"], "alpha"),
        (["--transform", "root"], "--transform 'root'"),
        (["--not-applicable", "zero"], "takes numbers"),
        (["--kinds", "count"], "as rooms=count"),
        (["--kinds", "staff=cuont"], "Did you mean 'count'"),
        (["--kinds", "staf=count"], "Did you mean 'staff'"),
        (["--kinds", "staff=count", "--columns", "wages"], "Add it to --columns"),
        (["--kinds", "kind=category", "--method", "normal"], "only the method 'mixture'"),
        (["--fill", "hot"], "--fill 'hot' is not one of"),
        (["--weights", "profit"], "'profit'"),
        (["--scheduler", "many"], "--scheduler takes"),
        (["--out", "firms.csv"], "takes a folder"),
    ],
)
def test_a_mistake_gets_one_message_and_no_output(words, message):
    (line,) = run("firms.csv", *words, status=2).splitlines()
    assert message in line
    assert os.listdir() == ["firms.csv"]


def test_outputs_replace_neither_the_input_nor_unasked_an_earlier_run():
    run("firms.csv")
    before = contents()
    assert "--overwrite" in run("firms.csv", status=2)
    assert "replace the input" in run("out/scores.csv", "--overwrite", status=2)
    assert "in the input" in run("out", "--overwrite", status=2)
    assert contents() == before


@pytest.mark.parametrize("step", ["write", "move"])
def test_a_full_disk_leaves_the_earlier_output(step, monkeypatch):
    run("firms.csv")
    before, owner, name = (
        contents(),
        *((csv_writer, "lines") if step == "write" else (Place, "replace")),
    )
    real, calls = getattr(owner, name), iter(range(100))

    def filling(*given, **options):
        if (step == "write" or given[1].parent.name == "out") and next(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*given, **options)

    monkeypatch.setattr(owner, name, filling)
    assert "no room" in run("firms.csv", "--overwrite", "--columns", "staff,wages", status=1)
    assert contents() == before
    assert sorted(os.listdir("out")) == sorted(before)


def test_a_killed_run_leaves_the_earlier_output_and_the_next_clears_up():
    run("firms.csv")
    before = contents()
    script = (
        "import os, dask_outliers, dask_outliers_cli;"
        "dask_outliers.Model.save = lambda *_: os._exit(9); dask_outliers_cli.app()"
    )
    words = ["run", "firms.csv", "--out", "out", "--overwrite", "--columns", "staff,wages"]
    assert subprocess.run([sys.executable, "-c", script, *words]).returncode == 9
    assert contents() == before
    assert len(os.listdir("out")) == len(before) + 1
    run("firms.csv", "--overwrite")
    assert sorted(os.listdir("out")) == sorted(before)


def test_a_scheduler_at_an_address_gives_the_same_files():
    from distributed import LocalCluster

    run("firms.csv")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        run("firms.csv", "--scheduler", cluster.scheduler_address, out="there")
    assert contents("there")["scores.csv"] == contents()["scores.csv"]


def test_methods_lists_every_method():
    assert set(METHODS) <= set(call("methods").split())


def test_a_business_file_gets_its_weights_and_zeros(shared):
    run(shared.root / "data" / "sepe.csv", "--method", "cellwise")
    found = summary()
    assert (found["id"], found["weights"]) == ("idnr", "weight")
    assert {"totinvto", "totexpto", "employ"} <= set(found["columns"])
    assert {"exp", "stratum", "activity", "popsize"} <= set(found["left_out"])
    assert 0 < found["n_outliers"] < 0.2 * found["n_rows"]


def test_a_code_for_missing_is_noticed(shared):
    shared.data("agpop.csv").to_csv("coded.csv", index=False, na_rep="-99")
    assert "--missing -99" in run("coded.csv", "--method", "normal")
    assert "pass --missing" not in run(
        "coded.csv", "--method", "normal", "--missing", "-99", out="b"
    )
    assert summary("b")["n_imputed"] == 59


def test_the_demo_finds_a_real_error_and_spares_a_true_extreme():
    short, tall = 100261, 96471  # both said 79 inches; they are 156 and 198 cm
    assert str(short) in call("demo")
    scores, edits, imputed = (
        pd.read_csv(f"demo-output/{name}.csv", index_col="person") for name in output.TABLES[:3]
    )
    assert scores.loc[[short, tall], "outlier"].tolist() == [True, False]
    edit = edits[edits["rank"] == 1].loc[short]
    assert edit["variable"] == "said_inches"
    assert edit["lower"] < 156.3 / 2.54 < edit["upper"] < 79
    assert imputed.loc[short, "said_inches_status"] == "edited"
    assert (imputed[summary("demo-output")["columns"]] < 7777).all(axis=None)
    assert b"dask-outliers demo" in contents("demo-output")["report.html"]


def test_all_outputs_come_from_one_pass_and_match_the_library(firms, monkeypatch):
    run("firms.csv")
    model, reads = dask_outliers.load("out/model.json"), []
    firms.to_parquet("firms.parquet")
    opened = inputs.opened

    def counted(*given):
        source = opened(*given)
        parts = dd.from_pandas(source.whole, npartitions=3)
        frame = parts.map_partitions(lambda part: reads.append(len(part)) or part, meta=parts._meta)
        return replace(source, whole=frame)

    monkeypatch.setattr(inputs, "opened", counted)
    call(
        "score", "firms.parquet", "--model", "out/model.json", "--out", "all", "--outliers", "edit"
    )
    assert sum(reads) == len(firms)
    assert 'id="n-suspects">1<' in Path("all/report.html").read_text(encoding="utf-8")
    expected = firms.outliers.impute(model, outliers="edit")
    pd.testing.assert_frame_equal(
        pd.read_parquet("all/imputed.parquet")[FIGURES], expected[FIGURES]
    )


def test_a_running_number_with_a_gap_and_a_repeat_is_no_measurement(firms):
    numbers = pd.Series(range(1, 301), dtype="Int64")
    numbers[5], numbers[90] = pd.NA, 90
    firms.assign(unit=numbers).to_csv("firms.csv", index=False)
    run("firms.csv")
    assert summary()["left_out"]["unit"] == "an identifier"


def test_score_reads_keys_as_the_fit_did_and_counts_new_ones(firms):
    firms["kind"] = np.array(["10", "20", "3A"])[firms.index % 3]
    firms.to_csv("firms.csv", index=False)
    run("firms.csv", "--by", "kind", "--text", "kind")
    for kinds, expected in ((["10", "20"], []), (["10", "77"], ["150 records have a value"])):
        firms.assign(kind=kinds * 150).to_csv("next.csv", index=False)
        call("score", "next.csv", "-m", "out/model.json", "-o", "next", "--overwrite")
        assert [text[:24] for text in summary("next")["warnings"]] == expected
    assert "150 records have" in Path("next/report.html").read_text(encoding="utf-8")


def test_a_chosen_log_flags_a_wrong_sign_and_a_named_one_says_what_it_skips():
    rng = np.random.default_rng(0)
    logs = rng.normal(5, 1, (400, 1)) + rng.normal(0, 0.1, (400, 3))
    amounts = pd.DataFrame(np.exp(logs).round(2), columns=FIGURES)
    amounts.to_csv("this.csv", index=False)
    amounts.loc[3, "wages"] *= -1
    amounts.loc[5, "staff"] = 0
    amounts.to_csv("next.csv", index=False)
    run("this.csv")
    call("score", "next.csv", "-m", "out/model.json", "-o", "next", "--outliers", "edit")
    edits = pd.read_csv("next/edits.csv").set_index("row")
    assert edits["variable"].to_dict() == {4: "wages", 6: "staff"}
    assert edits.loc[4, "suggested"] == -amounts.loc[3, "wages"]
    assert "2 values of 'staff', 'wages' are too low" in run(
        "next.csv", "--transform", "log", out="l"
    )

    amounts.abs().drop(5).eval("bill = wages * staff").to_csv("derived.csv", index=False)
    run("derived.csv", "--method", "cellwise", out="derived")
    assert len(summary("derived")["columns"]) == 3
    assert "follows from other columns" in str(summary("derived")["left_out"])


def test_doubtful_imputations_get_a_warning(firms):
    firms.loc[9, ["staff", "wages"]] *= 3
    firms.to_csv("far.csv", index=False)
    assert "imputed in 'profit' lie far" in run(
        "far.csv", "--method", "normal", "--alpha", "1e-200"
    )
    firms.loc[100:, "profit"] = 0
    firms.to_csv("zeros.csv", index=False)
    assert "as if they were not 0" in run("zeros.csv", "--not-applicable", "0", out="zeros")
    assert "Warning" not in run("firms.csv", out="plain")


@pytest.mark.parametrize("later", ["float", "gaps"])
@pytest.mark.parametrize("order", [1, -1])
def test_parquet_files_that_differ_in_type_give_one_type(firms, later, order):
    firms["staff"] = firms["staff"].round().astype(int)
    holed = firms[150:].astype({"staff": float if later == "float" else "Int64"})
    holed.loc[160, "staff"] = None
    Path("years").mkdir()
    for i, part in enumerate([firms[:150], holed][::order]):
        table = pa.Table.from_pandas(part, preserve_index=False).replace_schema_metadata()
        pq.write_table(table, f"years/{i}.parquet")
    run("years")
    staff = pd.read_parquet("out/imputed.parquet")["staff"]
    assert staff.notna().all()
    assert (staff % 1 == 0).all() == (later == "gaps")


def test_nested_columns_and_an_index_that_is_also_a_column(firms):
    firms.assign(tags=[[1, 2]] * 300).to_parquet("odd.parquet")
    firms.set_index("firm_id", drop=False).to_parquet("twice.parquet")
    run("twice.parquet", out="twice")
    assert list(pd.read_parquet("twice/scores.parquet"))[:6] == [*firms.columns, "outlier"]
    run("odd.parquet")
    assert (summary()["columns"], summary()["left_out"]["tags"]) == (
        [*FIGURES, "kind"],
        "not numbers",
    )
