"""Text files as people save them, and files that cannot be read."""

import bz2
import csv
import gzip
import io
import logging
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest

from dask_outliers.errors import DataError, DataWarning
from dask_outliers.io import text
from dask_outliers.io.reader import open_table, read

CLEAN = "id,region,staff,sales\n007,NA,12,1234.5\n010,Zürich,,0.25\n011,Süd,3400,-7.75\n"
TRUTH = pd.DataFrame(
    {
        "id": pd.array(["007", "010", "011"], "string[pyarrow]"),
        "region": pd.array(["NA", "Zürich", "Süd"], "string[pyarrow]"),
        "staff": pd.array([12, None, 3400], "Int64"),
        "sales": [1234.5, 0.25, -7.75],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{name: ("\ufeff" + CLEAN).encode(name) for name in ["utf-8", "utf-16-be", "utf-32-le"]},
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    **{f"sep {sep!r}": CLEAN.replace(",", sep) for sep in ";\t| "},
    **{f"end {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", "\n,,,\n"]},
    **{f"missing {w}": CLEAN.replace(",,", f",{w},") for w in ["NA", "n/a", ".", "NULL", "#N/A"]},
    "declared separator": "sep=;\n" + GERMAN,
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234").replace("3400", "3.400"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("3400", '"3,400"'),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234").replace("3400", "3 400"),
    "accounting": CLEAN.replace("-7.75", "($7.75)"),
    "titles": "Firms, by region, 2020\nDraft\n\n" + CLEAN,
    "footnotes": CLEAN + "\nSource: a survey, 2020\n* provisional\n",
    "underlined": CLEAN.replace("sales\n", "sales\n----,-,-,=====\n"),
    "units": CLEAN.replace("sales\n", "sales\n,-,(persons),$\n"),
    "sums": CLEAN + "Total,,3412,1227\n",
    "padding": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    **{m.__name__: m.compress(CLEAN.encode()) for m in [gzip, bz2, lzma]},
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="firms.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def short_runs(monkeypatch):
    """Cut a file of a few hundred kilobytes as a large one is cut."""
    monkeypatch.setattr(text, "LINE_LIMIT", 5_001)
    monkeypatch.setattr(text, "RUN", 20_000)


def load(path, **options):
    frame = read(path, **options)
    table = frame.compute(scheduler="sync")
    assert table.dtypes.to_dict() == frame.dtypes.to_dict()
    return table


@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_table(save, way):
    pd.testing.assert_frame_equal(load(save(SAVED[way])), TRUTH)


def test_a_code_page_is_a_doubt_until_it_is_named(save):
    path = save(CLEAN.encode("cp1252"))
    with pytest.warns(DataWarning, match="--encoding"):
        pd.testing.assert_frame_equal(load(path), TRUTH)
    assert load(save("a,b\nŁódź,1\n".encode("cp1250")), encoding="cp1250").a[0] == "Łódź"


def test_an_ambiguous_comma_names_the_option(save):
    path = save('a,b\nx,"1,234"\ny,17\n')
    with pytest.warns(DataWarning, match=r"'1,234' in row 2.*decimal=',' \(--decimal ,\)"):
        assert load(path).b.tolist() == [1234, 17]
    assert load(path, decimal=",").b.tolist() == [1.234, 17]
    assert load(path, thousands=",").b.tolist() == [1234, 17]


def test_what_was_detected_is_logged(save, caplog):
    with caplog.at_level(logging.INFO, "dask_outliers"):
        read(save("Title\n" + GERMAN))
    for found in ["semicolons", "decimal commas", "row 2", "'007'"]:
        assert found in caplog.text


@pytest.mark.parametrize("row", [2, 20_000, 30_001])
def test_a_stray_word_is_an_error_with_its_place(save, short_runs, row):
    lines = ["a,b", *(f"{i},{i}.5" for i in range(30_000))]
    lines[row - 1] = "5,refused"
    path = save("\n".join(lines))
    with pytest.raises(DataError, match=f"'refused' in row {row:,} of firms.csv.*--missing"):
        read(path)
    assert load(path, missing="Refused").b.isna().sum() == 1
    assert load(path, text="B").b[row - 2] == "refused"


@pytest.mark.parametrize("pack", [str.encode, lambda s: gzip.compress(s.encode("utf-16"), 1)])
def test_cuts_respect_quotes_and_late_values_decide_types(save, short_runs, pack):
    rows = "".join(f'{i:04},"a\r\n""{i}"",\n",5" pipe,{i}\r\n' for i in range(8_000))
    path = save(pack(f"id,note,part,x\r\n{rows}007,b,c,0.5\r\nSource: us\r\n"))
    assert read(path, blocksize=50_000).npartitions > 4
    table = load(path, blocksize=50_000)
    assert table.note[:-1].tolist() == [f'a\r\n"{i}",' for i in range(8_000)]
    assert table.x.tolist() == [*range(8_000), 0.5]
    assert table.id[8_000] == "007"
    assert table.index.tolist() == list(range(8_001))


