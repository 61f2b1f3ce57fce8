"""A table that tasks write in parts, in any order and any number of times."""

from __future__ import annotations

import shutil
import tempfile
import uuid
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dask_outliers.files import Place
from dask_outliers.io import csv_writer, office_writers
from dask_outliers.io.formats import Format
from dask_outliers.io.restoring import Source, described, table_of
from dask_outliers.io.stored import Heading, Origin

_COPY_BYTES = 1 << 23  # at a time: above the least part of an upload to a store
_BATCH_ROWS = 1 << 14


def _encodings(schema: pa.Schema) -> dict[str, Any]:
    """A dictionary of floats, and the range of a category, take long and are of little use."""
    return {
        "use_dictionary": [x.name for x in schema if not pa.types.is_floating(x.type)],
        "write_statistics": [x.name for x in schema if not pa.types.is_dictionary(x.type)],
        "write_batch_size": _BATCH_ROWS,
    }


@dataclass(frozen=True, eq=False)
class PartedTable:
    """`empty` is the table without rows, whose types every part gets.

    A Parquet table of several parts becomes a folder of them. If it is to be `one_file`, its
    types are settled only as they are joined, since a user's frame may not declare them.
    """

    place: Place
    format: Format
    origin: Origin
    empty: pa.Table
    headings: Mapping[str, Heading]
    one_file: bool = False

    @classmethod
    def start(
        cls,
        place: Place,
        target: Format,
        origin: Origin,
        rows: pd.DataFrame,
        sources: Mapping[Hashable, Source],
        *,
        one_file: bool = False,
    ) -> PartedTable:
        """For a table whose columns are those of some `rows`."""
        empty = described(table_of(rows, sources, target), rows, target).slice(0, 0)
        names = dict(zip(rows.columns, empty.column_names, strict=True))
        headings = {names[name]: own.heading for name, own in sources.items() if name in names}
        table = cls(place, target, origin, empty, headings, one_file)
        table._folder.mkdir()
        return table

    @property
    def _folder(self) -> Place:
        return self.place.parent / f"{self.place.name}.parts"

    def write(self, rows: pd.DataFrame, offset: int, sources: Mapping[Hashable, Source]) -> None:
        """Write the part for the input's rows at `offset`, replacing any earlier try."""
        if not len(rows):
            return
        table = table_of(rows, sources, self.format)
        part = self._folder / f"part-{offset:012d}.{self.format.name}"
        draft = part if part.fs else self.place.parent / f"{uuid.uuid4().hex}.partial"
        with draft.open("wb") as file:
            if self.format.name == "csv":
                file.write(csv_writer.lines(table, self.format.dialect))
            else:
                self._write_arrow(self._typed(table, rows), file)
        if draft != part:  # in a store a file appears whole by itself
            draft.replace(part)

    def _typed(self, table: pa.Table, rows: pd.DataFrame) -> pa.Table:
        if self.one_file:
            return described(table, rows, self.format)
        return table.cast(self.empty.schema)

    def _write_arrow(self, table: pa.Table, file: object) -> None:
        if self.format.name == "parquet":
            pq.write_table(table, file, **_encodings(table.schema))
            return
        with pa.ipc.new_stream(file, table.schema) as stream:
            stream.write_table(table)

    def _tables(self, parts: list[Place]) -> Iterator[pa.Table]:
        for part in parts:
            content = pa.BufferReader(part.read_bytes())
            if self.format.name == "parquet":
                yield pq.ParquetFile(content).read()
            else:
                yield pa.ipc.open_stream(content).read_all()

    def _join_text(self, parts: list[Place]) -> None:
        with self.place.open("wb") as whole:
            whole.write(csv_writer.header(self.empty.column_names, self.format.dialect))
            for part in parts:
                with part.open() as piece:
                    shutil.copyfileobj(piece, whole, _COPY_BYTES)
                part.remove()

    def _join_parquet(self, parts: list[Place]) -> None:
        if len(parts) == 1 or (parts and not self.one_file):
            (parts[0] if len(parts) == 1 else self._folder).replace(self.place)
            return
        schemas = [table.schema for table in self._tables(parts)] or [self.empty.schema]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        with (
            self.place.open("wb") as file,
            pq.ParquetWriter(file, schema, **_encodings(schema)) as writer,
        ):
            for table in self._tables(parts):
                writer.write_table(table.cast(schema))

    def _join_locally(self, parts: list[Place]) -> None:
        """Their libraries write only to a path."""
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "table")) if self.place.fs else self.place.path
            tables = self._tables(parts)
            if self.format.name == "xlsx":
                office_writers.write_workbook(tables, self.empty.column_names, path, self.origin)
            else:
                whole = pa.concat_tables(list(tables) or [self.empty], promote_options="permissive")
                office_writers.write_statistical(
                    whole, path, self.headings, self.origin, self.format
                )
            if self.place.fs:
                self.place.fs.put_file(path, self.place.path)

    def finish(self) -> None:
        joins = {"csv": self._join_text, "parquet": self._join_parquet}
        joins.get(self.format.name, self._join_locally)(self._folder.children())
        self._folder.remove()
