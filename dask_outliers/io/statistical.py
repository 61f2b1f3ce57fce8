"""SAS, SPSS and Stata files. Declared codes are parsed as missing, and kept as they were read."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_outliers.data import annex
from dask_outliers.errors import DataError
from dask_outliers.files import Place, locate
from dask_outliers.io import stored, tagged
from dask_outliers.io.cells import TEXT, recoded
from dask_outliers.io.options import Findings, Options, flag, optional
from dask_outliers.io.stored import Heading, Origin, Part, Stored

_RECORD = 80  # bytes, in a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
_DATED = ("date", "datetime", "datetime64", "time")
#: What pyreadstat calls a piece of metadata when it writes it, and when it reads it.
_ABOUT = {
    "column_labels": "column_names_to_labels",
    "variable_value_labels": "variable_value_labels",
    "missing_ranges": "missing_ranges",
    "variable_format": "original_variable_types",
    "variable_measure": "variable_measure",
    "variable_display_width": "variable_display_width",
}


@dataclass(frozen=True)
class _File:
    """A local file that pyreadstat reads with `read_<form>`."""

    path: str
    form: str
    options: Options

    def read(self, **which: Any) -> tuple[pd.DataFrame, Any]:
        name = Path(self.path).name
        readstat = optional("pyreadstat", f"Reading {name}")
        which |= {"encoding": self.options.encoding} if self.options.encoding else {}
        which |= {} if self.form in ("xport", "por") else {"user_missing": True}
        try:
            return getattr(readstat, f"read_{self.form}")(self.path, **which)
        except (
            readstat.ReadstatError,
            readstat.PyreadstatError,
            ValueError,
            OverflowError,
        ) as error:
            way_out = "It is damaged or cut short."
            if re.search("encod|decod|byte seq|character", str(error)):
                way_out = f"Name its encoding, as in {flag('encoding', 'latin1')}."
            raise DataError(f"{name} cannot be read: {error}. {way_out}") from error


@dataclass(frozen=True)
class _Column:
    name: str
    dtype: Any
    heading: Heading
    text: bool

    def _declared(self, values: pd.Series, options: Options) -> pd.Series:
        """The cells that hold a declared code, unless the user calls it an answer."""
        found = pd.Series(False, values.index)
        for ends in self.heading.about.get("missing_ranges", ()):
            found |= values.between(ends["lo"], ends["hi"]).fillna(False).astype(bool)
        return found & ~values.isin(options.answers_in(self.name))

    def parsed(self, values: pd.Series, options: Options) -> pd.Series:
        if self.heading.holds == stored.TAGGED:
            values = pd.to_numeric(values, errors="coerce")
        values = values.astype(self.dtype)
        values = values.replace("", pd.NA) if self.dtype == TEXT else values
        return recoded(values.mask(self._declared(values, options)), options, text=self.text)

    def as_read(self, values: pd.Series) -> Any:
        if self.heading.holds == stored.TAGGED:
            cells = [
                f"{tagged.SPECIAL}.{x}" if isinstance(x, str) else tagged.tagged(x) for x in values
            ]
            return stored.as_read(pa.array(cells, pa.string()))
        values = values.astype(float if self.heading.holds == stored.NATIVE else self.dtype)
        return stored.as_read(pa.array(values.replace("", pd.NA) if self.dtype == TEXT else values))


def _arrays(
    rows: pd.DataFrame, numbers: Any, columns: dict[str, _Column], options: Options, names: Any
) -> dict[str, Any]:
    """`numbers` are the `rows` with their dates as the file stores them."""
    found = {}
    for name in names:
        column = columns[name]
        if annex.is_as_read(name):
            own = numbers if column.heading.holds == stored.NATIVE else rows
            found[name] = column.as_read(own[column.name])
        else:
            found[name] = column.parsed(rows[name], options)
    return found


def _load(
    file: _File, start: int, step: int, columns: dict[str, _Column], names: Sequence[str]
) -> dict[str, Any]:
    rows = numbers = file.read(row_offset=start, row_limit=step)[0]
    if any(annex.is_as_read(x) and columns[x].heading.holds == stored.NATIVE for x in names):
        numbers = file.read(row_offset=start, row_limit=step, disable_datetime_conversion=True)[0]
    return _arrays(rows, numbers, columns, file.options, names)


def _check_transport(place: Place) -> None:
    if place.size() % _RECORD:
        raise DataError(f"{place.name} ends in the middle of a record. Is it cut short?")
    with place.open() as stream:
        blocks = iter(partial(stream.read, _RECORD << 16), b"")
        members = sum(x.start() % _RECORD == 0 for own in blocks for x in _MEMBER.finditer(own))
    if members > 1:
        raise DataError(
            f"{place.name} is a library of {members} data sets, and only a file with one member "
            "can be read. Export the one that you need."
        )


def _survey(file: _File, about: Any, step: int) -> tuple[dict[str, Any], dict[str, str], int]:
    """From all the rows: each column's dtype, what it holds as read, and their number."""
    types = about.readstat_variable_types
    dtypes: dict[str, Any] = {n: TEXT if types[n] == "string" else "float64" for n in types}
    holds = dict.fromkeys(types, stored.VALUES)
    total = 0
    while True:
        chunk, own = file.read(row_offset=total, row_limit=step)
        total += len(chunk)
        for name in chunk:
            special = bool(own.missing_user_values.get(name))
            values = (
                chunk[name][[not isinstance(x, str) for x in chunk[name]]]
                if special
                else chunk[name]
            )
            kind = pd.api.types.infer_dtype(values, skipna=True)
            if kind in _DATED:
                dtypes[name] = TEXT if kind == "time" else "datetime64[us]"
                holds[name] = stored.NATIVE
            elif kind == "integer" and types[name].startswith("int"):
                dtypes[name] = "Int64"
            holds[name] = stored.TAGGED if special and kind not in _DATED else holds[name]
        if len(chunk) < step or total == about.number_rows:
            return dtypes, holds, total


