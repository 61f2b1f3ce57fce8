"""What rules mean, the files that hold them, and their faults."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import split

from dask_outliers import DataError, DataWarning, Rules

NA = np.nan
SAVED = Path(__file__).parent / "rule_files"


def fails(rules, **columns):
    return pd.DataFrame(columns).outliers.check(rules)["n_failed"].tolist()


@pytest.mark.parametrize(
    ("rule", "x", "expected"),
    [
        ("2 + 3 * x ^ 2 <= 14", [2, -2, 2.1], [0, 0, 1]),
        ("-x ^ 2 >= -4", [2, 3], [0, 1]),
        ("10 - x - 3 > 0", [6, 7], [0, 1]),
        ("12 / x / 2 == 3", [2, 3], [0, 1]),
        ("0 <= x < 5", [-1, 0, 5], [1, 0, 1]),
        ("x<-5", [-6, -5], [0, 1]),
        ("!x > 3 | x == 9", [3, 4, 9], [0, 1, 0]),
        ("not x > 3 or x == 9 and x != 8", [3, 4, 9], [0, 1, 0]),
        ("x %in% c(1:3, 9L)", [1, 2.5, 3, 9, 4, NA], [0, 1, 0, 0, 1, 0]),
        ("!(x %in% c(1, NA))", [1, 2, NA], [1, 0, 1]),
        ("x %% 2 == 0 & x %/% 10 < 2", [4, 5, 20], [0, 1, 1]),
        ("if (x > 0) x > 5 else x < -5", [6, 4, -4, -6], [0, 1, 1, 0]),
        ("ifelse(x > 0, x, -2 * x) <= 4", [4, -2, -3], [0, 0, 1]),
        ("xor(x > 0, x > 5)", [-1, 3, 6], [1, 0, 1]),
        ("in_range(max = 5, x, min = 1)", [0, 1, 5, 6], [1, 0, 0, 1]),
        ("pmin(x, 3) + pmax(x, 8) == 11", [5, 2, 9], [0, 1, 1]),
        ("round(log10(x), 1) == 2", [100, 104, 200], [0, 0, 1]),
        ("all(x >= 1e3)", [1000, 999], [0, 1]),
        ("x <= 100", [np.inf, -np.inf], [1, 0]),
        ("x == 1e13", [1e13, 1e13 + 1], [0, 1]),
        ("x <= 0.1", np.float32([0.1, 0.10001]), [0, 1]),
        ("x == TRUE", [True, False], [0, 1]),
        ("if (x) FALSE", pd.array([True, False, None]), [1, 0, 0]),
        ("x > 2", pd.Categorical([3, 2, None]), [0, 1, 0]),
        ("x == 7", ["007", "7", "seven"], [0, 0, 1]),
        ("x == '007'", ["007", "7"], [0, 1]),
        ("x != 'it\\'s'", ["it's", "its", None], [1, 0, 0]),
        ("grepl('^[[:digit:]]{2}$', x) & substr(x, 1, 1) != '0'", ["12", "02", "1a"], [0, 1, 1]),
        ("nchar(x) == 2 & toupper(x) == x", ["AB", "Ab", "ABC"], [0, 1, 1]),
        ("x >= as.Date('2024-02-01')", pd.to_datetime(["2024-02-01", "2023-12-31"]), [0, 1]),
    ],
)
def test_meanings_survive_being_written_out(rule, x, expected):
    assert fails(rule, x=x) == expected
    assert fails(list(Rules(rule)), x=x) == expected


def test_an_open_part_fails_no_rule_that_it_could_meet():
    columns = {"a": [NA, NA, NA, NA], "b": [1, -1, NA, 1]}
    assert fails("a > 0 & b > 0", **columns) == [0, 1, 0, 0]
    assert fails("a > 0 | b > 0", **columns) == [0, 0, 0, 0]
    assert fails("if (b > 0) !is.na(a)", **columns) == [1, 0, 0, 1]


def test_statements_end_where_r_and_banff_end_them():
    text = """# a comment; with a semicolon
    min staff: a >=
       1  # the rest of the line
    if (a > 5)
       b > 0
    else
       b < 0
    if (a > 9) {
       b > 1
       b < 3
    }
    /* one of Banff's comments */ a
       + b <= 20; fail: a = b
    `pass`: a != 13
    """
    assert list(Rules(text)) == [
        "`min staff`: a >= 1",
        "rule_2: if (a > 5) b > 0 else b < 0",
        "rule_3: if (a > 9) b > 1 & b < 3",
        "rule_4: a + b <= 20",
        "rule_5: !(a = b)",
        "`pass`: a != 13",
    ]


def test_groups_definitions_and_repeated_names():
    rules = Rules(["G := var_group(a, b)", "d := a - b", "n: G >= 2 * d", "n.1: a > 0"])
    assert list(rules) == ["n.1: a >= 2 * (a - b)", "n.2: b >= 2 * (a - b)", "n.1.1: a > 0"]


def test_columns_are_found_whatever_their_case_or_type():
    frame = pd.DataFrame({"hens": [1, -1], 2020: [1, 5]})
    assert frame.outliers.check("HENS >= 0; `2020` < 3")["failed"].tolist() == [
        "",
        "rule_1, rule_2",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a > 0\n\n2 a > b", r"line 3: .*'a' was not expected"),
        ("a > 0\n(a > b", "line 2: .*ends too early"),
        ("a + b", "line 1: .*neither true nor false"),
        ("a <- 5", "assigns a value"),
        ("abz(a) > 1", "no function 'abz'. Did you mean 'abs'"),
        ("in_range(a, 1)", "takes x, min, max"),
        ("a %in% b", "%in% takes"),
        ("a > 0; system('ls') == 0", "no function 'system'"),
        ("-" * 60 + "a > 0", "nested more than 50"),
        (
            "x0 := a + a\n" + "".join(f"x{i + 1} := x{i} + x{i}\n" for i in range(40)),
            "10,000 parts",
        ),
        ("a > 0\n" * 5001, "over 5,000 rules"),
    ],
    ids=range(11),
)
def test_faults_of_syntax_name_their_line(text, message):
    with pytest.raises(DataError, match=message):
        Rules(text)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("a > 0\nkidn == 'x'", r"line 2: .*no column 'kidn'. Did you mean 'kind'\?"),
        ("a == 'shop'", "computes with 'shop'"),
        ("kind + 1 > a", "computes with 'shop'"),
        ("grepl('(', kind)", "no regular expression"),
        ("x: a > 1 & a < 1", "no record can pass the rule x"),
        (
            "x: a >= b; y: b >= 0; n: b < 99; z: a < 0",
            r"other: x \(line 1.*; y \([^;]*; z \([^;]*$",
        ),
        ("x: kind %in% c('a', 'b'); y: kind != 'a'; z: if (kind == 'b') a > a", "x .*y .*z "),
    ],
)
def test_faults_that_need_the_columns(rules, message):
    with pytest.raises(DataError, match=message):
        fails(rules, a=[1.0], b=[1.0], kind=["shop"])


def test_rules_that_only_seem_to_contradict():
    rules = "kind != 'a'; kind != 'b'; nchar(kind) == 4; is.na(a) | a < 0; a > 5"
    assert fails(rules, a=[NA], kind=["shop"]) == [0]


def test_a_rule_over_all_records_is_kept_but_not_checked():
    rules = Rules("u: is_unique(a); m: a < 2 * mean(a); a > 0")
    assert Rules(list(rules)) == rules
    with pytest.warns(
        DataWarning, match=r"'u', 'm' looks beyond one record, with is_unique\(\), m"
    ):
        assert fails(rules, a=[1, 1, -1]) == [0, 0, 1]


@pytest.mark.parametrize("file", sorted(SAVED.glob("rules*")), ids=lambda file: file.name)
def test_the_saved_rule_files_keep_their_meaning(file):
    """These files are never written anew."""
    frame = pd.DataFrame({"a": [1, 1, 9], "b": [2, 2, 2], "total": [3, 4, 11]})
    assert frame.outliers.check(file)["failed"].tolist() == ["", "parts", "small"]


@pytest.mark.parametrize("suffix", [".txt", ".yaml", ".csv"])
def test_writing_and_reading(tmp_path, suffix):
    rules = Rules(['`a, "b"`: !(`x: y` %in% c(\'é#\', "q\\""))', "rule: x > 1; `include`: x < 2"])
    rules.write(path := tmp_path / f"rules{suffix}")
    assert Rules.read(path) == rules


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    (tmp_path / "r.txt").write_bytes("größe > 0\r\nb > 0\r\n".encode(encoding))
    assert list(Rules.read(tmp_path / "r.txt")) == ["rule_1: größe > 0", "rule_2: b > 0"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rules:\n- expr: a > 0\n- name: x\n  expr: a >> 0\n", "line 4 of r"),
        ("name,rule\nx,a > 0\ny,a %in% c(1, 2)\n", "line 3 of r has more fields"),
        ("name,rule\nx,\n", "line 2 of r has no rule"),
        ("rules:\n- expr: 'a\n", "r cannot be read"),
        ("<html><p>a</p></html>", "no table of Banff's edits"),
        ("PK\0\0", "not text"),
    ],
)
def test_faults_of_files(tmp_path, text, message):
    (tmp_path / "r").write_text(text)
    with pytest.raises(DataError, match=message):
        Rules.read(tmp_path / "r")


def test_a_path_that_is_wrong_is_not_taken_for_a_rule():
    with pytest.raises(FileNotFoundError, match="no rule file"):
        fails("my rules.txt", a=[1])


def test_check_on_dask_and_xarray_and_with_a_prefix():
    frame = pd.DataFrame({"a": [1, -1, 2, -2], "failed": 0})
    with pytest.raises(DataError, match="prefix="):
        frame.outliers.check("a > 0")
    whole = frame.outliers.check("a > 0", prefix="r_")
    parts = split(frame, [0, 1]).outliers.check("a > 0", prefix="r_")
    pd.testing.assert_frame_equal(parts.compute(), whole)
    assert parts.dtypes.equals(whole.dtypes)
    found = xr.Dataset.from_dataframe(frame[["a"]]).outliers.check("a > 0")
    assert found["failed"].values.tolist() == ["", "rule_1", "", "rule_1"]


@pytest.mark.parametrize("rule", ["a * b >= 1", "a^2 > 1", "a * b == 4; a > 0", "a * a > b; b > 0"])
def test_products_are_not_taken_for_contradictions(rule):
    checked = pd.DataFrame({"a": [2.0, 0.0], "b": [2.0, 2.0]}).outliers.check(rule)
    assert (checked["n_failed"] > 0).tolist() == [False, True]


def test_dates_that_do_not_sort_as_text_are_refused():
    dates = pd.DataFrame({"d": pd.to_datetime(["2019-01-01", "2021-01-01"]), "t": "31.12.2019"})
    assert dates.outliers.check('d >= "2020-06-01"')["n_failed"].tolist() == [1, 0]
    for rule in ('d >= "01/06/2020"', 't >= "2020-06-01"'):
        with pytest.raises(DataError, match="year first"):
            dates.outliers.check(rule)


def test_the_signs_of_a_word_processor():
    frame = pd.DataFrame({"a": [3, 1], "b": 2})
    assert frame.outliers.check("a \N{EN DASH} b ≥ 0")["n_failed"].tolist() == [0, 1]
    assert list(Rules('a ≠ "≤"')) == ['rule_1: a != "≤"']


@pytest.mark.parametrize("top", ["sep=;\n", "Edits of 2024;\n;\n"])
def test_a_table_of_rules_under_a_title(tmp_path, top):
    (tmp_path / "r.csv").write_text(top + "name;rule\nadult;age >= 18\n")
    assert list(Rules.read(tmp_path / "r.csv")) == ["adult: age >= 18"]


def test_a_file_without_rules_does_not_pass_every_record(tmp_path):
    (tmp_path / "r.txt").write_text("")
    with pytest.raises(DataError, match="holds no rule"):
        pd.DataFrame({"a": [1]}).outliers.check(tmp_path / "r.txt")
