"""Where the table lies among titles and footnotes, and what its columns are called."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from dask_outliers.errors import DataError
from dask_outliers.io.cells import MISSING
from dask_outliers.io.options import Findings, Options, flag

Row = Sequence[str]
EDGE = 200  # rows examined at each end of a table
NUMBER = re.compile(r"[-+(\u2212$€£]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[-)%$€£]?")
PROSE = re.compile(r"^[#*©]|^\(?\d\) |^\(\d+ rows?|:\s|:$|(\S+\s+){4}")
PLAIN = re.compile(r"-?\d+(\.\d+)?")
UNIT = re.compile(r"\(\D+\)|\[\D+\]|[$€£¥%]|USD|EUR|GBP|CHF|[kcm]?[gm]|pcs|units|years|°[CF]")
TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|insgesamt|gesamt", re.I)


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def numbers(row: Row) -> list[str]:
    return [cell for cell in filled(row) if NUMBER.fullmatch(cell)]


def _has_values(row: Row) -> bool:
    return bool(numbers(row)) or any(cell.lower() in MISSING for cell in filled(row))


def find_header(rows: Sequence[Row], file: str, options: Options, findings: Findings) -> int:
    """The position of the row of column names."""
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


def count_footer(rows: Sequence[Row], width: int, file: str, findings: Findings) -> int:
    """How many of a table's last rows are notes. A row that may be a record stays."""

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
    for i in range(start, len(rows)):
        row, cells = rows[i], filled(rows[i])
        if not cells:
            continue
        apart = i > 0 and not filled(rows[i - 1])
        misplaced = any(n and cell.strip() for n, cell in zip(numeric, row, strict=False))
        if PROSE.search(cells[0]) or (width > 1 and apart and (misplaced or " " in cells[0])):
            # An indented note continues the text above it.
            end = i if row[0].strip() or apart else start
            break
    if notes := [filled(row) for row in rows[end:] if filled(row)]:
        findings.notes.append(
            f"{len(notes)} row(s) of notes below the table are left out, from {notes[0][0][:40]!r}."
        )
    if TOTAL.fullmatch(label := filled(body[-1])[0]):
        if _sums(body):
            findings.notes.append(f"The last row, {label!r}, holds sums and is left out.")
            return len(rows) - max(i for i in range(start) if filled(rows[i]))
        findings.doubts.append(
            f"The last row of {file} is labelled {label!r} and is read as a record. "
            "If it is a sum, delete it from the file."
        )
    return len(rows) - end


def _sums(rows: Sequence[Row]) -> bool:
    """Whether most numbers of the last row are at least the sum of those above them."""
    votes = []
    for column in zip(*rows, strict=False):
        cells = [cell.strip().replace(",", ".") for cell in column]
        values = [float(cell) for cell in cells if PLAIN.fullmatch(cell)]
        if PLAIN.fullmatch(cells[-1]) and len(values) > 2:
            votes.append(abs(values[-1]) >= 0.999 * abs(sum(values[:-1])))
    return 2 * sum(votes) > len(votes)


def count_units(below: Sequence[Row], findings: Findings) -> int:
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
