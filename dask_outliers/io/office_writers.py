"""Workbooks, and the files of SPSS and Stata. Each is written by one process, part after part."""

from __future__ import annotations

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_outliers.errors import DataError, listing
from dask_outliers.io import tagged
from dask_outliers.io.cells import pc
from dask_outliers.io.formats import Format
from dask_outliers.io.options import optional
from dask_outliers.io.restoring import HOLDS, decoded, is_number, spelt
from dask_outliers.io.stored import Heading, Origin

#: By status, the colour of a changed cell: blue for a filled gap, orange for a changed value.
_COLOURS = {"imputed": "#DCECF6"} | dict.fromkeys(("edited", "winsorized", "reviewed"), "#FFE0C2")
_NUMBER_FORMATS = {
    dt.datetime: "yyyy-mm-dd hh:mm:ss",
    dt.date: "yyyy-mm-dd",
    dt.time: "hh:mm:ss",
    dt.timedelta: "[h]:mm:ss",
}
_DECLARED = {
    "sav": ["variable_format", "missing_ranges", "variable_measure", "variable_display_width"],
    "dta": ["variable_format"],
}
_FIRST_DAY = dt.date(1900, 3, 1)  # before it, spreadsheets disagree on what a date is
_EXACT = 10**15  # a spreadsheet keeps 15 digits
_STATA_LONG = 2_147_483_620  # the integers above it are its missing values
_LONGEST = 32_767  # characters in a cell


def _values(table: pa.Table, k: int) -> list[Any]:
    cells = table.column(k).to_pylist()
    return list(map(tagged.untagged, cells)) if HOLDS in (table.field(k).metadata or {}) else cells


def _holdable(value: Any) -> Any:
    """The value, or its text if a workbook would change it."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, int | Decimal):
        return (
            value if -_EXACT < value < _EXACT and Decimal(f"{value:.15g}") == value else str(value)
        )
    if isinstance(value, dt.date):
        early = value.toordinal() < _FIRST_DAY.toordinal()
        return value.isoformat() if early or getattr(value, "tzinfo", None) else value
    return value


def _statuses(names: list[str]) -> dict[int, int]:
    """For each column that has one, the place of its status column, under whatever prefix."""
    own = {
        name.removesuffix("_status"): k for k, name in enumerate(names) if name.endswith("_status")
    }
    last = next(reversed(own), "")
    prefixes = [last.removesuffix(name) for name in names if name and last.endswith(name)]
    prefix = min(prefixes, key=len, default="")
    return {k: own[prefix + x.strip()] for k, x in enumerate(names) if prefix + x.strip() in own}


class _Sheet:
    def __init__(self, book: Any, title: str) -> None:
        self._book = book
        self._styles: dict[tuple[Any, Any], Any] = {}
        self.cells = book.add_worksheet(title or None)

    def _style(self, value: Any, colour: str | None) -> Any:
        if (key := (type(value), colour)) not in self._styles:
            shown = (text for kind, text in _NUMBER_FORMATS.items() if isinstance(value, kind))
            style = {"num_format": next(shown, None), "bg_color": colour}
            style = {name: own for name, own in style.items() if own}
            self._styles[key] = self._book.add_format(style) if style else None
        return self._styles[key]

    def write(self, row: int, column: int, value: Any, colour: str | None) -> None:
        value = _holdable(value)
        if isinstance(value, str) and len(value) > _LONGEST:
            raise DataError(
                f"a workbook cannot hold the {len(value):,} characters of row {row}, column "
                f"{column + 1}. Use the format parquet."
            )
        if isinstance(value, dt.timedelta):
            style = self._style(value, colour)
            self.cells.write_number(row, column, value / dt.timedelta(days=1), style)
        elif isinstance(value, str):
            self.cells.write_string(row, column, value, self._style(value, colour))
        elif isinstance(value, float):
            self.cells.write_number(row, column, _Exact(value), self._style(value, colour))
        elif value is not None or colour:
            self.cells.write(row, column, value, self._style(value, colour))


class _Exact(float):
    """XlsxWriter writes 16 digits, and a float may need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self)


def write_workbook(parts: Iterable[pa.Table], names: list[str], path: str, origin: Origin) -> None:
    """Changed cells are coloured, as their status columns show them."""
    xlsxwriter = optional("xlsxwriter", "Writing a workbook")
    statuses = _statuses(names)
    with xlsxwriter.Workbook(path, {"constant_memory": True, "use_zip64": True}) as book:
        sheet = _Sheet(book, origin.title if origin.form == "xlsx" else "")
        sheet.cells.freeze_panes(1, 0)
        bold = book.add_format({"bold": True})
        for k, name in enumerate(names):
            sheet.cells.set_column(k, k, min(max(len(name) + 2, 12), 40))
            sheet.cells.write_string(0, k, name, bold)
        row = 0
        for table in parts:
            for cells in zip(*(_values(table, k) for k in range(len(names))), strict=True):
                row += 1
                for k, value in enumerate(cells):
                    status = cells[statuses[k]] if k in statuses else ""
                    sheet.write(row, k, value, _COLOURS.get(status))