def test_a_folder_and_a_glob_match_columns_by_name(save, tmp_path):
    save("a,b\n1,2\n", "part2.csv")
    save(" B ;A\n4,5;3\n", "part10.csv")
    save("Some words", "README.md")
    for path in [tmp_path, tmp_path / "*.csv"]:
        assert load(path).to_dict("list") == {"a": [1, 3], "b": [2, 4.5]}
    assert read(tmp_path)["b"].sum().compute() == 6.5
    save("a,c\n1,2\n", "part11.csv")
    with pytest.raises(DataError, match=r"part11.*'b', 'c'"):
        read(tmp_path)


def test_long_ids_codes_and_empty_last_records_survive(save):
    table = load(save("id,x,y\n9007199254740993,-99.0,1\n2,1.5,-99\n3,,\n"), missing=[-99])
    assert table.id.tolist() == [2**53 + 1, 2, 3]
    assert table.isna().sum().tolist() == [0, 2, 2]
    assert load(save("id,x,y\nA,1,2\nB,3,4\nNew York,,\n")).id[2] == "New York"


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        pytest.param("a\n" + "5\n" * 99 + "05\n", "'05' in row 101", id="one leading zero"),
        ("a,a\n1,2\n", "repeats the name 'a'"),
        ("a,b\nx,1\nTotal,1\n", "labelled 'Total'"),
        ("a,b,c\n1,2\n1,2,3\n", "first row 2"),
        ("a,b\n1,no\n2,no\n3,4\n", "read as text"),
    ],
)
def test_doubts(save, content, doubt):
    with pytest.warns(DataWarning, match=doubt):
        read(save(content))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no table"),
        ("a,b\nü,1\n".encode() + b"\xe9,2\n", {}, "mixes UTF-8"),
        ("a,b\n", {}, "no rows"),
        ("1.5,2\n3,4\n", {}, "--header"),
        ("a,b\n1,2\n1,2,3\n3,4\n", {}, "Row 3 .* 3 cells"),
        ("a,b,c\n1,2,3\n4,5", {}, "middle of row 3"),
        ('a,b\n1,2\n3,"x\n', {}, "Line 3 .* quote"),
        ("a;b\n1;2.5\n2;2.5\n3;2,5\n", {}, "'2,5' in row 4"),
        pytest.param("a,b\n1," + "x" * 2**20 + "\n", {}, "limit of 1,048,576", id="long line"),
        (CLEAN, {"encoding": "ascii"}, "--encoding"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"header": 0}, "counted from 1"),
        (CLEAN, {"header": 9}, "--header 9"),
        (CLEAN, {"sep": "::"}, "--sep"),
        (CLEAN, {"text": "regoin"}, "Did you mean 'region'"),
    ],
)
def test_errors_name_the_cause(save, content, options, message):
    with pytest.raises(DataError, match=message):
        read(save(content), **options)


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_in_random_dialects(save, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size, sep, end = rng.integers(3, 40), pick(*",;\t|"), pick("\n", "\r\n", "\r")
    decimal, absent = pick(".", ","), pick("", "NA", ".", "n/a", "NULL")
    marks = {46: decimal, 44: pick("", " ", "'", "." if decimal == "," else ",")}
    words = ["NA", "é, ü; x", 'say "hi"', "two\nlines", "a|b\tc", "=1+1"]
    truth = {"id": [f"{i:04}" for i in range(size)], "word": [pick(*words) for _ in range(size)]}
    cells = dict(truth)
    for j in range(rng.integers(1, 6)):
        values = (rng.normal(size=size) * 10.0 ** rng.integers(7)).round(2)
        values[1:][rng.random(size - 1) < 0.2] = np.nan
        truth[f"x {j}"] = values
        cells[f"x {j}"] = [absent if v != v else f"{v:,.2f}".translate(marks) for v in values]
    order = rng.permutation(list(truth)).tolist()
    rows = [[pick(n, f" {n} ") for n in order], *zip(*(cells[n] for n in order), strict=True)]
    rows.insert(rng.integers(1, size), pick([], [""] * len(order)))
    rows = pick([], [["Table 1"], []]) + rows + pick([], [[], ["Source: a survey"]])
    out = io.StringIO()
    csv.writer(out, delimiter=sep, quoting=pick(csv.QUOTE_ALL, csv.QUOTE_MINIMAL)).writerows(rows)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    path = save(pick(bytes, gzip.compress)(out.getvalue().replace("\r\n", end).encode(encoding)))
    table = load(path, blocksize=pick(None, 500), encoding={"cp1252": encoding}.get(encoding))
    expected = pd.DataFrame(truth)[order].astype(dict.fromkeys(["id", "word"], "string[pyarrow]"))
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "dta", "xpt", "sas7bdat"])
def test_random_bytes_are_refused(save, suffix):
    rng = np.random.default_rng(0)
    for start in [b"", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15", b"$FL2"]:
        for size in [0, 9, 100, 5_000]:
            with pytest.raises(DataError):
                read(save(start + rng.bytes(size), f"noise.{suffix}"))


@pytest.mark.parametrize("way", ["gzip", "bz2", "lzma"])
def test_a_truncated_archive_is_refused(save, way):
    for size in range(len(SAVED[way])):
        with pytest.raises(DataError):
            read(save(SAVED[way][:size]))


def test_truncated_text_is_refused_or_is_the_start_of_the_table(save):
    for size in range(len(CLEAN.encode())):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            try:
                table = open_table(save(CLEAN.encode()[:size])).frame.compute()
            except DataError:
                continue
        assert table.region.tolist() == TRUTH.region[: len(table)].tolist()
