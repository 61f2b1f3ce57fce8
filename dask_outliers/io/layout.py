"""Where the table lies among titles and footnotes, and what its columns are called."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from dask_outliers.errors import DataError
from dask_outliers.io import sums
from dask_outliers.io.cells import MISSING
from dask_outliers.io.options import Findings, Options, flag

Row = Sequence[str]
EDGE = 200  # rows examined at each end of a table
NUMBER = re.compile(r"[-+(\u2212$€£]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%$€£]?")
PROSE = re.compile(r"^[#*©]|^\(?\d\) |^\(\d+ rows?|:\s|:$|(\S+\s+){4}")
YEAR = re.compile(r"(19|20)\d\d")
UNIT = re.compile(r"\(\D+\)|\[\D+\]|[$€£¥%]|USD|EUR|GBP|CHF|[kcm]?[gm]|pcs|units|years|°[CF]")


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def numbers(row: Row) -> list[str]:
    return [cell for cell in filled(row) if NUMBER.fullmatch(cell)]


def _has_values(row: Row) -> bool:
    return bool(numbers(row)) or any(cell.lower() in MISSING for cell in filled(row))


def _spans(upper: Row, lower: Row, below: Sequence[Row]) -> bool:
    """Whether two rows are one header, in which a name above stands for several below."""
    pairs = [(a.strip(), b.strip()) for a, b in zip(upper, lower, strict=False)]
    groups = filled(upper)
    parts = filled(lower)
    if len(groups) < 2 or len(parts) < 2 or numbers(upper) or not any(map(numbers, below)):
        return False
    if not all(YEAR.fullmatch(cell) for cell in numbers(lower)) or PROSE.search(groups[0]):
        return False
    spanning = any(b and (not a or a == left) for (left, _), (a, b) in pairwise(pairs))
    stub = bool(pairs[0][0]) and not pairs[0][1] and all(filled(row[:1]) for row in below[:3])
    repeats = len(set(parts)) < len(parts) and not _has_values(lower) and not pairs[0][0]
    return spanning and (stub or repeats) and not all(map(UNIT.fullmatch, parts))


def _joined(upper: Row, lower: Row) -> list[str]:
    names = []
    group = ""
    for above, own in zip_longest(upper, lower, fillvalue=""):
        group = above.strip() or (group if own.strip() else "")
        names.append(f"{group} {own.strip()}".strip())
        group = group if own.strip() else ""
    return names


def find_header(
    rows: Sequence[Row], file: str, options: Options, findings: Findings
) -> tuple[Row, int]:
    """The column names as they are spelt, and the position of the table's first row."""
    at = _header_row(rows, file, options, findings)
    header = rows[at]
    for top in (at, at - 1) if options.header is None else ():
        if 0 <= top < len(rows) - 2 and _spans(rows[top], rows[top + 1], rows[top + 2 : top + 9]):
            header = _joined(rows[top], rows[top + 1])
            at = top + 1
            findings.notes.append(f"The column names are joined from rows {at} and {at + 1}.")
            break
    return header, at + 1 + _count_units(rows[at + 1 : at + 1 + EDGE], findings)


def _header_row(rows: Sequence[Row], file: str, options: Options, findings: Findings) -> int:
    if options.header is not None:
        if options.header > len(rows) or not filled(rows[options.header - 1]):
            raise DataError(f"{flag('header', options.header)} is an empty row of {file}.")
        return options.header - 1
    rows = rows[:EDGE]
    counts = [len(filled(row)) for row in rows]
    widest = max(counts, default=0)
    if not widest:
        raise DataError(f"{file} holds no table.")

    def comment(i: int) -> bool:
        names_follow = i + 1 < len(rows) and not _has_values(rows[i + 1])
        return rows[i][0].startswith("#") and (counts[i] < widest or names_follow)

    wide = [i for i, count in enumerate(counts) if count > widest / 2 and not comment(i)]
    first = at = wide[0] if wide else counts.index(widest)
    if any(numbers(row) for row in rows[first + 1 :]):
        for i in wide[1:6]:
            if _has_values(rows[i]):
                break
            apart = not counts[i - 1] or PROSE.search(filled(rows[at])[0])
            if counts[i] > counts[at] or (counts[i] == counts[at] and apart):
                at = i
    found = numbers(rows[at])
    whole = [int(cell) for cell in found if cell.isdecimal() and len(cell) < 19]
    labels = len(whole) == len(found) and whole in (sorted({*whole}), sorted({*whole})[::-1])
    if not labels and len(found) >= counts[at] / 2:
        raise DataError(
            f"Row {at + 1} of {file} holds numbers where column names should be. Add a row of "
            f"names, or say which row has them, as in {flag('header', at + 1)}."
        )
    if any(counts[:at]):
        findings.notes.append(f"The column names are in row {at + 1}; rows above are left out.")
    if any(numbers(row) and len(filled(row)) > 1 for row in rows[:at]) and found:
        findings.doubts.append(
            f"Row {at + 1} of {file} was taken for the column names, though it has numbers. "
            f"If they are in another row, pass it, as in {flag('header', 1)}."
        )
    return at


