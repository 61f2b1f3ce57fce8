"""Parquet as lakes hold it: the listed files, read by pyarrow under one schema."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dask_outliers.data import annex
from dask_outliers.errors import DataError, listing
from dask_outliers.files import Place
from dask_outliers.imports import dd
from dask_outliers.io.cells import TEXT, recoded
from dask_outliers.io.layout import column_names
from dask_outliers.io.options import Findings, Options
from dask_outliers.io.stored import Heading, Origin, Part, Stored, as_read, is_text

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")
_UNNAMED = re.compile(r"__(index_level_\d+|null_dask_index)__")
_NULLABLE = re.compile(r"U?Int\d+|Float\d+|boolean")
_CELL_BYTES = 32  # of memory, while a cell is held as read, as parsed and as written
_MOST_FILES = 128  # in a partition, so that there is work for every core


class _File(NamedTuple):
    """What a footer says. `gaps` are the columns of integers or truth values that may have any."""

    place: Place
    schema: pa.Schema
    sizes: list[int]
    gaps: set[str]
    keys: dict[str, str | None]


@contextlib.contextmanager
def _opened(place: Place) -> Iterator[pq.ParquetFile]:
    try:
        with place.open() if place.fs else pa.OSFile(place.path) as stream:
            yield pq.ParquetFile(stream)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{place.name} is not a whole Parquet file: {error}") from error


def _keys(place: Place, root: Place) -> dict[str, str | None]:
    """From the names of the folders below `root`, such as region=north."""
    folders = place.parent.path.removeprefix(root.path).split("/")
    pairs = (folder.partition("=") for folder in folders if "=" in folder)
    return {unquote(name): None if key == _NO_KEY else unquote(key) for name, _, key in pairs}


def _footer(place: Place, root: Place, like: _File | None) -> _File:
    with _opened(place) as file:
        metadata = file.metadata
        schema = file.schema_arrow
    schema = like.schema if like and like.schema.equals(schema, check_metadata=True) else schema
    whole = {x.name for x in schema if pa.types.is_integer(x.type) or pa.types.is_boolean(x.type)}
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    paths = (
        [groups[0].column(j).path_in_schema for j in range(groups[0].num_columns)] if groups else []
    )
    chunks = (group.column(j) for group in groups for j, path in enumerate(paths) if path in whole)
    gaps = {x.path_in_schema for x in chunks if not _is_full(x.statistics)}
    gaps |= {field.name for field in schema if pa.types.is_null(field.type)}
    keys = {name: key for name, key in _keys(place, root).items() if name not in schema.names}
    return _File(place, schema, [group.num_rows for group in groups], gaps, keys)


def _is_full(statistics: Any) -> bool:
    return statistics is not None and statistics.has_null_count and not statistics.null_count


def _common_type(name: str, files: Sequence[_File]) -> pa.DataType:
    owners = {file.schema.field(name).type: file for file in reversed(files)}
    types = list(owners)
    if len(types) > 1:
        types = [own.value_type if pa.types.is_dictionary(own) else own for own in types]
    try:
        schemas = [pa.schema([(name, own)]) for own in types]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        found = ", ".join(f"{own} in {file.place.name}" for own, file in owners.items())
        raise DataError(f"Column {name!r} has types that do not go together: {found}.") from None


def _key_type(name: str, files: Sequence[_File]) -> pa.DataType:
    """Numbers only where that loses nothing, as it would in 01."""
    keys = {file.keys[name] for file in files} - {None}
    return pa.int64() if keys and all(_WHOLE.fullmatch(str(key)) for key in keys) else pa.string()


def _types(files: Sequence[_File]) -> dict[str, pa.DataType]:
    first = files[0]
    distinct = list({id(file.schema): file for file in files}.values())
    if len(set(first.schema.names)) < len(first.schema):
        raise DataError(f"{first.place.name} has two columns of one name. Rename one.")
    for file in files:
        if odd := set(file.keys) ^ set(first.keys):
            raise DataError(f"Only some files lie in folders for {listing(sorted(odd))}.")
    for file in distinct:
        if odd := set(file.schema.names) ^ set(first.schema.names):
            raise DataError(
                f"{file.place.name} and {first.place.name} differ in {listing(sorted(odd))}."
            )
    stored = {name: _common_type(name, distinct) for name in first.schema.names}
    return stored | {name: _key_type(name, files) for name in first.keys}


def _dtype(stored: pa.DataType, *, nullable: bool, key: bool) -> Any:
    """The pandas dtype that holds every value exactly, or None for pyarrow's own choice."""
    types = pa.types
    if key:
        return "category"
    if is_text(stored):
        return TEXT
    if types.is_null(stored):
        return np.dtype(float)
    if types.is_integer(stored) or types.is_boolean(stored) or types.is_floating(stored):
        plain = np.empty(0, stored.to_pandas_dtype())
        return pd.array(plain).dtype if nullable and stored != pa.float16() else None
    usual = types.is_timestamp(stored) or types.is_duration(stored) or types.is_dictionary(stored)
    return None if usual else pd.ArrowDtype(stored)


@dataclass(frozen=True)
class _Column:
    stored: str
    type: pa.DataType
    dtype: Any
    text: bool

    def parsed(self, values: pa.ChunkedArray, options: Options) -> pd.Series:
        if self.dtype == "category" or isinstance(self.dtype, np.dtype):
            column = values.to_pandas(integer_object_nulls=True).astype(self.dtype)
        else:
            column = values.to_pandas(types_mapper=lambda _: self.dtype, use_threads=False)
        return recoded(column, options, text=self.text)


