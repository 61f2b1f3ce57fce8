"""Tables as offices lay them out: read rightly, or with a word on what is in doubt."""

import datetime as dt
import gzip
import json

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from dask_outliers import DataError, DataWarning, read

TOWNS = ["Aar,4,51", "Bex,9,73", "Chur,2,18", "Davos,6,44"]
BEDS = [51, 73, 18, 44]


@pytest.fixture
def table(tmp_path):
    def opened(*lines, name="towns.csv", **options):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read(tmp_path / name, **options).compute()

    return opened


@pytest.fixture
def book(tmp_path):
    def opened(rows, merged=(), cells=None, times=()):
        made = openpyxl.Workbook()
        for row in rows:
            made.active.append(row)
        for corners in merged:
            made.active.merge_cells(corners)
        for place, value in (cells or {}).items():
            made.active[place] = value
        for place in times:
            made.active[place].number_format = "h:mm"
        made.save(tmp_path / "towns.xlsx")
        return read(tmp_path / "towns.xlsx").compute()

    return opened


def test_codes_stay_text_and_figures_of_a_class_do_not(table):
    found = table("NACE2,trade,nace_share", "10.20,01.5,0.20", "10.2,47.1,0.5")
    assert found.to_dict("list") == {
        "NACE2": ["10.20", "10.2"],
        "trade": ["01.5", "47.1"],
        "nace_share": [0.2, 0.5],
    }


@pytest.mark.parametrize("name", ["#{}", "The Old Inn by the Lake {}"])
def test_units_that_did_not_answer_are_records_at_the_end_too(table, name):
    rows = [f"{name.format(k)},{k},{k * k}" for k in (3, 9, 4)]
    found = table("unit,a,b", *rows, name.format(7) + ",,", "", "Source: a census")
    assert found["unit"].iloc[-1] == name.format(7)


def test_a_long_name_that_is_taken_for_a_note_is_quoted(table):
    with pytest.warns(DataWarning, match="St Jean de la Rive"):
        table("town,inns,beds", *TOWNS, "St Jean de la Rive,,")


@pytest.mark.parametrize("label", ["Schweiz", "", "Összesen"])
@pytest.mark.parametrize("place", [0, 4])
def test_a_total_under_any_label_is_left_out(table, label, place):
    rows = [*TOWNS[:place], f"{label},21,186", *TOWNS[place:]]
    assert table("town,inns,beds", *rows)["beds"].tolist() == BEDS


def test_the_total_of_a_long_table_and_subtotals_are_pointed_to(table):
    with pytest.warns(DataWarning, match="'Land', may be a total"):
        table("town,inns,beds", *TOWNS * 200, "Land,4200,37200")
    for rows in (
        [*TOWNS[:2], "West,13,124", *TOWNS[2:], "East,8,62"],
        ["West,13,124", *TOWNS[:2], "East,8,62", *TOWNS[2:]],
    ):
        with pytest.warns(DataWarning, match="'West', seems to be a subtotal"):
            table("town,inns,beds", *rows)


@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        ("town,Beds,,Inns,", ",2019,2020,2019,2020", "Beds 2019,Beds 2020,Inns 2019,Inns 2020"),
        ("town,Beds,Beds,Inns,Inns", ",old,new,old,new", "Beds old,Beds new,Inns old,Inns new"),
        (",Beds,,Inns,", "town,old,new,old,new", "Beds old,Beds new,Inns old,Inns new"),
    ],
)
def test_two_rows_of_names_are_joined(table, upper, lower, names):
    found = table(upper, lower, "Aar,51,52,4,5", "Bex,73,70,9,8", "Chur,18,19,2,2")
    assert list(found.columns) == ["town", *names.split(",")]
    assert len(found) == 3


