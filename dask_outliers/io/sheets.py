"""The cells of one sheet of a workbook."""

from __future__ import annotations

import datetime as dt
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from dask_outliers.errors import DataError, listing, nearest
from dask_outliers.files import Place
from dask_outliers.io.options import Findings, Options, flag, optional

_MOST_CELLS = 20_000_000  # in a range that is mostly empty; each takes memory all the same
_SPARSE = 20  # empty cells for each filled one
_BLOCK = 1 << 22
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>(?!</)')
_NO_VALUE = re.compile(
    rb'<(?:\w+:)?c r="(\w+)"((?![^>]*t="str")[^>]*)><(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?'
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>"
)
_DAY_0 = dt.datetime(1899, 12, 31)  # the date that a time of day is stored on
_LONGEST = dt.timedelta(days=59)  # beyond it lies the leap day that 1900 did not have


class Sheet(NamedTuple):
    """Its rows from the first, and the corners of its merged cells as (row, column) from 0."""

    name: str
    rows: list[list[Any]]
    merged: list[tuple[tuple[int, int], tuple[int, int]]]


def _blocks(content: bytes, sheet: str) -> Iterator[bytes]:
    """A sheet's XML, cut between rows. Nothing for a workbook of another kind."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        book, links = (
            ElementTree.fromstring(archive.read(name))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        own = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
        link = next(value for name, value in own.attrib.items() if name.endswith("}id"))
        target = next(x.get("Target", "") for x in links if x.get("Id") == link)
        with archive.open(posixpath.join("/xl", target).lstrip("/")) as stream:
            held = b""
            while block := stream.read(_BLOCK):
                done, end, held = (held + block).rpartition(b"row>")
                yield done + end


def _check(content: bytes, sheet: str, file: str) -> None:
    """Refuse what the parser would misread, or would run out of memory on."""
    n_cells = 0
    last_row = (0, b"")
    last_column = (0, b"", b"")
    for block in _blocks(content, sheet):
        if formula := _NO_VALUE.search(block):
            raise DataError(
                f"Cell {formula[1].decode()} of {file} has a formula with no stored value. Open "
                "the workbook in a spreadsheet and save it, so that its formulas are calculated."
            )
        if cells := _FILLED.findall(block):
            n_cells += len(cells)
            last_row = max(last_row, (int(cells[-1][1]), cells[-1][0]))
            last_column = max(last_column, *((len(x), x, row) for x, row in dict(cells).items()))
    width = sum((letter - 64) * 26**k for k, letter in enumerate(last_column[1][::-1]))
    if last_row[0] * width > max(_MOST_CELLS, _SPARSE * n_cells):
        corners = {
            (last_column[1] + last_column[2]).decode(),
            f"{last_row[1].decode()}{last_row[0]}",
        }
        raise DataError(
            f"Sheet {sheet!r} of {file} has only {n_cells:,} cells, but reaches to "
            f"{' and '.join(sorted(corners))}. Delete the cells that lie far from its table."
        )


def _with_durations(rows: list[list[Any]]) -> None:
    """A time of 24 hours or more comes as a date in January 1900. Its column is of durations."""
    for j in range(len(rows[0]) if rows else 0):
        dated = [row for row in rows if isinstance(row[j], dt.date | dt.time)]
        moments = [_moment(row[j]) for row in dated]
        if moments and dt.timedelta(days=1) <= max(moments) - _DAY_0 < _LONGEST:
            for row, moment in zip(dated, moments, strict=True):
                row[j] = moment - _DAY_0


def _moment(cell: dt.date | dt.time) -> dt.datetime:
    if isinstance(cell, dt.time):
        return dt.datetime.combine(_DAY_0, cell)
    return cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())


def _asked(names: list[str], sheet: str | int, file: str) -> str:
    known = {str(i): name for i, name in enumerate(names, 1)}
    known |= {name.strip().casefold(): name for name in names}
    if (wanted := str(sheet).strip().casefold()) not in known:
        raise DataError(f"{flag('sheet', sheet)} is not in {file}. " + nearest(sheet, names))
    return known[wanted]


def read_sheet(place: Place, options: Options, findings: Findings) -> Sheet:
    """The sheet asked for, else the first visible one that holds a table."""
    file = place.name
    calamine = optional("python_calamine", f"Reading {file}")
    content = place.read_bytes()
    damage = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, KeyError, OSError)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if not (names := book.sheet_names):
            raise DataError(f"{file} holds no sheet.")
        visible = calamine.SheetVisibleEnum.Visible
        shown = [own.name for own in book.sheets_metadata if own.visible == visible] or names
        sheets = []
        for name in shown if options.sheet is None else [_asked(names, options.sheet, file)]:
            _check(content, name, file)
            sheets.append(sheet := book.get_sheet_by_name(name))
            if sheet.height > 1 and sheet.width > 1:
                break
        else:
            sheet = max(sheets, key=lambda own: own.height)
        rows = sheet.to_python(skip_empty_area=False)
    except (calamine.CalamineError, *damage) as error:
        raise DataError(f"{file} is not a whole, unprotected workbook: {error}") from error
    findings.notes.append(f"Workbook, sheet {sheet.name!r}.")
    if options.sheet is None and (others := [other for other in names if other != sheet.name]):
        findings.notes.append(f"Not read: {listing(others)}; pass {flag('sheet', others[0])}.")
    _with_durations(rows)
    return Sheet(sheet.name, rows, sheet.merged_cell_ranges or [])
