"""Rows that are sums of other rows, and so are no records. They are known by their figures."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from dask_outliers.io.options import Findings

Row = Sequence[str]
_LABEL = re.compile(
    r"((grand|sub|sous)[- ]?)?totals?:?|sum|(zwischen)?summe|insgesamt|gesamt|totaal|totale", re.I
)
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_GROUPED = re.compile(r"-?\d{1,3}(,\d{3})+(\.\d+)?")
_MOST_COLUMNS = 24  # are enough to show a sum
_ROUNDING = 1e-3  # the share by which a sum of rounded figures may miss theirs
_LEAST_PARTS = 3  # of a total; one row is the sum of two others by chance too often


def _number(cell: str) -> float:
    cell = re.sub(r"[\s'$€£]", "", cell)
    if _GROUPED.fullmatch(cell):
        cell = cell.replace(",", "")
    elif "," in cell:
        cell = cell.replace(".", "").replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) and len(cell) < 30 else np.nan


def _figures(rows: Sequence[Row]) -> np.ndarray:
    """(rows, columns), of the columns that hold numbers."""
    width = min(max(map(len, rows)), _MOST_COLUMNS)
    values = np.array([[_number(cell) for cell in [*row, *[""] * width][:width]] for row in rows])
    return values[:, 2 * np.isfinite(values).sum(axis=0) > len(rows)]


def _label(row: Row) -> str:
    return next((cell.strip() for cell in row if cell.strip()), "")


def _votes(own: np.ndarray, parts: np.ndarray) -> tuple[int, int, int]:
    """The columns in which a row has a figure; equals the sum of some rows; and reaches it."""
    total = np.nansum(parts, axis=0)
    shown = np.isfinite(own) & (total != 0)
    equal = np.abs(own - total) <= _ROUNDING * np.abs(total)
    reaches = np.abs(own) >= (1 - _ROUNDING) * np.nansum(np.abs(parts), axis=0)
    return shown.sum(), (shown & equal).sum(), (shown & (equal | reaches)).sum()


def is_total(rows: Sequence[Row], end: str, file: str, findings: Findings, *, whole: bool) -> bool:
    """Whether the "first" or "last" of some filled rows is to be left out as the table's total.

    If they are not the `whole` table, a total shows only by exceeding their sum.
    """
    rows = rows if end == "first" else rows[::-1]
    label = _label(rows[0])
    named = bool(_LABEL.fullmatch(label))
    values = _figures(rows)
    shown, equal, reaching = _votes(values[0], values[1:])
    enough = len(rows) > _LEAST_PARTS
    if (named and len(rows) > 2 and 2 * reaching > shown) or (
        whole and enough and equal > max(shown / 2, 1)
    ):
        findings.notes.append(f"The {end} row, {label!r}, holds sums and is left out.")
        return True
    if named or (enough and not whole and reaching > max(shown / 2, 1)):
        findings.doubts.append(
            f"The {end} row of {file}, labelled {label!r}, may be a total and is read as a record. "
            "If it is a sum, delete it from the file."
        )
    return False


def _subtotals(values: np.ndarray, *, above: bool) -> list[int]:
    """The rows that each sum a group, where such groups follow each other from the first row."""
    found = []
    start = 0
    for stop in range(3, len(values) + 1):
        group = values[start:stop] if above else values[start:stop][::-1]
        shown, equal, _ = _votes(group[0], group[1:]) if len(group) > 2 else (0, 0, 0)
        if equal > max(shown / 2, 1):
            found.append(start if above else stop - 1)
            start = stop
    return found if len(found) > 1 else []


def count_leading(
    rows: Sequence[Row], first: int, file: str, findings: Findings, *, whole: bool
) -> int:
    """How many of a table's rows, from row `first` of the file, end with its total. Or else 0.

    Subtotals among the others get a warning.
    """
    places = [k for k, row in enumerate(rows) if _label(row)]
    if len(places) < 3:
        return 0
    total = is_total([rows[k] for k in places], "first", file, findings, whole=whole)
    places = places[total:]
    values = _figures([rows[k] for k in places])
    found = _subtotals(values, above=False) or _subtotals(values, above=True)
    inner = range(1, len(places) - 1)
    found += [k for k in inner if any(_LABEL.fullmatch(x.strip()) for x in rows[places[k]][:2])]
    if found and values.size:
        at = places[found[0]]
        findings.doubts.append(
            f"Row {first + at + 1:,} of {file}, {_label(rows[at])!r}, seems to be a subtotal. Such "
            "rows are read as records: delete them from the file, or they count twice."
        )
    return places[0] if total else 0
