"""Columns of text cells: what they hold, and their conversion to a decided type."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from dask_outliers.io import buffers, stored
from dask_outliers.io.options import Findings, Options
from dask_outliers.io.stored import Heading

pc: Any = pyarrow.compute  # its functions are generated at import

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n",
    ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "\u2026", "?", ":", "(null)", "(blank)",
    "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?",
})  # fmt: skip
_CODES = (
    "AUD|BGN|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|ISK|JPY|KRW|MXN|NOK|NZD|PLN|RON|RUB|SEK"
    r"|SGD|TRY|USD|ZAR|[Kk]r\.?|Fr\.|zł|Kč|Ft|R\$"
)
_SIGNS = "[$€£¥₹₩₽₺]"
UNIT = rf"^([-+(]?)(?:{_SIGNS} ?|(?:{_CODES}) )| ?(?:{_SIGNS}|%| (?:{_CODES}))(\)?)$"
#: The prefix of the sorts that count each currency.
CURRENCY = "currency "
#: Eurostat's letters for provisional, estimated, confidential and the like, after a value or ":".
_FLAGGED = r"^(-?\d+(?:\.\d+)?|:) [bcdefnprsuz]{1,3}$"
_PADDED = r"^0\d+\.\d"  # no amount is written so, but a code such as 01.1 is
_DIGITS = b"0123456789"
_UNPADDED = bytes(range(ord("!"), ord("~") + 1))
_LONG = 19  # digits, which no integer is sure to hold
TEXT = pd.StringDtype("pyarrow")
DTYPES = {pa.string(): TEXT, pa.bool_(): pd.BooleanDtype(), pa.int64(): pd.Int64Dtype()}


@dataclass(frozen=True)
class Cell:
    """One cell, for a message."""

    value: str
    row: int
    file: str

    def __str__(self) -> str:
        return f"{self.value[:60]!r} in row {self.row:,} of {self.file}"


@dataclass
class Tally:
    """How many cells of each sort a column has, and the first of each.

    A number is a "." or a "," if it reads with that decimal mark alone, and "either" if it reads
    with both, to different values. "fraction." and "fraction," are not whole with that mark.
    """

    counts: Counter[str] = field(default_factory=Counter)
    first: dict[str, Cell] = field(default_factory=dict)

    def add(self, cells: pa.Array, rows: np.ndarray, file: str, options: Options) -> None:
        """Count `cells`, which are trimmed and lie in `rows` of `file`."""
        values = _blank(cells, MISSING, options)
        sorts = _sorts(values, options)
        self.counts["missing"] += values.null_count
        if "flag" in sorts and len(sorts["flag"]):
            self.counts["missing"] += _plain(values).null_count - values.null_count
        if values.null_count and "NA" not in map(str.upper, options.missing):
            sorts["NA"] = pc.equal(cells, "NA")
        for sort, mask in sorts.items():
            if count := pc.sum(mask).as_py():
                self.counts[sort] += count
                if sort not in self.first:
                    at = pc.index(mask, True).as_py()
                    self.first[sort] = Cell(cells[at].as_py(), int(rows[at]), file)

    def extend(self, later: Tally) -> None:
        self.counts.update(later.counts)
        self.first |= {sort: cell for sort, cell in later.first.items() if sort not in self.first}


@dataclass(frozen=True)
class Column:
    """A column's name, its dtype, and the decimal mark of its numbers."""

    name: str
    dtype: str
    decimal: str = "."
    #: Whether some of its numbers show that mark, and whether all are written as Python would.
    fractions: bool = False
    plain: bool = True
    #: One of its truth values, as it is spelt.
    truth: str = "true"

    def heading(self, spelt: str) -> Heading:
        case = str.upper if self.truth.isupper() else str.title if self.truth.istitle() else str
        decimal = self.decimal if self.fractions else None
        return Heading(spelt, stored.TEXT, self.plain, decimal, (case("true"), case("false")))

    def typed(self, cells: pa.Array, options: Options) -> pa.Array:
        """Of trimmed cells."""
        if self.dtype == "string":
            return _blank(cells, frozenset({""}), options)
        values = _blank(cells, MISSING, options)
        if self.dtype == "boolean":
            return pc.equal(pc.ascii_lower(values), "true")
        target = pa.float64() if self.dtype == "float64" else pa.int64()
        parsed = _cast(values, target) if self.decimal == "." else None
        if parsed is None:
            grouping = "[, ']" if self.decimal == "." else "[. ']"
            digits = pc.replace_substring_regex(_plain(values), rf"^\+|{grouping}", "")
            parsed = pc.replace_substring(digits, ",", ".").cast(target)
        return parsed

    def series(self, typed: pa.Array | pa.ChunkedArray, options: Options) -> pd.Series:
        if self.dtype in ("string", "boolean"):
            return typed.to_pandas(types_mapper=DTYPES.get)
        nullable = DTYPES.get if self.dtype == "Int64" else None
        series = typed.to_pandas(types_mapper=nullable).astype(self.dtype)
        return series.mask(series.isin(options.codes)) if options.codes else series

    def convert(self, cells: pa.Array, options: Options) -> pd.Series:
        return self.series(self.typed(cells, options), options)


