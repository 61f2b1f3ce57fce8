"""One sheet of a workbook, read whole and typed by the rules for text files."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from dask_outliers.data import annex
from dask_outliers.errors import DataError
from dask_outliers.files import Place
from dask_outliers.io import layout, stored, sums
from dask_outliers.io.cells import Tally, trimmed
from dask_outliers.io.columns import decide
from dask_outliers.io.options import Findings, Options
from dask_outliers.io.sheets import Sheet, read_sheet
from dask_outliers.io.stored import Origin, Stored
from dask_outliers.io.tagged import spelt, tagged


def _spread(sheet: Sheet, rows: range, findings: Findings) -> None:
    """Give a label that is merged down some rows to each of them. An amount would count twice."""
    for (top, left), (bottom, _) in sheet.merged:
        if top in rows and bottom > top and left < len(sheet.rows[top]):
            value = sheet.rows[top][left]
            if isinstance(value, float) and any(
                isinstance(x, float) for x in sheet.rows[top][:left]
            ):
                findings.doubts.append(
                    f"Some numbers are merged over several rows, first in row {top + 1}. Only the "
                    "top row gets each: unmerge them, and fill in the others."
                )
                continue
            for row in sheet.rows[top + 1 : min(bottom + 1, rows.stop)]:
                row[left] = value
            findings.notes.append("A cell that is merged over several rows goes to each of them.")


def _text(value: object, decimal: str) -> str:
    return spelt(value).replace(".", decimal) if isinstance(value, float) else spelt(value)


def read_excel(place: Place, options: Options, findings: Findings) -> Stored:
    file = place.name
    sheet = read_sheet(place, options, findings)
    values = sheet.rows
    top = [list(map(spelt, row)) for row in values[: max(2 * layout.EDGE, options.header or 0)]]
    header, first = layout.find_header(top, file, options, findings)
    names = layout.column_names(header, file, findings)
    first += sums.count_leading(top[first:], first, file, findings, whole=len(top) == len(values))
    tail = [list(map(spelt, row)) for row in values[first:][-layout.EDGE :]]
    whole = len(values) - first <= layout.EDGE
    last = len(values) - layout.count_footer(tail, len(names), file, findings, whole=whole)
    _spread(sheet, range(first, last), findings)
    mark = "," if options.decimal == "," or options.thousands == "." else "."
    body = list(zip(*values[first:last], strict=True))
    texts = [pa.array([_text(value, mark) for value in column], "string") for column in body]
    arrays, kept = trimmed(texts or [pa.array([], "string")] * len(header), header, file, findings)
    if not len(kept):
        raise DataError(f"{file} has no rows below its column names.")
    tallies = {name: Tally() for name in names}
    for tally, cells, column in zip(tallies.values(), arrays, body, strict=True):
        tally.add(cells, first + 1 + kept, file, options)
        if mark == "." and any(isinstance(value, float) and value % 1 for value in column):
            tally.counts["."] += 1  # a stored number is never ambiguous
    typed = decide(tallies, ",", options, findings)
    places = [names.index(column.name) for column in typed]
    frame = {x.name: x.convert(arrays[j], options) for x, j in zip(typed, places, strict=True)}
    for k, j in enumerate(places):
        cells = pa.array(map(tagged, body[j]), pa.string()).take(kept)
        frame[annex.as_read(k)] = stored.as_read(cells)
    headings = (
        replace(column.heading(header[j]), holds=stored.TAGGED)
        for column, j in zip(typed, places, strict=True)
    )
    form = "xlsx" if place.suffix.lower() in (".xlsx", "") else "workbook"
    origin = Origin(form, place.suffix, tuple(headings), title=sheet.name)
    return stored.held(pd.DataFrame(frame), origin, options.blocksize)