class _Piece(NamedTuple):
    """Some row groups of a file."""

    place: Place
    groups: list[int]
    keys: dict[str, Any]

    def read(self, columns: Sequence[_Column], size: int) -> list[pa.ChunkedArray]:
        with _opened(self.place) as file:
            names = [column.stored for column in columns if column.stored not in self.keys]
            table = file.read_row_groups(self.groups, names, use_threads=False)
        if len(names) and len(table) != size:
            raise DataError(f"{self.place.name} has changed since it was opened. Read it again.")
        return [self._values(table, column, size) for column in columns]

    def _values(self, table: pa.Table, column: _Column, size: int) -> pa.ChunkedArray:
        key = self.keys.get(column.stored)
        if isinstance(key, range):
            return pa.chunked_array([np.arange(key.start, key.stop, key.step, dtype=np.int64)])
        if column.stored in self.keys:
            return pa.chunked_array(
                [pa.repeat(pa.scalar(key, pa.string()).cast(column.type), size)]
            )
        try:
            values = table[column.stored]
            return values if values.type == column.type else values.cast(column.type)
        except pa.ArrowException as error:
            raise DataError(
                f"Column {column.stored!r} of {self.place.name} does not fit the type "
                f"{column.type} that the other files give it: {error}"
            ) from None


def _load(
    pieces: list[tuple[_Piece, int]],
    columns: dict[str, _Column],
    options: Options,
    names: list[str],
) -> dict[str, Any]:
    wanted = list({columns[name].stored: columns[name] for name in names}.values())
    read = [piece.read(wanted, size) for piece, size in pieces]
    values = {
        column.stored: pa.chunked_array([x for own in read for x in own[k].chunks], column.type)
        for k, column in enumerate(wanted)
    }
    return {
        name: as_read(values[columns[name].stored])
        if annex.is_as_read(name)
        else columns[name].parsed(values[columns[name].stored], options)
        for name in names
    }


def _counted(file: _File) -> dict[str, range]:
    """A named index that pandas stored as a range, and not as a column."""
    levels = (file.schema.pandas_metadata or {}).get("index_columns", [])
    ranges = (level for level in levels if isinstance(level, dict) and level["name"] is not None)
    found = {str(own["name"]): range(own["start"], own["stop"], own["step"]) for own in ranges}
    taken = (*file.schema.names, *file.keys)
    return {n: own for n, own in found.items() if len(own) == sum(file.sizes) and n not in taken}


def _partitions(
    files: Sequence[_File], counted: list[str], most_rows: int
) -> Iterator[list[tuple[_Piece, int]]]:
    """Whole row groups, of several files where these are small."""
    pieces: list[tuple[_Piece, int]] = []
    for file in files:
        ranges = _counted(file) if counted else {}
        start = 0
        for group, size in enumerate(file.sizes):
            held = sum(own for _, own in pieces)
            if pieces and size and (held + size > most_rows or len(pieces) >= _MOST_FILES):
                yield pieces
                pieces = []
            keys = file.keys | {name: ranges[name][start : start + size] for name in counted}
            pieces += [(_Piece(file.place, [group], keys), size)] * bool(size)
            start += size
    yield pieces


def _index(schema: pa.Schema, counted: list[str]) -> dict[str, str | None]:
    """By stored column, the name of its level of pandas' index."""
    about = schema.pandas_metadata or {}
    levels = [level for level in about.get("index_columns", []) if level in schema.names]
    names = {own.get("field_name"): own["name"] for own in about.get("columns", [])}
    named = {
        level: None if _UNNAMED.fullmatch(str(names[level])) else names[level] for level in levels
    }
    return {name: name for name in counted} | named


def read_parquet(root: Place, places: list[Place], options: Options, findings: Findings) -> Stored:
    files = [_footer(places[0], root, None)]
    for place in places[1:]:
        files.append(_footer(place, root, files[-1]))
    first = files[0]
    counted = [name for name in _counted(first) if all(name in _counted(x) for x in files)]
    types = _types(files) | dict.fromkeys(counted, pa.int64())
    index = _index(first.schema, counted)
    for name, level in list(index.items()):
        copied = level != name and level in types
        if not options.row_numbers and (copied or (not level and pa.types.is_integer(types[name]))):
            del index[name], types[name]
    stored = [*index, *(name for name in types if name not in index)]
    spelt = [name if index.get(name) in (None, *types) else str(index[name]) for name in stored]
    names = column_names(spelt, root.name, findings)
    described = (first.schema.pandas_metadata or {}).get("columns", [])
    declared = {x.get("field_name") for x in described if _NULLABLE.fullmatch(x["numpy_type"])}
    gaps = set().union(*(file.gaps for file in files))
    text = options.text_columns(names)
    columns = {}
    for name, own in zip(names, stored, strict=True):
        may_lack = own in declared or (own in gaps and not pa.types.is_floating(types[own]))
        dtype = _dtype(types[own], nullable=may_lack, key=own in first.keys)
        columns[name] = _Column(own, types[own], dtype, name in text)
    columns |= {annex.as_read(k): columns[name] for k, name in enumerate(names)}
    most_rows = max(2 * options.blocksize // (_CELL_BYTES * max(len(names), 1)), 1)
    parts = tuple(
        Part(sum(size for _, size in pieces), partial(_load, pieces, columns, options))
        for pieces in _partitions(files, counted, most_rows)
    )
    meta = pd.DataFrame(_load([], columns, options, list(columns)))
    if any(isinstance(dtype, pd.CategoricalDtype) for dtype in meta.dtypes):
        meta = dd.utils.clear_known_categories(meta)
    findings.notes.append("Parquet, with its stored types.")
    levels = tuple((names[k], level) for k, level in enumerate(index.values()))
    return Stored(parts, meta, Origin("parquet", ".parquet", tuple(map(Heading, spelt))), levels)
