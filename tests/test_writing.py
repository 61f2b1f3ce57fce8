"""A file comes back as it came, but for the cells on record."""

import csv
import datetime as dt
import os
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from python_calamine import CalamineWorkbook
from typer.testing import CliRunner

import dask_outliers
from dask_outliers import DataError
from dask_outliers.cli import tables
from dask_outliers.io import formats
from dask_outliers_cli import app

pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
N = 60
WORDS = ["plain", "Zoë", " padded ", 'a "b"', "x;y,z", "two\nlines", "NA", "007", "1.10", "it's"]
#: For each kind of column in a text file, the spellings that it draws from.
SPELLINGS = [
    WORDS,
    ["1.10", "1.1", "2", "1e3", ""],
    ["12345678901234567890", "00042", ""],
    ["9007199254740993", "", "-1"],
    ["12%", "n/a", "7%"],
    ["TRUE", "false", ""],
    ["31/01/2024", "2024-02-29 10:00", "26:10:00"],
    ["900", "refused", "1200", "7"],
]
#: For each Arrow type, its values.
TYPED = [
    (pa.int8(), [-128, 7]),
    (pa.int64(), [2**53 + 1, -5]),
    (pa.uint64(), [2**64 - 1, 0]),
    (pa.float32(), [0.1, 3e38]),
    (pa.bool_(), [True, False]),
    (pa.string(), WORDS),
    (pa.large_string(), ["", "=1"]),
    (pa.binary(), [b"\xff\x00", b""]),
    (pa.decimal128(25, 5), [Decimal("12345678901234567890.12345"), Decimal("1.10")]),
    (pa.date32(), [dt.date(1, 1, 1), dt.date(2024, 2, 29)]),
    (pa.time64("us"), [dt.time(23, 59, 59, 1)]),
    (pa.timestamp("ns", "Asia/Tokyo"), [1, 1_700_000_000_123_456_789]),
    (pa.duration("ms"), [-1, 10**9]),
    (pa.dictionary(pa.int32(), pa.string()), ["low", "high"]),
    (pa.list_(pa.int64()), [[2**60, None], []]),
    (
        pa.struct([("a", pa.int16()), ("b", pa.string())]),
        [{"a": None, "b": "x"}, {"a": 1, "b": ""}],
    ),
    (pa.map_(pa.string(), pa.float64()), [[("k", 1.5)], []]),
    (pa.null(), [None]),
]
CELLS = [
    ["007", "1.10", "=no", "Zoë"],
    [0.1 + 0.2, 1e-30, 12.0],
    [True, False],
    [dt.date(2024, 2, 29), dt.datetime(2001, 2, 3, 4, 5, 6)],
    [dt.time(7, 30)],
    [dt.timedelta(hours=55, minutes=1)],
    [3.5, "refused", True],
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tables, "_PART_ROWS", 25)


def figures(seed=0, gap=None):
    rng = np.random.default_rng(seed)
    values = 500 + 40 * rng.normal(size=(N, 1)) + rng.normal(0, 9, (N, 2))
    frame = pd.DataFrame(values.round(2), columns=["pay", "cost"])
    return frame.assign(cost=frame["cost"].mask(frame.index == gap))


def drawn(rng, values):
    return [values[k] for k in rng.integers(len(values), size=N)]