def _is_bare(cells: Any) -> bool:
    return isinstance(cells, pa.StringArray) and not cells.null_count


def _blank(cells: pa.Array, words: frozenset[str], options: Options) -> pa.Array:
    plain = _is_bare(cells) and not options.missing
    if plain and (len(words) == 1 or buffers.holds_only(cells, _DIGITS)):
        return buffers.without_empty(cells)
    if cells.offset:  # pyarrow 15 blanks a slice of text wrongly
        cells = pa.concat_arrays([cells])
    absent = pc.is_in(pc.ascii_lower(cells), pa.array(sorted(words)))
    if options.missing:
        given = pa.array([word.lower() for word in options.missing])
        absent = pc.or_(absent, pc.is_in(pc.utf8_lower(cells), given))
    return pc.if_else(absent, pa.scalar(None, pa.string()), cells)


def _cast(values: pa.Array, target: pa.DataType) -> pa.Array | None:
    try:
        values[:64].cast(target)  # a failing cast is slow, so fail on a few cells
        return values.cast(target)
    except pa.ArrowInvalid:
        return None


def _plain(values: pa.Array) -> pa.Array:
    """Drop currencies, percent signs and flags, and write signs and spaces in ASCII."""
    if not pc.any(pc.match_substring_regex(values, r"[^0-9.,\-]|-$")).as_py():
        return values
    for pattern, replacement in (
        ("[\u00a0\u202f\u2009]", " "),
        ("\u2019", "'"),
        ("^[\u2212\u2013]", "-"),
        (UNIT, r"\1\2"),
        (_FLAGGED, r"\1"),
        (r"^\(([\d., ']+)\)$|^([\d., ']+)-$", r"-\1\2"),
    ):
        values = pc.replace_substring_regex(values, pattern, replacement)
    return pc.if_else(pc.equal(values, ":"), pa.scalar(None, pa.string()), values)


def _currencies(values: pa.Array) -> dict[str, pa.Array]:
    found = pc.extract_regex(values, rf"(?P<name>{_SIGNS}|{_CODES})").flatten()[0]
    return {CURRENCY + name: pc.equal(found, name) for name in found.unique().to_pylist() if name}


def _pattern(decimal: str, thousands: str | None) -> str:
    marks = ("," if decimal == "." else ".") + " '" if thousands is None else thousands
    marks, point = marks.replace(decimal, ""), re.escape(decimal)
    grouped = rf"|[1-9]\d{{0,2}}([{marks}]\d{{3}})+" if marks else ""
    if "," in marks:
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"  # lakhs and crores
    return rf"(?i)^[-+]?(((\d+{grouped})({point}\d*)?|{point}\d+)(e[-+]?\d+)?|inf|infinity)$"


def _decimal_sorts(values: pa.Array) -> dict[str, Any]:
    """Of numbers that have only digits, a minus and a point."""
    valid = values.is_valid().to_numpy(zero_copy_only=False)
    length = np.diff(buffers.ends(values))
    first = buffers.letters(values, 0)
    signed = first == ord("-")
    point = length
    if not buffers.holds_only(values, _DIGITS):
        point = pc.find_substring(values, ".").fill_null(-1).to_numpy()
        point = np.where(point < 0, length, point)
    pointed = point < length
    whole = point - signed
    places = length - point - 1
    padded = (first == ord("0")) & (whole > 1)
    long = (whole >= _LONG) | (places >= _LONG)
    either = (places == 3) & (whole > 0) & (whole <= 3)
    either &= buffers.letters(values, signed) != ord("0")
    sorts = {"number": valid, "identifier": ~pointed & (padded | long)}
    if pointed.any() or (long.any() and _cast(values, pa.int64()) is None):
        sorts["padded"] = padded & (places > 0)
        sorts |= {".": pointed & ~either, "either": either}
        sorts |= {"fraction.": pointed | long, "fraction,": long}
    return {sort: pa.array(marks & valid) for sort, marks in sorts.items()}