def read_statistical(place: Place, form: str, options: Options, findings: Findings) -> Stored:
    """pyreadstat needs a local file, so one at a URL is fetched once and then held in memory."""
    if place.fs:
        with tempfile.TemporaryDirectory() as folder:
            place.fs.get_file(place.path, str(copy := Path(folder, place.name)))
            table = read_statistical(locate(copy), form, options, findings)
            return stored.held(
                table.take(np.arange(table.starts[-1])), table.origin, options.blocksize
            )
    file = _File(place.path, form, options)
    if form == "xport":
        _check_transport(place)
    _, about = file.read(metadataonly=True)
    step = max(options.blocksize // (8 * max(len(about.column_names), 1)), 1)
    dtypes, holds, total = _survey(file, about, step)
    if not total or total < (about.number_rows or 0):
        raise DataError(f"{place.name} has {total:,} readable rows. Is it empty or cut short?")
    findings.notes.append("Declared missing codes are missing; labelled values keep their codes.")
    text = options.text_columns(list(dtypes))
    columns = {}
    for name, dtype in dtypes.items():
        said = {key: getattr(about, own).get(name) for key, own in _ABOUT.items()}
        heading = Heading(name, holds[name], about={key: x for key, x in said.items() if x})
        columns[name] = _Column(name, dtype, heading, name in text)
    origin = Origin(form, place.suffix, tuple(column.heading for column in columns.values()))
    columns |= {annex.as_read(k): column for k, column in enumerate(columns.values())}
    empty = pd.DataFrame(columns=list(dtypes), dtype=object)
    parts = (
        Part(min(step, total - start), partial(_load, file, start, step, columns))
        for start in range(0, total, step)
    )
    meta = pd.DataFrame(_arrays(empty, empty, columns, options, columns))
    return Stored(tuple(parts), meta, replace(origin, title=about.file_label or ""))
