"""Partitions that are read once and held: many small ones as a few large ones, or a lone one.

Opening a small file costs more than all that a pass does with its rows. A lone partition is read
by one core while the others wait, and each pass would hold all of it anyway.
"""

from __future__ import annotations

from typing import Any

import dask
import pandas as pd

from dask_outliers.engine.partitions import Job, Partitions
from dask_outliers.engine.progress import Progress
from dask_outliers.engine.resources import cluster_client, free_memory
from dask_outliers.imports import dd

_CACHE_SHARE = 0.25  # of the free memory
_MANY = 100  # partitions; fewer cost a pass under a second
_SMALL = 1 << 21  # bytes: a larger partition takes longer to work on than to open
_JOINED = 64


def cache_room(frames: Partitions) -> float:
    """The bytes that a fit may keep, where these are computed."""
    return _CACHE_SHARE * free_memory(None if frames.scheduler else cluster_client())


def _if_within(frame: pd.DataFrame, limit: float) -> pd.DataFrame | None:
    return frame if 8 * frame.size <= limit else None


def _kinds(frame: pd.DataFrame) -> tuple[str, ...]:
    return tuple(
        f"category of {x.categories.dtype}" if isinstance(x, pd.CategoricalDtype) else str(x)
        for x in frame.dtypes
    )


def _joined(frames: list[Any]) -> pd.DataFrame | None:
    """None for partitions of unlike types, since joining them could change their values."""
    if any(frame is None for frame in frames) or len(set(map(_kinds, frames))) > 1:
        return None
    unlike = any(not frame.dtypes.equals(frames[0].dtypes) for frame in frames)
    return dd.dispatch.concat(frames, ignore_index=True, ignore_order=unlike)


def _is_held(frame: pd.DataFrame | None) -> bool:
    return frame is not None


def coalesced(frames: Partitions, progress: Progress | None) -> Partitions | None:
    """If there is one, or many with a small one in the middle. Of those, large ones stay apart."""
    parts = frames.parts
    if len(parts) == 1 and frames.scheduler is None:
        return frames.persist(progress)
    if len(parts) < _MANY:
        return None
    job = Job(_if_within, min(_SMALL, cache_room(frames) / len(parts)))
    middle = Partitions([parts[len(parts) // 2]], frames.scheduler)
    if not middle.map(job).map(Job(_is_held)).gather()[0]:
        return None
    small = frames.map(job).parts
    starts = range(0, len(parts), _JOINED)
    join = dask.delayed(_joined, name="outliers-join", pure=False)
    joined = Partitions([join(small[k : k + _JOINED]) for k in starts], frames.scheduler)
    joined = joined.persist(progress)
    found: list[Any] = []
    for k, own, held in zip(starts, joined.parts, joined.map(Job(_is_held)).gather(), strict=True):
        found += [own] if held else parts[k : k + _JOINED]
    return Partitions(found, frames.scheduler)
