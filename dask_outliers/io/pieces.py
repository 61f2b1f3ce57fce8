"""A stretch of a text file, from its bytes to its cells and its columns."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dask_outliers.data import annex
from dask_outliers.errors import DataError
from dask_outliers.files import Place
from dask_outliers.io import layout, stored
from dask_outliers.io.aligned import Alignment
from dask_outliers.io.cells import Column, trimmed
from dask_outliers.io.options import Options
from dask_outliers.io.scratch import Scratch
from dask_outliers.io.text import LINE_LIMIT, Text


@dataclass(frozen=True)
class Run:
    """Bytes `start:stop` of a text. Its `records` hold `size` rows of the table.

    `name` is that of any copy of them in the scratch folder.
    """

    start: int
    stop: int
    records: range
    size: int
    name: str


@dataclass(frozen=True)
class Piece:
    """Runs of one file, and the `rows` to take of them. `header` has its `names` as spelt."""

    text: Text
    sep: str
    alignment: Alignment | None
    header: tuple[str, ...]
    names: tuple[str, ...]
    runs: tuple[Run, ...]
    rows: range
    scratch: Scratch


def csv_rows(text: str, sep: str, limit: int | None = None) -> list[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 2 * LINE_LIMIT))
    return list(islice(csv.reader(io.StringIO(text, newline=""), delimiter=sep), limit))


def _ragged(rows: list[list[str]], width: int) -> tuple[list[pa.Array], np.ndarray]:
    lengths = [len(r) if layout.filled(r[width:]) else min(len(r), width) for r in rows]
    cells = [pa.array([r[j] if j < len(r) else "" for r in rows], "string") for j in range(width)]
    return cells, np.array(lengths, int)


def split(data: bytes, file: Piece) -> tuple[list[pa.Array], np.ndarray]:
    """The cells of each record that have a name, and each record's length less surplus blanks."""
    width = len(file.names)
    if file.alignment:
        return _ragged(file.alignment.rows(data.decode().lstrip("\ufeff")), width)
    names = [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=file.sep, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        return [c.combine_chunks() for c in table.columns], np.full(len(table), width)
    except pa.ArrowInvalid:
        return _ragged(csv_rows(data.decode().lstrip("\ufeff"), file.sep), width)


def _typed(
    as_read: Mapping[str, pa.Array],
    cells: Mapping[str, pa.Array],
    columns: Mapping[str, Column],
    options: Options,
) -> dict[str, pa.Array]:
    """`cells` are those as read, without their padding."""
    return {
        name: as_read[column.name] if annex.is_as_read(name) else column.typed(cells[name], options)
        for name, column in columns.items()
    }


def _converted(
    typed: Mapping[str, Any], columns: Mapping[str, Column], options: Options
) -> dict[str, Any]:
    return {
        name: stored.as_read(values)
        if annex.is_as_read(name)
        else columns[name].series(values, options)
        for name, values in typed.items()
    }


def _bytes(piece: Piece) -> Iterator[bytes]:
    """Of each run. Those that have no copy come from one reading of the text."""
    copies = [piece.scratch.find(run.name) for run in piece.runs]
    lacking = [run for run, copy in zip(piece.runs, copies, strict=True) if copy is None]
    origin = lacking[0].start if lacking else 0
    data = piece.text.between(origin, lacking[-1].stop) if lacking else b""
    for run, copy in zip(piece.runs, copies, strict=True):
        yield Place(copy).read_bytes() if copy else data[run.start - origin : run.stop - origin]


def _parsed(piece: Piece, columns: Mapping[str, Column], options: Options) -> pa.Table:
    changed = DataError(f"{piece.text.path.name} has changed since it was opened. Read it again.")
    batches = []
    for run, data in zip(piece.runs, _bytes(piece), strict=True):
        padded = [own[run.records.start : run.records.stop] for own in split(data, piece)[0]]
        bare, kept = trimmed(padded, piece.header)
        if kept.size != run.size:
            raise changed
        if kept.size < len(padded[0]):
            padded = [column.take(kept) for column in padded]
        as_read, cells = (dict(zip(piece.names, own, strict=True)) for own in (padded, bare))
        try:
            batches.append(pa.table(_typed(as_read, cells, columns, options)))
        except pa.ArrowInvalid as error:
            raise changed from error
    return pa.concat_tables(batches)[piece.rows.start : piece.rows.stop]


def _save(table: pa.Table, file: BinaryIO) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def empty(columns: Mapping[str, Column], options: Options) -> pd.DataFrame:
    cells = {column.name: pa.array([], pa.string()) for column in columns.values()}
    return pd.DataFrame(_converted(_typed(cells, cells, columns, options), columns, options))


def load(
    piece: Piece, columns: Mapping[str, Column], options: Options, names: Sequence[str]
) -> dict[str, Any]:
    """With a scratch folder of the caller's, a partition is parsed only the first time."""
    if not names:
        return {}
    names = list(dict.fromkeys(names))
    copy = f"{piece.runs[0].name}-{piece.rows.start}"
    if path := piece.scratch.find(copy):
        table = pa.ipc.open_file(pa.memory_map(path)).read_all()
    elif piece.scratch.takes_parsed and piece.scratch.is_ready:
        table = _parsed(piece, columns, options)
        piece.scratch.keep(copy, partial(_save, table))
    else:
        table = _parsed(piece, {name: columns[name] for name in names}, options)
    return _converted({name: table[name] for name in names}, columns, options)