def _fits_stata(integers: pa.ChunkedArray) -> bool:
    return all(abs(end or 0) <= _STATA_LONG for end in pc.min_max(integers).as_py().values())


def _for_readstat(table: pa.Table, k: int, target: Format) -> pd.Series:
    """Numbers, text and dates. What a float would change becomes text."""
    values = decoded(table.column(k))
    own = values.type
    if HOLDS in (table.field(k).metadata or {}):
        return pd.Series(_values(table, k), dtype=object)
    if pa.types.is_boolean(own):
        values = values.cast(own := pa.int8())
    if pa.types.is_integer(own) and target.name == "dta" and _fits_stata(values):
        return values.cast(pa.int32()).to_pandas(integer_object_nulls=True)
    if is_number(own) or pa.types.is_null(own):
        floats = spelt(values).cast(pa.float64()) if pa.types.is_decimal(own) else values
        floats = floats.cast(pa.float64(), safe=False)
        if pa.types.is_floating(own) or all(
            x is None or Decimal(repr(y)) == x
            for x, y in zip(values.to_pylist(), floats.to_pylist(), strict=True)
        ):
            return floats.to_pandas()
    if pa.types.is_date(own) or pa.types.is_time(own):
        return pd.Series(values.to_pylist(), dtype=object)
    if pa.types.is_timestamp(own) and own.tz is None:
        return values.to_pandas()
    return pd.Series(spelt(values).fill_null("").to_pylist(), dtype=object)


def _value_labels(labels: Mapping[Any, str], target: Format, *, is_text: bool) -> dict[Any, str]:
    """Those that the format takes. Stata labels only whole numbers and special missing values."""
    if target.name == "sav":
        return {code: label for code, label in labels.items() if isinstance(code, str) == is_text}
    special = {code: label for code, label in labels.items() if isinstance(code, str)}
    whole = {int(x): label for x, label in labels.items() if x not in special and x % 1 == 0}
    return {} if is_text else whole | special


def _keywords(
    table: pa.Table, headings: Mapping[str, Heading], origin: Origin, target: Format
) -> dict[str, Any]:
    """Labels go to either format. Declarations and formats mean something only in their own."""
    own_format = origin.form == target.name
    keys = ["column_labels", *_DECLARED[target.name] * own_format]
    found: dict[str, Any] = defaultdict(dict)
    for k, field in enumerate(table.schema):
        about = headings[field.name].about if field.name in headings else {}
        has_tags = HOLDS in (field.metadata or {})
        is_text = not (has_tags or is_number(field.type))
        own = {key: about.get(key) for key in keys}
        labels = _value_labels(about.get("variable_value_labels", {}), target, is_text=is_text)
        own["variable_value_labels"] = labels
        if is_text:  # whose width may have grown
            own.pop("variable_format", None)
        elif target.name == "dta":
            cells = [*labels, *(_values(table, k) if has_tags else ())]
            own["missing_user_values"] = sorted({x for x in cells if isinstance(x, str)})
        for key in filter(own.get, own):
            found[key][field.name] = own[key]
    return found


def write_statistical(
    table: pa.Table, path: str, headings: Mapping[str, Heading], origin: Origin, target: Format
) -> None:
    readstat = optional("pyreadstat", f"Writing a {target.suffix} file")
    frame = pd.DataFrame(
        {x: _for_readstat(table, k, target) for k, x in enumerate(table.column_names)}
    )
    numbers = frame.select_dtypes("float")
    if target.name == "dta" and len(endless := numbers.columns[np.isinf(numbers).any()]):
        raise DataError(
            f"a .dta file cannot hold the infinite values of {listing(endless)}. "
            "Use the format parquet."
        )
    keywords = _keywords(table, headings, origin, target)
    keywords |= {"compress": True} if target.suffix == ".zsav" else {}
    title = origin.title if origin.form not in ("xlsx", "workbook") else ""
    try:
        getattr(readstat, f"write_{target.name}")(frame, path, file_label=title, **keywords)
    except (readstat.ReadstatError, readstat.PyreadstatError) as error:
        raise DataError(
            f"a {target.suffix} file cannot hold this table: {error}. Use the format parquet."
        ) from error
