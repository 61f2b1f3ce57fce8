"""Between chunked arrays and a dask frame, without computing."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias

from dask_outliers.engine.partitions import Frame, Job, Partitions, constant
from dask_outliers.imports import da, dd
from dask_outliers.numerics.arrays import Array

#: Makes a frame's column from an array, or the reverse.
Conversion = Callable[[Any], Any]


def is_chunked(array: Any) -> bool:
    return isinstance(array, da.Array)


def _joined(held: pd.DataFrame, blocks: list[Array], readers: dict[Hashable, Any]) -> pd.DataFrame:
    """The columns of `readers`: the next block through its reader, or else the held column."""
    rest = iter(blocks)
    columns = {name: read(next(rest)) if read else held[name] for name, read in readers.items()}
    return pd.DataFrame({name: column.array for name, column in columns.items()}, held.index)


def frame_of(
    columns: Mapping[Hashable, tuple[Any, Conversion]], index: pd.Index
) -> tuple[Frame, list[int]]:
    """A frame of 1-D arrays, lazy if any is chunked, and the lengths of its partitions.

    It is cut wherever one of the arrays is.
    """
    chunked = {name: array for name, (array, _) in columns.items() if is_chunked(array)}
    loaded = {n: read(array).array for n, (array, read) in columns.items() if n not in chunked}
    held = pd.DataFrame(loaded, index, copy=False)
    if not chunked:
        return held, [len(index)]
    cuts = {int(cut) for array in chunked.values() for cut in np.cumsum(array.chunks[0])}
    edges = [0, *(sorted(cuts - {0}) or [0])]
    lengths = np.diff(edges).tolist()
    readers = {name: read if name in chunked else None for name, (_, read) in columns.items()}
    blocks = [array.rechunk((tuple(lengths),)).to_delayed() for array in chunked.values()]
    views = [constant(held.iloc[start:stop]) for start, stop in itertools.pairwise(edges)]
    rows = [list(own) for own in zip(*blocks, strict=True)]
    parts = Partitions(views, None).map(Job(_joined, readers), rows).parts
    meta = _joined(held.iloc[:0], [np.empty(0, a.dtype) for a in chunked.values()], readers)
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts, meta, verify_meta=False), lengths


def _partitions(frame: Frame) -> Partitions:
    """`to_delayed`, with each alias carrying its own key.

    Those of `from_delayed(verify_meta=False)` carry their target's, which breaks array fusion.
    """
    parts, layer = frame.to_delayed(), f"outliers-frame-{uuid.uuid4().hex}"
    tasks = {
        key: Alias(key, task.target) if isinstance(task, Alias) else task
        for key, task in parts[0].dask.items()
    }
    graph = HighLevelGraph.from_collections(layer, tasks)
    return Partitions([Delayed(part.key, graph, layer=layer) for part in parts], None)


def _array(frame: pd.DataFrame, name: Hashable, write: Conversion) -> Array:
    return write(frame[name])


def arrays_of(
    frame: Frame, writers: Mapping[Hashable, Conversion], lengths: Sequence[int]
) -> dict[Hashable, Any]:
    """Some columns as arrays. Those of a dask frame are lazy, and share its tasks."""
    if isinstance(frame, pd.DataFrame):
        return {name: write(frame[name]) for name, write in writers.items()}
    parts, arrays = _partitions(frame), {}
    for name, write in writers.items():
        meta, blocks = write(frame._meta[name]), parts.map(Job(_array, name, write)).parts
        pairs = zip(blocks, lengths, strict=True)
        arrays[name] = da.concatenate([da.from_delayed(b, (n,), meta=meta) for b, n in pairs])
    return arrays