def _sorts(values: pa.Array, options: Options) -> dict[str, pa.Array]:
    """A mask for each sort. One that no cell is of may be absent, or have no length."""
    decimals = options.thousands is None and buffers.holds_only(values, _DIGITS + b"-.")
    if buffers.holds_only(values, _DIGITS) or (
        decimals and _cast(values, pa.float64()) is not None
    ):
        return _decimal_sorts(values)
    coded = values.dictionary_encode()
    sorts = _any_sorts(coded.dictionary, options)
    return {
        sort: marks.take(coded.indices) if pc.any(marks).as_py() else marks[:0]
        for sort, marks in sorts.items()
    }


def _any_sorts(values: pa.Array, options: Options) -> dict[str, pa.Array]:
    match = pc.match_substring_regex
    sorts = {"number": values.is_valid(), "identifier": match(values, r"^(0\d+|[-+]?\d{19,})$")}
    if _cast(values, pa.float64()) is not None:
        if _cast(values, pa.int64()) is not None:
            return sorts
        if options.thousands is None:  # without the costly patterns
            either = match(values, r"^[-+]?[1-9]\d{0,2}\.\d{3}$")
            pointed, other = pc.match_substring(values, "."), match(values, r"[eEnN]|\d{19}")
            return sorts | {
                "padded": match(values, _PADDED),
                ".": pc.and_not(pointed, either),
                "either": either,
                "fraction.": pc.or_(pointed, other),
                "fraction,": other,
            }
    plain = _plain(values)
    point, comma = (match(plain, _pattern(mark, options.thousands)) for mark in ".,")
    number = pc.or_(point, comma)
    unit = pc.and_(number, match(values, UNIT))
    sorts |= _currencies(pc.if_else(unit, values, None)) if pc.any(unit).as_py() else {}
    return sorts | {
        "unit": unit,
        "ornate": pc.and_(number, match(values, r"[^0-9.eE+\-]|-$")),
        "padded": match(values, _PADDED),
        "flag": match(values, _FLAGGED),
        "limit": match(values, r"^[<>≤≥]=? ?[\d.,]+$"),
        "number": number,
        "word": pc.invert(number),
        "truth": pc.and_(match(values, "(?i)^(true|false)$"), pc.invert(number)),
        ".": pc.and_not(point, comma),
        ",": pc.and_not(comma, point),
        "either": pc.and_(pc.and_(point, comma), match(plain, "[.,]")),
        "fraction.": pc.and_(point, match(plain, r"[.eEiI]|(\d\D?){19}")),
        "fraction,": pc.and_(comma, match(plain, r"[,eEiI]|(\d\D?){19}")),
    }  # fmt: skip


def recoded(column: pd.Series, options: Options, *, text: bool) -> pd.Series:
    """Apply `missing` and `text` to a column of a file that stores its own types."""
    numeric = column.dtype.kind in "iuf"
    if options.missing and column.dtype.kind in "iu":
        column = column.convert_dtypes()
    if options.missing and (numeric or column.dtype == TEXT or column.dtype == "category"):
        column = column.mask(column.isin(options.codes if numeric else options.missing))
    if text:
        column = column.astype(TEXT)
        column = column.str.removesuffix(".0") if numeric else column
    return column


def trimmed(
    columns: list[pa.Array], header: Sequence[str], file: str = "", findings: Findings | None = None
) -> tuple[list[pa.Array], np.ndarray]:
    """The cells without padding, and the positions of the rows kept.

    A row is left out if it is empty, or repeats the `header`, as where two files were joined.
    """
    columns = [
        own
        if _is_bare(own) and buffers.holds_only(own, _UNPADDED)
        else pc.utf8_trim_whitespace(own)
        for own in columns
    ]
    used = np.zeros(len(columns[0]), bool)
    for column in columns:
        if not used.all():
            used |= pc.binary_length(column).to_numpy() > 0
    again = np.full(len(used), len(columns) > 1)
    for column, name in zip(columns, header, strict=True):
        if again.any():
            again &= pc.equal(column, name.strip()).to_numpy(zero_copy_only=False)
    if findings is not None and (again & used).any():
        findings.doubts.append(
            f"{file} repeats its column names among the rows. They are left out."
        )
    kept = np.flatnonzero(used & ~again)
    return (columns if len(kept) == len(used) else [column.take(kept) for column in columns]), kept
