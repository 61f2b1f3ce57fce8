"""A number for each row that lets two computes mean the same one.

A row's position will not do: after a merge or a shuffle, dask may give the rows of a partition in
another order each time.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.data.labels import content_keys
from dask_outliers.data.moments import weights_of
from dask_outliers.data.roles import Roles
from dask_outliers.engine.maps import framed, placed
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.numerics.arrays import Array

_NAME = annex.name("row", "ticket")
#: A ticket is a hash of the row, and then a count that tells copies apart. With the bits that are
#: left, a hash is shared by two different rows only once in ten million pairs.
_COUNT_BITS = 39


def tickets(rows: pd.DataFrame) -> Array:
    """Of rows of a frame that `with_tickets` gave. They are positive, and all different."""
    return rows[_NAME].to_numpy()


def _ticketed(rows: pd.DataFrame, offset: int, roles: Roles) -> pd.DataFrame:
    keys = content_keys(rows, roles) if len(rows) else np.empty(0, np.uint64)
    weights = weights_of(rows, roles.weights if roles.weights in rows.columns else None)
    order = np.lexsort((weights, keys))
    counts = np.empty(len(rows), np.int64)
    counts[order] = np.arange(offset, offset + len(rows), dtype=np.int64)
    hashes = (keys >> np.uint64(_COUNT_BITS + 1)).astype(np.int64)
    return rows.assign(**{_NAME: hashes << _COUNT_BITS | counts})


def with_tickets(frame: Frame, roles: Roles) -> Frame:
    """They order the rows by what they hold, and copies as they come, under any partitioning."""
    if isinstance(frame, pd.DataFrame):
        return _ticketed(frame, 0, roles)
    frame = frame.optimize()
    parts, offsets = placed(frame)
    meta = _ticketed(schema(frame), 0, roles)
    return framed(parts.map(Job(_ticketed, roles), offsets), meta, like=frame)
