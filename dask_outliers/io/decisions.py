"""A file of decisions. Every line that a reviewer typed is read, however short or odd it is."""

from __future__ import annotations

from typing import Any

import pandas as pd

from dask_outliers.errors import DataError
from dask_outliers.files import Location, Place, locate
from dask_outliers.io.delimited import text_rows
from dask_outliers.io.finding import form_of
from dask_outliers.io.options import Findings, Options
from dask_outliers.io.reader import open_table
from dask_outliers.io.sheets import read_sheet

#: The endings of the names of the columns that a run fills in, after the row, id and period.
_WRITTEN = (
    *("variable", "value", "suggested", "lower", "upper", "rank", "reason", "alternative"),
    *("label", "distance2", "_after", "posterior"),
)


def _table(rows: list[list[object]], file: str) -> pd.DataFrame:
    """Below the first row that names a column of decisions, or else below the first row."""
    if not rows:
        raise DataError(f"{file} is empty. Start from the table of edits.")
    names = ([str(cell).strip().casefold() for cell in row] for row in rows)
    headers = (k for k, own in enumerate(names) if any(x.endswith("variable") for x in own))
    at = next(headers, 0)
    header = [str(name).strip() for name in rows[at]]
    lines = [[*row, *[""] * len(header)][: len(header)] for row in rows[at + 1 :]]
    table = pd.DataFrame(lines, columns=header, dtype=object)
    table = table.loc[:, ~table.columns.duplicated()]
    table.attrs["first_line"] = at + 2
    return table


def read_decisions(path: Location) -> pd.DataFrame:
    """The cells as they are stored. `attrs` has the file's name and its likely decimal mark."""
    source = locate(path)
    if not source.exists():
        raise DataError(f"there is no file of decisions at {str(path)!r}.")
    form = "parquet" if source.is_dir() else form_of(source)
    if form == "excel":
        table = _table(read_sheet(source, Options(), Findings()).rows, source.name)
    elif form == "csv":
        rows, sep = text_rows(source)
        table = _table(list(map(list, rows)), source.name)
        table.attrs["decimal"] = "," if sep == ";" else "."
    else:
        table = open_table(source).frame.compute()
    table.attrs["title"] = source.name
    return table


def holds_decisions(path: Place) -> bool:
    """Whether anything was typed into a table of edits. One that cannot be read may hold some."""
    try:
        parquet = path.is_dir() or form_of(path) == "parquet"
        table: Any = open_table(path).frame if parquet else read_decisions(path)
    except DataError:
        return path.is_file() and path.size() > 0
    names = [str(name).casefold() for name in table.columns]
    first = next((k for k, name in enumerate(names) if name.endswith("variable")), len(names))
    typed = [
        own
        for own, name in zip(table.columns[first:], names[first:], strict=True)
        if name.endswith("new_value") or not name.endswith(_WRITTEN)
    ]
    table = table[typed].compute() if parquet else table
    return any(table[name].dropna().astype(str).str.strip().ne("").any() for name in typed)
