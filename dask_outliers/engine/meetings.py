"""Bringing together the rows that share a key, and taking an answer back to each of them.

Only a narrow note on each row is shuffled. The frame itself keeps its partitions and its order.
"""

from __future__ import annotations

import pickle
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd

from dask_outliers.engine.maps import framed, placed
from dask_outliers.engine.partitions import Frame, Job, Partitions, constant, schema
from dask_outliers.engine.resources import cluster_client
from dask_outliers.errors import DataError
from dask_outliers.imports import dd
from dask_outliers.numerics.arrays import Array

#: Columns of every note. Rows with the same KEY meet, and RECORD tells a frame's rows apart.
KEY = "key"
RECORD = "record"
POSITION = "position"
#: The row's partition in the frame that is answered, or -1 for a row of another frame.
HOME = "home"
#: Takes some rows and the position of the first; returns their KEY, RECORD and further columns.
Noting = Callable[[pd.DataFrame, int], dict[str, Any]]


class _Spool:
    """A temporary folder of partitions, which lasts as long as any graph that reads it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self._folder = Path(tempfile.mkdtemp(prefix="outliers-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def write(self, part: pd.DataFrame, number: int) -> None:
        part.to_pickle(self._folder / str(number), compression=None)

    def read(self, number: int) -> pd.DataFrame:
        return pickle.loads((self._folder / str(number)).read_bytes())


def _kept(parts: Partitions) -> Partitions:
    """Computed once. A cluster spills what it holds, and threads need a folder for that."""
    if len(parts.parts) == 1 or cluster_client() is not None:
        return parts.persist()
    spool = _Spool()
    numbers = range(len(parts.parts))
    parts.map(Job(spool.write), numbers).gather()
    return Partitions(numbers, None).map(Job(spool.read))


def _noted(rows: pd.DataFrame, offset: int, home: int, noting: Noting) -> pd.DataFrame:
    notes = pd.DataFrame(noting(rows, offset))
    notes[POSITION] = np.arange(offset, offset + len(rows), dtype=np.int64)
    notes[HOME] = np.full(len(rows), home, np.int64)
    return notes


def _whole(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(pieces, ignore_index=True)


def _answers(notes: pd.DataFrame, job: Job) -> pd.DataFrame:
    answers = pd.DataFrame(job.run(notes))
    for name in (RECORD, POSITION, HOME):
        answers[name] = notes[name].to_numpy()
    return answers[answers[HOME] >= 0]


def _attached(
    rows: pd.DataFrame, offset: int, answers: pd.DataFrame, records: Callable[..., Array]
) -> pd.DataFrame:
    """By key, since dask does not promise a partition the same order of rows each time."""
    own = records(rows, offset)
    order = np.lexsort((answers[POSITION], answers[RECORD]))
    place = np.argsort(own, kind="stable")
    if not np.array_equal(answers[RECORD].to_numpy()[order], own[place]):
        raise DataError(
            "the frame's partitions hold other rows than when they were last computed. "
            "Call persist() on it first, or save it and read it again."
        )
    answers = answers.drop(columns=[RECORD, POSITION, HOME], errors="ignore")
    return pd.concat([rows, answers.take(order[np.argsort(place)]).set_axis(rows.index)], axis=1)


def _parts(frame: Frame) -> tuple[Partitions, list[Any]]:
    if isinstance(frame, pd.DataFrame):
        return Partitions([constant(frame)], None), [0]
    return placed(frame)


@dataclass(frozen=True)
class Meeting:
    """The notes on the rows of some frames, in partitions that each hold all those of a key."""

    frame: Frame
    notes: Partitions
    meta: pd.DataFrame

    @classmethod
    def of(cls, frames: Sequence[tuple[Frame, Noting]]) -> Meeting:
        """Read each frame once. The first is the one that is answered."""
        frames = [(x if isinstance(x, pd.DataFrame) else x.optimize(), y) for x, y in frames]
        first, first_noting = frames[0]
        meta = _noted(schema(first).iloc[:0], 0, 0, first_noting)
        notes: list[Any] = []
        most = 1
        for frame, noting in frames:
            parts, offsets = _parts(frame)
            homes = [-1] * len(offsets) if notes else range(len(offsets))
            notes += parts.map(Job(_noted, noting), offsets, homes).parts
            most = max(most, len(offsets))
        if most == 1:
            lazy = not all(isinstance(frame, pd.DataFrame) for frame, _ in frames)
            met = Partitions([notes], None if lazy else "sync").map(Job(_whole))
        else:
            with dask.config.set({"dataframe.convert-string": False}):
                shuffled = dd.from_delayed(notes, meta).shuffle(on=KEY, ignore_index=True)
                met = Partitions(shuffled.to_delayed(), None)
        return cls(first, _kept(met), meta)

    def reduce(self, job: Job) -> Any:
        """Merge a statistic of the notes."""
        return self.notes.map(job).reduce()

    def answered(self, job: Job, records: Callable[[pd.DataFrame, int], Array]) -> Frame:
        """The first frame, with the columns that `job` gives for the notes that have met.

        `records` gives the RECORD of its rows again.
        """
        frame = self.frame
        answers = self.notes.map(Job(_answers, job))
        if isinstance(frame, pd.DataFrame):
            return _attached(frame, 0, _whole(answers.gather()), records)
        meta = _answers(self.meta, job)
        if len(answers.parts) > 1:
            with dask.config.set({"dataframe.convert-string": False}):
                homes = list(range(frame.npartitions + 1))
                sent = dd.from_delayed(answers.parts, meta).set_index(HOME, divisions=homes)
                answers = Partitions(sent.to_delayed(), None)
        parts, offsets = placed(frame)
        joined = parts.map(Job(_attached, records), offsets, _kept(answers).parts)
        return framed(joined, _attached(schema(frame), 0, meta, records), like=frame)
