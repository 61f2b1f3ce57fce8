"""One sheet of a workbook, read whole and typed by the rules for text files."""

from __future__ import annotations

from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_outliers.errors import DataError, listing, nearest
from dask_outliers.io import layout
from dask_outliers.io.cells import Tally, trimmed
from dask_outliers.io.columns import decide
from dask_outliers.io.options import Findings, Options, flag, optional


def read_excel(path: Path, options: Options, findings: Findings) -> dd.DataFrame:
    file, values = path.name, sheet_rows(path, options, findings)
    rows = [[_spell(value) for value in row] for row in values]
    first = layout.find_header(rows, file, options, findings) + 1
    names = layout.column_names(rows[first - 1], file, findings)
    first += layout.count_units(rows[first : first + layout.EDGE], findings)
    tail = rows[first:][-layout.EDGE :]
    last = len(rows) - layout.count_footer(tail, len(names), file, findings)
    comma = options.decimal == "," or options.thousands == "."
    body = [[_spell(value, "," if comma else ".") for value in row] for row in values[first:last]]
    if not any(layout.filled(row) for row in body):
        raise DataError(f"{file} has no rows below its column names.")
    arrays, kept = trimmed([pa.array(column, "string") for column in zip(*body, strict=True)])
    cells, tallies = dict(zip(names, arrays, strict=True)), {name: Tally() for name in names}
    for j, name in enumerate(names):
        tallies[name].add(cells[name], first + 1 + kept, file, options)
        stored = (row[j] for row in values[first:])
        if not comma and any(isinstance(value, float) and value % 1 for value in stored):
            tallies[name].counts["."] += 1  # a stored number is never ambiguous
    typed = decide(tallies, ",", options, findings)
    frame = pd.DataFrame({c.name: c.convert(cells[c.name], options) for c in typed})
    return dd.from_pandas(frame, chunksize=max(options.blocksize // (8 * len(typed)), 1))


def _spell(value: object, decimal: str = ".") -> str:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e18
        return str(int(value)) if whole else repr(value).replace(".", decimal)
    return str(value)


def sheet_rows(path: Path, options: Options, findings: Findings) -> list[list[object]]:
    """The sheet asked for, else the first visible one that holds a table."""
    calamine = optional("python_calamine", path.name)
    try:
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        names, visible = book.sheet_names, calamine.SheetVisibleEnum.Visible
        if not names:
            raise DataError(f"{path.name} holds no sheet.")
        shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        if options.sheet is not None:
            known = {str(i): name for i, name in enumerate(names, 1)}
            known |= {name.strip().casefold(): name for name in names}
            if (wanted := str(options.sheet).strip().casefold()) not in known:
                raise DataError(
                    f"{flag('sheet', options.sheet)} is not in {path.name}. "
                    + nearest(options.sheet, names)
                )
            shown = [known[wanted]]
        for name in shown:
            sheet = book.get_sheet_by_name(name)
            if sheet.height > 1 and sheet.width > 1:
                break
        else:
            name = max(shown or names, key=lambda name: book.get_sheet_by_name(name).height)
            sheet = book.get_sheet_by_name(name)
        rows = sheet.to_python(skip_empty_area=False)
    except (calamine.CalamineError, OSError) as error:
        raise DataError(f"{path.name} is not a whole, unprotected workbook: {error}") from error
    findings.notes.append(f"Workbook, sheet {name!r}.")
    if options.sheet is None and (others := [other for other in names if other != name]):
        findings.notes.append(f"Not read: {listing(others)}; pass {flag('sheet', others[0])}.")
    return rows
