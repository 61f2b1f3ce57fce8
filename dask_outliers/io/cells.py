"""Columns of text cells: what they hold, and their conversion to a decided type."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from dask_outliers.io.options import Options

pc: Any = pyarrow.compute  # its functions are generated at import

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "missing", "<na>", "\\n",
    ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "\u2026", "?", ":", "(null)", "(blank)",
    "#n/a", "#na", "#null!", "#div/0!", "#value!", "#num!", "#ref!", "#name?",
})  # fmt: skip
UNIT = r"^([-+(]?)[$€£¥] ?| ?[$€£¥%](\)?)$"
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
        self.counts["missing"] += values.null_count
        sorts = _sorts(values, options)
        if values.null_count and "NA" not in map(str.upper, options.missing):
            sorts["NA"] = pc.equal(cells, "NA")
        for sort, mask in sorts.items():
            if count := pc.sum(mask).as_py():
                self.counts[sort] += count
                if sort not in self.first:
                    at = pc.index(mask, True).as_py()
                    self.first[sort] = Cell(cells[at].as_py(), int(rows[at]), file)


@dataclass(frozen=True)
class Column:
    """A column's name, its dtype, and the decimal mark of its numbers."""

    name: str
    dtype: str
    decimal: str = "."

    def convert(self, cells: pa.Array, options: Options) -> pd.Series:
        if self.dtype == "string":
            return _blank(cells, frozenset({""}), options).to_pandas(types_mapper=DTYPES.get)
        values = _blank(cells, MISSING, options)
        if self.dtype == "boolean":
            return pc.equal(pc.ascii_lower(values), "true").to_pandas(types_mapper=DTYPES.get)
        target = pa.float64() if self.dtype == "float64" else pa.int64()
        parsed = _cast(values, target) if self.decimal == "." else None
        if parsed is None:
            grouping = "[, ']" if self.decimal == "." else "[. ']"
            digits = pc.replace_substring_regex(_plain(values), rf"^\+|{grouping}", "")
            parsed = pc.replace_substring(digits, ",", ".").cast(target)
        series = parsed.to_pandas(types_mapper=DTYPES.get).astype(self.dtype)
        return series.mask(series.isin(options.codes)) if options.codes else series


def _blank(cells: pa.Array, words: frozenset[str], options: Options) -> pa.Array:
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
    """Drop currency and percent signs, and write signs and spaces in ASCII."""
    if not pc.any(pc.match_substring_regex(values, r"[^0-9.,\-]|-$")).as_py():
        return values
    for pattern, replacement in (
        ("[\u00a0\u202f\u2009]", " "),
        ("\u2019", "'"),
        ("^[\u2212\u2013]", "-"),
        (UNIT, r"\1\2"),
        (r"^\(([\d., ']+)\)$|^([\d., ']+)-$", r"-\1\2"),
    ):
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def _pattern(decimal: str, thousands: str | None) -> str:
    marks = ("," if decimal == "." else ".") + " '" if thousands is None else thousands
    marks, point = marks.replace(decimal, ""), re.escape(decimal)
    grouped = rf"|[1-9]\d{{0,2}}([{marks}]\d{{3}})+" if marks else ""
    if "," in marks:
        grouped += r"|[1-9]\d?(,\d\d)+,\d{3}"  # lakhs and crores
    return rf"(?i)^[-+]?(((\d+{grouped})({point}\d*)?|{point}\d+)(e[-+]?\d+)?|inf|infinity)$"


def _sorts(values: pa.Array, options: Options) -> dict[str, pa.Array]:
    match = pc.match_substring_regex
    sorts = {"number": values.is_valid(), "identifier": match(values, r"^(0\d+|[-+]?\d{19,})$")}
    if _cast(values, pa.float64()) is not None:
        if _cast(values, pa.int64()) is not None:
            return sorts
        if options.thousands is None:  # the common case, without the costly patterns
            either = match(values, r"^[-+]?[1-9]\d{0,2}\.\d{3}$")
            pointed, other = pc.match_substring(values, "."), match(values, r"[eEnN]|\d{19}")
            return sorts | {
                ".": pc.and_not(pointed, either),
                "either": either,
                "fraction.": pc.or_(pointed, other),
                "fraction,": other,
            }
    plain = _plain(values)
    point, comma = (match(plain, _pattern(mark, options.thousands)) for mark in ".,")
    number = pc.or_(point, comma)
    return sorts | {
        "unit": match(values, UNIT),
        "number": number,
        "word": pc.invert(number),
        "truth": pc.and_(match(values, "(?i)^(true|false)$"), pc.invert(number)),
        ".": pc.and_not(point, comma),
        ",": pc.and_not(comma, point),
        "either": pc.and_(pc.and_(point, comma), match(plain, "[.,]")),
        "fraction.": pc.and_(point, match(plain, r"[.eEiI]|(\d\D?){19}")),
        "fraction,": pc.and_(comma, match(plain, r"[,eEiI]|(\d\D?){19}")),
    }  # fmt: skip


def trimmed(columns: list[pa.Array]) -> tuple[list[pa.Array], np.ndarray]:
    """The cells without padding and without empty rows, and the positions of the rows kept."""
    columns = [pc.utf8_trim_whitespace(column) for column in columns]
    used = np.zeros(len(columns[0]), bool)
    for column in columns:
        used |= pc.binary_length(column).to_numpy() > 0
    kept = np.flatnonzero(used)
    return (columns if used.all() else [column.take(kept) for column in columns]), kept