def test_a_merged_label_goes_to_its_rows_and_a_merged_amount_does_not(book):
    rows = [["canton", "beds", "tax"], ["VD", 1, 7], [None, 2, None], [None, 3, 8]]
    with pytest.warns(DataWarning, match="merged over several rows"):
        found = book(rows, merged=["A2:A3", "C2:C3"])
    assert found["canton"].fillna("").tolist() == ["VD", "VD", ""]
    assert found["tax"].sum() == 15


def test_what_a_workbook_does_not_hold_is_refused(book):
    rows = [["town", "beds"], ["Aar", 51], ["Bex", 73]]
    with pytest.raises(DataError, match=r"B3 of .* formula with no stored value"):
        book(rows, cells={"B3": "=B2*2"})
    with pytest.raises(DataError, match="reaches to ZZZ90000"):
        book(rows, cells={"ZZZ90000": 1})


def test_hours_beyond_a_day_are_durations_and_dates_stay(book):
    rows = [["open", "since"], [0.25, dt.date(1990, 1, 2)], [1.5, dt.date(2000, 1, 2)]]
    found = book(rows, times=["A2", "A3"])
    assert found.to_numpy().tolist() == [["06:00:00", "1990-01-02"], ["36:00:00", "2000-01-02"]]


def test_aligned_columns_are_read_by_position(table):
    lines = ["town name     inns   beds", "Aar              4   51.5", "La Tour               7.0"]
    found = table("Beds by town", *lines, "Bex             19   73.0", name="towns.txt")
    assert found["town name"].tolist() == ["Aar", "La Tour", "Bex"]
    assert found["inns"].fillna(0).tolist() == [4, 0, 19]
    ragged = table("a  b", "1  22", "333  4", "5     6", name="ragged.txt")
    assert ragged["b"].tolist() == [22, 4, 6]


def test_one_currency_is_dropped_and_several_are_not(table):
    assert table("a;b", "x;SEK 1 200", "y;SEK 7")["b"].tolist() == [1200, 7]
    assert table("a,b", "x,€5", "y,6 EUR")["b"].tolist() == [5, 6]
    with pytest.warns(DataWarning, match="'b' mixes currencies"):
        assert table("a,b", "x,5 CHF", "y,6 EUR")["b"].tolist() == ["5 CHF", "6 EUR"]
    assert table("a,b", "INV 5,1", "INV 6,2")["a"].tolist() == ["INV 5", "INV 6"]


def test_flags_and_limits_are_called_so(table):
    with pytest.warns(DataWarning, match="taken for flags"):
        found = table("geo,n", "AT,12 p", "BE,: c", "CH,7 bep", "DE,:")
    assert found["n"].fillna(0).tolist() == [12, 0, 7, 0]
    with pytest.raises(DataError, match=r"beyond a limit, first '<0\.1'"):
        table("well,zinc", "a,<0.1", "b,0.4", "c,0.7")


def test_names_that_come_again_are_no_record(table):
    with pytest.warns(DataWarning, match="repeats its column names"):
        found = table("town,inns,beds", *TOWNS[:2], "town,inns,beds", *TOWNS[2:], blocksize=20)
    assert found["beds"].tolist() == BEDS


@pytest.mark.parametrize(
    ("content", "called"),
    [
        (json.dumps([{"a": 1}], indent=1).encode(), "JSON"),
        (gzip.compress(b'{"a": 1}\n{"a": 2}', mtime=0), "JSON"),
        (b"\n<!DOCTYPE html><p>Not found", "HTML"),
        (b'<?xml version="1.0"?><rows/>', "XML"),
        (b"%PDF-1.7", "PDF"),
        (b"", "empty"),
    ],
)
def test_what_is_no_table_is_named(tmp_path, content, called):
    (tmp_path / "towns.xlsx").write_bytes(content)
    with pytest.raises(DataError, match=called):
        read(tmp_path / "towns.xlsx")


def test_a_library_of_several_members_is_refused(tmp_path):
    path = tmp_path / "both.xpt"
    pyreadstat.write_xport(pd.DataFrame({"BEDS": [1.0]}), str(path), file_format_version=5)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(DataError, match="2 data sets"):
        read(path)