def _shape(cell: str) -> str:
    """What makes a cell look like a note, if anything."""
    found = PROSE.search(cell.strip())
    return "" if not found else "words" if found[1] else re.sub(r"\d", "0", found[0])


def count_footer(
    rows: Sequence[Row], width: int, file: str, findings: Findings, *, whole: bool
) -> int:
    """How many of a table's last rows are notes or its total. A row that may be a record stays.

    `whole` says that there are no other rows.
    """

    def sparse(row: Row) -> bool:
        cells = filled(row)
        if cells and len(row) < width and PROSE.search(cells[0]):
            return True
        return not _has_values(row) and len(cells) <= max(width / 2, 1)

    start = len(rows)
    while start and sparse(rows[start - 1]):
        start -= 1
    body = [row for row in rows[:start] if filled(row)]
    if not any(numbers(row) for row in body):
        return 0
    numeric = [
        2 * sum(bool(numbers(row[j : j + 1])) for row in body) > len(body) for j in range(width)
    ]
    end = len(rows)
    shapes = Counter(_shape(row[0]) for row in body)
    for i in range(start, len(rows)):
        row, cells = rows[i], filled(rows[i])
        if not cells:
            continue
        apart = i > 0 and not filled(rows[i - 1])
        beneath = len(row) == width > 1 and not apart and bool(row[0].strip())
        if beneath and _shape(row[0]) and 2 * shapes[_shape(row[0])] > len(body):
            continue  # named like the records above it: a unit that did not answer
        if beneath and _shape(row[0]) == "words" and not cells[0].endswith("."):
            findings.doubts.append(
                f"{cells[0][:60]!r} at the end of {file} is left out as a note. If it is a record "
                "without answers, move it up among the others."
            )
        misplaced = any(n and cell.strip() for n, cell in zip(numeric, row, strict=False))
        if PROSE.search(cells[0]) or (width > 1 and apart and (misplaced or " " in cells[0])):
            # An indented note continues the text above it.
            end = i if row[0].strip() or apart else start
            break
    if notes := [filled(row) for row in rows[end:] if filled(row)]:
        findings.notes.append(
            f"{len(notes)} row(s) of notes below the table are left out, from {notes[0][0][:40]!r}."
        )
    if sums.is_total(body, "last", file, findings, whole=whole):
        return len(rows) - max(i for i in range(start) if filled(rows[i]))
    return len(rows) - end


def _count_units(below: Sequence[Row], findings: Findings) -> int:
    """1 if the row `below` the names gives units of measurement or underlines them, else 0."""
    cells = filled(below[0]) if below else []
    if not cells or not all(UNIT.fullmatch(cell) or not cell.strip("-=") for cell in cells):
        return 0
    if not any(numbers(row) for row in below[1:]):
        return 0
    if all(cell in MISSING for cell in cells) and any(cells[0] in filled(row) for row in below[1:]):
        return 0  # this file writes its missing values so, and the row is an empty record
    findings.notes.append(f"The row of units below the names is left out, from {cells[0]!r}.")
    return 1


def column_names(header: Row, file: str, findings: Findings) -> list[str]:
    """Names without padding, each used once. A column without one is named by its position."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        cell = re.sub(r"\s*[\r\n]\s*", " ", cell.replace("\ufeff", "").replace("\u200b", ""))
        name = base = unicodedata.normalize("NFC", cell.strip()) or unnamed(position)
        copy = 1
        while name in names:
            copy += 1
            name = f"{base}_{copy}"
        if name != base:
            findings.doubts.append(f"{file} repeats the name {base!r}; the repeat is {name!r}.")
        names[name] = None
    return list(names)


def unnamed(position: int) -> str:
    return f"column_{position}"
