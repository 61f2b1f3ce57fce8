"""Save a frame, in the manner of the file that it came from."""

from __future__ import annotations

import os
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, check_frame, schema
from dask_outliers.errors import DataError, DataWarning, listing
from dask_outliers.files import draft_of, file_target
from dask_outliers.io.formats import SUFFIXES, Format
from dask_outliers.io.parted import PartedTable
from dask_outliers.io.reader import open_table
from dask_outliers.io.restoring import Source
from dask_outliers.io.stored import Dialect, Origin, Stored

_PART_ROWS = 250_000  # bounds the memory of a task, and the text of a column
_ALIKE = 0.5  # of the cells: rows that share fewer with those of their numbers are other rows


def _flat(rows: pd.DataFrame) -> pd.DataFrame:
    """With the named levels of the index as columns."""
    named = [name for name in rows.index.names if name is not None and name not in rows.columns]
    return rows.reset_index(named) if named else rows


def _equal(one: pd.Series, other: pd.Series) -> np.ndarray:
    blank = one.isna().to_numpy(), other.isna().to_numpy()
    both = ~(blank[0] | blank[1])
    found = blank[0] & blank[1]
    found[both] = [np.all(x == y) for x, y in zip(one[both], other[both], strict=True)]
    return found


def _sources(rows: pd.DataFrame, like: Stored | None) -> dict[Hashable, Source]:
    """The input's cells as read, where the index still numbers its rows and a value is the same.

    Only columns that are still numbers, or still not, count.
    """
    if like is None:
        return {}
    shared = {
        name: k
        for k, name in enumerate(like.names)
        if name in rows and rows[name].dtype.kind == like.meta[name].dtype.kind
    }
    numbered = rows.index.dtype.kind in "iu" and rows.index.nlevels == 1
    labels = rows.index.to_numpy() if numbered else np.full(len(rows), -1)
    known = (labels >= 0) & (labels < like.starts[-1])
    own = like.take(np.where(known, labels, 0)) if like.starts[-1] and len(rows) else like.meta
    if len(own) < len(rows):
        return {}
    same = {name: _equal(rows[name], own[name]) & known for name in shared}
    aligned = np.mean(list(same.values()), axis=0) > _ALIKE if same else known
    return {
        name: Source(
            like.origin.headings[k],
            like.origin.form,
            own[annex.as_read(k)],
            ~(same[name] & aligned),
        )
        for name, k in shared.items()
    }


def _write(rows: pd.DataFrame, offset: int, table: PartedTable, like: Stored | None) -> int:
    rows = _flat(rows)
    table.write(rows, offset, _sources(rows, like))
    return len(rows)


def _format(suffix: str, origin: Origin | None) -> Format:
    if (name := SUFFIXES.get(suffix)) is None:
        raise DataError(f"the ending {suffix!r} names no format. Use {listing(SUFFIXES, 12)}.")
    if origin is not None and origin.form == name:
        return replace(Format.like(origin), suffix=suffix)
    return Format(name, suffix, Dialect(sep="\t" if suffix in (".tsv", ".tab") else ","))


def write(
    frame: Frame,
    path: str | os.PathLike[str],
    like: str | os.PathLike[str] | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """Save a frame as one CSV, Parquet, Excel, SPSS or Stata file.

    A named index becomes columns, and any other is left out. In a workbook, the cells that a
    status column calls changed are coloured. An earlier file is replaced only by a whole one.

    Parameters
    ----------
    frame : pandas.DataFrame or dask.dataframe.DataFrame
        Such as the result of `impute`.
    path : str or path-like
        A file or a URL. Its ending chooses the format: .csv, .tsv, .parquet, .xlsx, .sav or .dta.
    like : str or path-like, optional
        The file that the frame was read from. The new one gets its dialect, labels and declared
        codes. While the frame keeps the index that `read` gave it, unchanged cells are also
        written as they stand there.
    storage_options : mapping, optional
        For fsspec, if either is a URL.
    **options
        Those with which `like` was read, such as `encoding`, `decimal`, `missing` or `sheet`.

    Raises
    ------
    DataError
        If the format cannot hold the table.

    Examples
    --------
    >>> import dask_outliers
    >>> with open("firms.csv", "w") as file:
    ...     for line in ["firm;wages", "1;1.250,50", "2;80"]:
    ...         print(line, file=file)
    >>> firms = dask_outliers.read("firms.csv")
    >>> dask_outliers.write(firms.assign(half=firms["wages"] / 2), "new.csv", like="firms.csv")
    >>> print(open("new.csv").read().strip())
    firm;wages;half
    1;1.250,50;625,25
    2;80;40
    """
    check_frame("frame", frame)
    target = file_target(path, storage_options)
    original = None
    if options and like is None:
        raise TypeError(
            f"{listing(options)} would say how to read the file like=, and none is given."
        )
    if like is not None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # `read` has said it
            original = open_table(
                like, numbers=(), storage_options=storage_options, **options
            ).stored
    origin = Origin() if original is None else original.origin
    form = _format(target.suffix.lower(), None if original is None else origin)
    empty = _flat(schema(frame).iloc[:0])
    form.check(empty, len(frame) if form.name == "xlsx" else 0)
    folder = draft_of(target)
    try:
        draft = folder / target.name
        sources = _sources(empty, original)
        table = PartedTable.start(draft, form, origin, empty, sources, one_file=True)
        reduce_placed_rows(frame, Job(_write, table, original), _PART_ROWS)
        table.finish()
        draft.settle(like=target)
        draft.replace(target)
    finally:
        folder.remove()
