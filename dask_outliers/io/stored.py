"""An opened file: its partitions, each cell as it was read, and how the file was written."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_outliers.data import annex
from dask_outliers.errors import DataError, listing
from dask_outliers.imports import dd

#: What a column holds as it was read: typed values; text; text after a letter for each cell's
#: type (see `tagged`); or numbers that mean something only in the file's own format.
VALUES = "values"
TEXT = "text"
TAGGED = "tagged"
NATIVE = "native"


@dataclass(frozen=True)
class Dialect:
    """How a text file is written. `quotes_text` says that text is quoted without need."""

    encoding: str = "utf-8"
    mark: bytes = b""
    sep: str = ","
    decimal: str = "."
    newline: str = "\n"
    quotes_text: bool = True


@dataclass(frozen=True)
class Heading:
    """A column of a file.

    Attributes
    ----------
    spelt
        Its name as the file has it.
    plain
        Whether its text is right in any CSV file: no decimal commas, groups of digits or units.
    decimal
        The mark of its fractions, if it has any.
    truths
        How it spells true and false.
    about
        For SAS, SPSS and Stata: its labels and declarations, by the keyword that writes them.
    """

    spelt: str
    holds: str = VALUES
    plain: bool = True
    decimal: str | None = None
    truths: tuple[str, str] = ("true", "false")
    about: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Origin:
    """`form` is a format's name, and `headings` go with the table's columns in order."""

    form: str = "csv"
    suffix: str = ".csv"
    headings: tuple[Heading, ...] = ()
    dialect: Dialect = Dialect()
    title: str = ""


class Part(NamedTuple):
    """So many rows, and a function from the names of some columns to their arrays."""

    size: int
    load: Callable[[Sequence[str]], Mapping[str, Any]]


def is_text(own: pa.DataType) -> bool:
    return pa.types.is_string(own) or pa.types.is_large_string(own)


def as_read(values: pa.Array | pa.ChunkedArray) -> Any:
    """Arrow values as a column, without a copy or a conversion."""
    return pd.arrays.ArrowExtensionArray(values)


@dataclass(frozen=True)
class _Reading:
    """A partition. A class, as dask would look into a tuple."""

    part: Part
    start: int
    index: tuple[tuple[str, str | None], ...]

    def __call__(self, columns: Sequence[str]) -> pd.DataFrame:
        levels = [name for name, _ in self.index]
        arrays = self.part.load([*columns, *levels])
        rows = pd.RangeIndex(self.start, self.start + self.part.size)
        own = {name: getattr(values, "array", values) for name, values in arrays.items()}
        return _indexed(pd.DataFrame(own, rows, copy=False), columns, self.index)


def _indexed(
    frame: pd.DataFrame, columns: Sequence[str], index: Sequence[tuple[str, str | None]]
) -> pd.DataFrame:
    if index:
        frame = frame.set_index([name for name, _ in index]).rename_axis([x for _, x in index])
    return frame if list(frame.columns) == list(columns) else frame[list(columns)]


def _load(reading: _Reading, names: tuple[str, ...], columns: Any = None) -> pd.DataFrame:
    return reading(names if columns is None else columns)


@dataclass(frozen=True)
class Stored:
    """`meta` has the parsed columns, and then each again under `annex.as_read` of its position.

    `index` pairs the columns that pandas stored as its index with the names of their levels.
    """

    parts: tuple[Part, ...]
    meta: pd.DataFrame
    origin: Origin
    index: tuple[tuple[str, str | None], ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.meta.columns[: len(self.origin.headings)])

    @property
    def starts(self) -> list[int]:
        """The first row of each part, and then the number of rows."""
        return [0, *itertools.accumulate(part.size for part in self.parts)]

    def frame(self, columns: Sequence[str], *, indexed: bool = False) -> dd.DataFrame:
        """Under the stored index if `indexed` and there is one, and else the rows' numbers."""
        index = self.index if indexed else ()
        columns = [name for name in columns if name not in dict(index)]
        *starts, total = self.starts
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_map(
                _load,
                [_Reading(*pair, index) for pair in zip(self.parts, starts, strict=True)],
                args=[tuple(columns)],
                meta=_indexed(self.meta, columns, index),
                divisions=None if index or not total else (*starts, total - 1),
                label=f"read-{self.origin.form}",
                enforce_metadata=False,
            )

    def whole(self) -> pd.DataFrame:
        """All the columns of a table that has one part."""
        return _Reading(self.parts[0], 0, ())(self.meta.columns)

    def take(self, rows: np.ndarray) -> pd.DataFrame:
        """All the columns of some rows, by their numbers from 0."""
        starts = self.starts
        needed = np.unique(np.searchsorted(starts, rows, "right") - 1).tolist() or [0]
        pieces = [_Reading(self.parts[k], starts[k], ())(self.meta.columns) for k in needed]
        return pd.concat(pieces).loc[rows]


def _cast(part: Part, names: dict[str, str], meta: pd.DataFrame, columns: Sequence[str]) -> Any:
    arrays = part.load([names[name] for name in columns])
    return {name: pd.Series(arrays[names[name]]).astype(meta[name].dtype) for name in columns}


def stacked(tables: Sequence[Stored], files: Sequence[str]) -> Stored:
    """Files of one table, which are each read alone. The first says how they were written."""
    first = tables[0]
    if len(tables) == 1:
        return first

    def sorts(table: Stored) -> set[tuple[str, bool, str]]:
        pairs = zip(table.names, table.origin.headings, strict=True)
        return {(name, table.meta[name].dtype.kind in "iuf", own.holds) for name, own in pairs}

    metas = []
    renamings = []
    for table, file in zip(tables, files, strict=True):
        if odd := {name for name, *_ in sorts(table) ^ sorts(first)}:
            raise DataError(
                f"{file} and {files[0]} differ in the presence or type of "
                f"{listing(sorted(odd))}. Read them one by one."
            )
        places = enumerate(map(table.names.index, first.names))
        names = {x: x for x in first.names} | {
            annex.as_read(k): annex.as_read(j) for k, j in places
        }
        renamings.append(names)
        metas.append(table.meta[list(names.values())].set_axis(list(names), axis=1))
    meta = pd.concat(metas)
    parts = (
        Part(part.size, partial(_cast, part, names, meta))
        for table, names in zip(tables, renamings, strict=True)
        for part in table.parts
    )
    return replace(first, parts=tuple(parts), meta=meta)


def _sliced(rows: pd.DataFrame, columns: Sequence[str]) -> Any:
    return {name: rows[name] for name in columns}


def held(frame: pd.DataFrame, origin: Origin, blocksize: int) -> Stored:
    """Of a table that is in memory, with the columns of `Stored.meta`."""
    step = max(blocksize // (8 * max(len(origin.headings), 1)), 1)
    pieces = (frame.iloc[start : start + step] for start in range(0, len(frame), step))
    parts = tuple(Part(len(piece), partial(_sliced, piece)) for piece in pieces)
    return Stored(parts, frame.iloc[:0].reset_index(drop=True), origin)