def run(file, *words, status=0):
    fixed = ["run", str(file), "--out", "out", "--no-report", "--method", "normal"]
    fixed += [] if "--columns" in words else ["--columns", "pay,cost"]
    result = CliRunner().invoke(app, [*fixed, *words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def rows_of(path, encoding="utf-8", **dialect):
    with open(path, newline="", encoding=encoding) as file:
        return list(csv.reader(file, **dialect))


@pytest.mark.parametrize("seed", range(12))
def test_text_comes_back_cell_for_cell(seed):
    rng = np.random.default_rng(seed)
    sep = ";,\t|"[seed % 4]
    encoding = ["utf-8", "utf-8-sig", "cp1252", "utf-16"][rng.integers(4)]
    ending = ["\n", "\r\n"][rng.integers(2)]
    columns = {name: [f"{x:.3f}" for x in own] for name, own in figures(seed).items()}
    if sep == ";":
        columns = {name: [x.replace(".", ",") for x in own] for name, own in columns.items()}
    columns |= {f"c {k}": drawn(rng, SPELLINGS[k]) for k in rng.permutation(len(SPELLINGS))[:5]}
    given = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    with open("in.txt", "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=sep, lineterminator=ending).writerows(given)
    run("in.txt", "--format", "same")
    assert [row[:7] for row in rows_of("out/imputed.txt", encoding, delimiter=sep)] == given
    written, original = (Path(name).read_bytes() for name in ("out/imputed.txt", "in.txt"))
    assert written[:8] == original[:8]
    assert written[-4:].endswith(original[-len(ending) :])
    assert [row[2:7] for row in rows_of("out/scores.csv")] == [row[2:] for row in given]


@pytest.mark.parametrize("seed", range(6))
def test_parquet_comes_back_with_its_types(seed):
    rng = np.random.default_rng(seed)
    table = pa.table(dict(figures(seed).items()))
    for k in rng.permutation(len(TYPED))[: len(TYPED) // (1 + seed % 2)]:
        kind, values = TYPED[k]
        cells = [None] * 25 + drawn(rng, [*values, None])[25:]  # the first part has no value
        table = table.append_column(f"c{k}", pa.array(cells, kind))
    pq.write_table(table, "in.parquet", row_group_size=int(rng.integers(10, 80)))
    run("in.parquet")
    before = pq.read_table("in.parquet")
    for name in ("scores", "imputed"):
        after = pq.read_table(f"out/{name}.parquet").select(before.column_names)
        assert after.schema.types == before.schema.types
        same = (
            x.cast(x.type.value_type) if pa.types.is_dictionary(x.type) else x
            for x in (*after, *before)
        )
        columns = list(same)
        assert columns[: len(before.schema)] == columns[len(before.schema) :]
        assert len(pd.read_parquet(f"out/{name}.parquet")) == N


def sheet(path):
    rows = CalamineWorkbook.from_path(str(path)).get_sheet_by_index(0).to_python()
    return [[(type(cell), cell) for cell in row] for row in rows]


@pytest.mark.parametrize("seed", range(3))
def test_a_workbook_comes_back_with_the_types_of_its_cells(seed):
    rng = np.random.default_rng(seed)
    columns = dict(figures(seed).items())
    columns |= {f"c{k}": drawn(rng, [*values, None]) for k, values in enumerate(CELLS)}
    book = openpyxl.Workbook()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    for cell in book.active["C"]:
        cell.data_type = "s"
    book.save("in.xlsx")
    run("in.xlsx", "--format", "same")
    assert [row[: len(columns)] for row in sheet("out/imputed.xlsx")] == sheet("in.xlsx")


def assert_same_but_for_changes(original, written, form):
    read = getattr(pyreadstat, f"read_{form}")
    (before, old), (after, new) = (read(str(x), user_missing=True) for x in (original, written))
    changes = pd.read_parquet("out/changes.parquet")
    for name, column in before.items():
        kept = ~before.index.isin(changes["row"][changes["variable"] == name] - 1)
        pd.testing.assert_series_equal(after[name][kept], column[kept], check_dtype=False)
        assert new.column_names_to_labels[name] == old.column_names_to_labels[name]
        if old.readstat_variable_types[name] != "string":
            assert new.original_variable_types[name] == old.original_variable_types[name]
    assert new.variable_value_labels == old.variable_value_labels
    assert new.missing_ranges == old.missing_ranges
    assert new.file_label == old.file_label


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["sav", "dta"])
def test_spss_and_stata_come_back_with_labels_and_codes(form, seed):
    rng = np.random.default_rng(seed)
    refused = 9.0 if form == "sav" else "r"
    frame = figures(seed, gap=4).assign(
        town=drawn(rng, ["Zoë", "", "007"]),
        day=drawn(rng, [dt.date(1950, 1, 2), dt.date(2024, 2, 29)]),
        sent=pd.to_datetime(drawn(rng, ["2020-01-02 03:04:05", None])),
        owner=drawn(rng, [1.0, 2.0, refused, np.nan]),
    )
    about = {"variable_value_labels": {"owner": {1: "own", refused: "refused"}}}
    about["missing_ranges" if form == "sav" else "missing_user_values"] = {"owner": [refused]}
    titles = {"pay": "Pay, in €", "day": "Born"}
    write = getattr(pyreadstat, f"write_{form}")
    write(frame, f"in.{form}", file_label="Homes", column_labels=titles, **about)
    run(f"in.{form}", "--format", "same")
    assert_same_but_for_changes(f"in.{form}", f"out/imputed.{form}", form)
    dask_outliers.write(dask_outliers.read(f"in.{form}"), f"again.{form}", like=f"in.{form}")
    assert_same_but_for_changes(f"in.{form}", f"again.{form}", form)


@pytest.mark.parametrize(
    ("file", "columns", "told"),
    [
        ("electric.sav", "DBP58,CHOL58,HT58", None),
        ("sample_missing.sav", "mynum", None),
        ("gss2018_subset.dta", "prestige", None),
        ("deaths.xlsx", "Age", None),
        ("census_nst-est2019-01.xlsx", "2010,2011", None),
        ("btw17_strukturdaten.csv", None, None),
        ("BMX_D.xpt", "BMXWT,BMXHT", "sav"),
        ("DEMO_D.xpt", "RIDAGEYR,INDFMPIR", "dta"),
        ("ahs2013_rmov.sas7bdat", "XPER", "sav"),
    ],
)
def test_real_files_come_back(shared, file, columns, told, monkeypatch):
    monkeypatch.setattr(tables, "_PART_ROWS", 5000)
    path = shared.root / "data" / "raw" / file
    numbers = dask_outliers.read(path).select_dtypes("float").columns
    words = ["--columns", columns or numbers[-1], "--format"]
    if told:
        assert f"--format {told}" in run(path, *words, "same", status=2)
        run(path, *words, told)
        before, old = getattr(pyreadstat, "read_" + path.suffix[1:].replace("xpt", "xport"))(
            str(path)
        )
        after, new = getattr(pyreadstat, f"read_{told}")(f"out/imputed.{told}")
        others = [name for name in before if name not in columns.split(",")]
        pd.testing.assert_frame_equal(after[others], before[others])
        assert new.column_labels[: before.shape[1]] == old.column_labels
        return
    run(path, *words, "same")
    written = Path("out/imputed" + path.suffix)
    if path.suffix in (".sav", ".dta"):
        assert_same_but_for_changes(path, written, path.suffix[1:])
    elif path.suffix == ".xlsx":
        assert [
            row for row in sheet(written)[1:] if not any(row[: len(x)] == x for x in sheet(path))
        ] == []
    else:
        after, before = (rows_of(x, "cp1252", delimiter=";") for x in (written, path))
        assert [row[:40] for row in after] == [row[:40] for row in before[8:]]


def test_a_changed_cell_is_coloured_and_its_old_word_is_on_record():
    frame = figures().astype(object)
    frame.loc[4, "cost"] = "n/a"
    frame.loc[9, "pay"] *= 100
    frame.to_csv("in.csv", index=False)
    run("in.csv", "--outliers", "edit", "--method", "bacon-eem")
    assert [row[2] for row in rows_of("out/changes.csv")[1:]] == ["n/a", str(frame.loc[9, "pay"])]
    run("in.csv", "--outliers", "edit", "--method", "bacon-eem", "--format", "xlsx", "--overwrite")
    cells = [cell for row in openpyxl.load_workbook("out/imputed.xlsx").active for cell in row]
    assert [cell.coordinate for cell in cells if cell.fill.fill_type] == ["B6", "A11"]
    assert not Path("out/imputed.csv").exists()


def test_overwrite_leaves_a_workbook_that_no_run_wrote():
    figures().to_csv("in.csv", index=False)
    run("in.csv")
    Path("out/imputed.xlsx").write_text("mine")
    run("in.csv", "--overwrite")
    assert Path("out/imputed.xlsx").read_text() == "mine"


@pytest.mark.parametrize(
    ("extra", "form", "message"),
    [
        ({"tags": [[1]] * N}, "csv", "nested or binary values of 'tags'"),
        ({"a b": 1}, "sav", "the name 'a b'"),
        ({"x" * 33: 1}, "dta", "up to 32"),
        ({}, "xlsx", "60 rows"),
        ({}, "xls", "is not one of"),
    ],
)
def test_a_format_that_cannot_hold_the_table_says_so_before_the_fit(
    extra, form, message, monkeypatch
):
    monkeypatch.setattr(formats, "_SHEET", (N - 1, 100))
    monkeypatch.delattr(dask_outliers.Outliers, "fit")
    figures().assign(**extra).to_parquet("in.parquet")
    assert message in run("in.parquet", "--format", form, status=2)
    assert os.listdir() == ["in.parquet"]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "xlsx", "sav", "dta"])
@pytest.mark.parametrize("lazy", [False, True])
def test_write_gives_one_file_that_reads_back(suffix, lazy):
    frame = figures(gap=3).assign(
        key=pd.array([2**53 + 1, *range(N - 1)], "Int64"),
        kind=pd.Categorical(["a", "b"] * (N // 2)),
        note=pd.Series([None] * 50 + ["=x"] * 10, dtype=object),
    )
    frame["pay"] /= 3
    frame = frame.rename_axis("unit")
    dask_outliers.write(dd.from_pandas(frame, npartitions=3) if lazy else frame, f"out.{suffix}")
    assert os.listdir() == [f"out.{suffix}"]
    back = dask_outliers.read(f"out.{suffix}").compute()
    assert back["unit"].tolist() == list(range(N))
    np.testing.assert_array_equal(back[["pay", "cost"]], frame[["pay", "cost"]])
    assert int(back["key"].iloc[0]) == 2**53 + 1
    assert back["kind"].tolist() == frame["kind"].tolist()
    assert back["note"].iloc[-1] == ("'=x" if suffix.endswith("sv") else "=x")


def test_write_restores_no_code_to_rows_that_have_lost_their_numbers():
    Path("in.csv").write_text("a,b\n1.0,n/a\n2.0,?\n3.0,5\n")
    frame = dask_outliers.read("in.csv").compute()
    dask_outliers.write(frame[::-1], "kept.csv", like="in.csv")
    dask_outliers.write(frame[:2][::-1].reset_index(drop=True), "lost.csv", like="in.csv")
    assert Path("kept.csv").read_text() == "a,b\n3.0,5\n2.0,?\n1.0,n/a\n"
    assert Path("lost.csv").read_text() == "a,b\n2,\n1,\n"
    with pytest.raises(DataError, match="names no format"):
        dask_outliers.write(frame, "out.json")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav", "dta"])
def test_times_that_are_all_missing_are_written(suffix):
    nothing = pd.to_datetime([None, None])
    frame = pd.DataFrame({"a": [1, 2], "t": nothing, "z": nothing.tz_localize("UTC")})
    dask_outliers.write(frame.assign(d=nothing - nothing), f"out.{suffix}")
    back = dask_outliers.read(f"out.{suffix}").compute()
    assert back["a"].tolist() == [1, 2]
    assert back[["t", "z", "d"]].replace("", None).isna().all(axis=None)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("name;x\nPříbram;3\nČáslav;4\n", {"encoding": "cp1250"}),
        ("a;b\n1.250;2.500\n3.125;1.000\n", {"decimal": "."}),
        ("a;b\n1;1.250,5\n2;refused\n3;-99\n4;10,50\n", {"missing": ["refused", -99]}),
        ("a:b\n1:2\n3:4\n", {"sep": ":"}),
    ],
)
def test_write_reads_the_original_as_it_was_read(content, options):
    Path("in.csv").write_bytes(content.encode(options.get("encoding", "utf-8")))
    frame = dask_outliers.read("in.csv", **options)
    dask_outliers.write(frame, "out.csv", like="in.csv", **options)
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes()
    with pytest.raises(TypeError, match="like="):
        dask_outliers.write(frame, "out.csv", **options)


@pytest.mark.parametrize(("yes", "no"), [("TRUE", "FALSE"), ("True", "False")])
def test_a_new_truth_value_is_spelt_like_the_others(yes, no):
    Path("in.csv").write_text(f"a,b,c\n1,{yes},5\n2,,6\n3,{no},7\n")
    frame = dask_outliers.read("in.csv").compute()
    dask_outliers.write(frame.fillna({"b": False}), "out.csv", like="in.csv")
    assert [row[1] for row in rows_of("out.csv")[1:]] == [yes, no, no]


def test_stata_names_the_column_that_is_infinite():
    with pytest.raises(DataError, match="infinite values of 'b'"):
        dask_outliers.write(pd.DataFrame({"a": [1.0], "b": [np.inf]}), "out.dta")
