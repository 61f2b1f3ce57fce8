"""Passes over a frame's rows as the user gave them, each known by its position in the file."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dask_outliers.data.layout import chunks
from dask_outliers.engine.partitions import Frame, Job, Partitions
from dask_outliers.numerics.merging import fold

T = TypeVar("T")


def _fold(frame: pd.DataFrame, offset: int, job: Job, block_rows: int) -> Any:
    return fold(job.run(rows, offset + at) for at, rows in chunks(frame, block_rows))


class NumberedRows:
    """Some columns of a frame. Opening it counts the rows of each partition."""

    def __init__(self, frame: Frame, columns: Sequence[Hashable], block_rows: int) -> None:
        self._parts = Partitions.of(frame, list(dict.fromkeys(columns)))
        self._offsets = np.cumsum([0, *self._parts.map(Job(len)).gather()[:-1]]).tolist()
        self._block_rows = block_rows

    def reduce(self, statistic: Callable[..., T], *arguments: Any) -> T:
        """Merge `statistic(rows, position of the first, *arguments)` in one pass."""
        job = Job(_fold, Job(statistic, *arguments), self._block_rows)
        return self._parts.map(job, self._offsets).reduce()
