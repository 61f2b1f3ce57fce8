"""Row maps: lazy on a dask frame, eager and on every core on a pandas frame.

New columns are attached by position inside each partition. Nothing is ever aligned on the
index, which may repeat from one partition to the next.
"""

from __future__ import annotations

import itertools
import operator
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.engine.partitions import (
    Frame,
    Job,
    Partitions,
    constant,
    each_block,
    schema,
    shared,
)
from dask_outliers.imports import dd
from dask_outliers.numerics.merging import fold

#: As `block_rows`: each partition is taken whole.
WHOLE = sys.maxsize
#: Takes some rows and the position of the first in the file; returns columns by name.
RowFunction = Callable[[pd.DataFrame, int], dict[Hashable, Any]]


def _joined(pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    series = [pd.Series(piece, dtype=piece.dtype, copy=False) for piece in pieces]
    return pd.concat(series, ignore_index=True).array


def assembled(
    frame: pd.DataFrame | None,
    pieces: list[dict[Hashable, Any]],
    *,
    parallel: bool = False,
    annexing: bool = False,
) -> pd.DataFrame:
    """The columns of some blocks in `frame`, or as a frame of their own under the index at None.

    The frame loses its annex, unless the columns are for `annexing` too.
    """
    if frame is None:
        first, *rest = (piece.pop(None) for piece in pieces)
        result = pd.DataFrame(index=first.append(rest))
    else:
        result = (frame if annexing else annex.without(frame)).copy(deep=not _copies_on_write())
    columns = [[piece[name] for piece in pieces] for name in pieces[0]]
    if parallel:
        joined = Partitions(list(map(constant, columns)), "threads").map(Job(_joined)).gather()
    else:
        joined = list(map(_joined, columns))
    added: dict[Hashable, pd.Series] = {}
    for name, values in zip(pieces[0], joined, strict=True):
        column = pd.Series(values, index=result.index, dtype=values.dtype, copy=False)
        (result if name in result.columns else added)[name] = column
    # All share one index object, so nothing is aligned.
    whole = pd.concat([result, pd.DataFrame(added, copy=False)], axis=1)
    whole.columns.name, whole.attrs = result.columns.name, result.attrs
    return whole


@dataclass(frozen=True, eq=False)
class RowMap:
    """A function of rows, applied `block_rows` at a time.

    Its columns replace or join those of the frame. With `table`, they make a frame of their own
    instead, and the entry under None is that frame's index.
    """

    function: RowFunction
    block_rows: int
    table: bool = False
    annexing: bool = False

    def _assembled(self, frame: pd.DataFrame, pieces: list[Any], *, parallel: bool = False) -> Any:
        own = None if self.table else frame
        return assembled(own, pieces, parallel=parallel, annexing=self.annexing)

    def pieces(self, frame: pd.DataFrame, offset: int) -> list[dict[Hashable, Any]]:
        return list(each_block(self.function, frame, offset, self.block_rows))

    def __call__(self, frame: pd.DataFrame, offset: int = 0) -> pd.DataFrame:
        return self._assembled(frame, self.pieces(frame, offset))

    def over(self, frame: Frame, *, positions: bool = False) -> Frame:
        """Apply the map. Ask for `positions` if the function uses its rows' place in the file."""
        if isinstance(frame, pd.DataFrame):
            parts, offsets = Partitions.of_views(frame)
            pieces = parts.map(Job(self.pieces), offsets).gather()
            flat = [piece for part in pieces for piece in part]
            return self._assembled(frame, flat, parallel=len(flat) > 1)
        meta = self(schema(frame))
        if positions:
            return self._with_positions(frame, meta)
        job = shared(Job(self).among(frame.npartitions))
        return frame.map_partitions(_apply, job, meta=meta, enforce_metadata=False)

    def _with_positions(self, frame: Frame, meta: pd.DataFrame) -> Frame:
        frame = frame.optimize()
        parts, offsets = placed(frame)
        return framed(parts.map(Job(self), offsets), meta, like=frame)


def framed(parts: Partitions, meta: pd.DataFrame, *, like: Frame) -> Frame:
    """A dask frame of some partitions, which have the index of those of `like`."""
    boxes = parts.map(Job(_boxed)).parts
    divisions = like.divisions if like.known_divisions else None
    with dask.config.set({"dataframe.convert-string": False}):
        joined = dd.from_delayed(boxes, pd.Series(index=meta.index, dtype=object), divisions)
    options = {"enforce_metadata": False, "transform_divisions": False}
    return joined.map_partitions(_unboxed, meta=meta, **options)


def _boxed(frame: pd.DataFrame) -> pd.Series:
    """The rows as the one item of a series.

    `from_delayed` refuses a partition whose dtypes stray from the declared ones, as a user's may;
    and with `verify_meta=False` its result cannot be converted to a dask array.
    """
    box = np.empty(1, object)
    box[0] = frame
    return pd.Series(box, dtype=object)


def _unboxed(box: pd.Series) -> pd.DataFrame:
    return box.iloc[0]


def placed(frame: Frame) -> tuple[Partitions, list[Any]]:
    """Chain each partition's offset to the one before, which stays lazy and streams."""
    parts, offsets = frame.to_delayed(optimize_graph=False), [0]
    for part in parts[:-1]:
        offsets.append(dask.delayed(operator.add)(offsets[-1], dask.delayed(len)(part)))
    return Partitions(parts, None), offsets


def _apply(frame: pd.DataFrame, job: Job) -> pd.DataFrame:
    return job.run(frame)


def _copies_on_write() -> bool:
    return int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _fold_chunks(frame: pd.DataFrame, job: Job, block_rows: int) -> Any:
    return fold(each_block(lambda rows, _: job.run(rows), frame, 0, block_rows))


def reduce_rows(frame: Frame, columns: list[Hashable], job: Job, block_rows: int) -> Any:
    """Merge a statistic of the frame's rows, usable or not, in one pass."""
    return Partitions.of(frame, columns).map(Job(_fold_chunks, job, block_rows)).reduce()


def _fold_placed(frame: pd.DataFrame, offset: int, job: Job, block_rows: int) -> Any:
    return fold(each_block(job.run, frame, offset, block_rows))


def reduce_placed_rows(frame: Frame, job: Job, block_rows: int) -> Any:
    """`reduce_rows` for a statistic that also takes the position of its first row in the file."""
    in_memory = isinstance(frame, pd.DataFrame)
    parts, offsets = Partitions.of_views(frame) if in_memory else placed(frame.optimize())
    return parts.map(Job(_fold_placed, job, block_rows), offsets).reduce()


class NumberedRows:
    """Some columns of a frame. Opening it counts the rows of each partition."""

    def __init__(self, frame: Frame, columns: Sequence[Hashable], block_rows: int) -> None:
        self._parts = Partitions.of(frame, list(dict.fromkeys(columns)))
        self._offsets = [0, *itertools.accumulate(self._parts.map(Job(len)).gather()[:-1])]
        self._block_rows = block_rows

    def reduce(self, statistic: Callable[..., Any], *arguments: Any) -> Any:
        """Merge `statistic(rows, position of the first, *arguments)` in one pass."""
        job = Job(_fold_placed, Job(statistic, *arguments), self._block_rows)
        return self._parts.map(job, self._offsets).reduce()
