"""The figures of the report, from one pass: counts, totals and the records that matter most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import as_names
from dask_outliers.editing import statuses
from dask_outliers.editing.examination import Examination, Examiner
from dask_outliers.editing.expected_errors import counted, sound
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged
from dask_outliers.numerics.arrays import Array
from dask_outliers.report.aggregates import Summary, summary_of
from dask_outliers.rules.checking import Tally
from dask_outliers.verbs import edits

#: The most records that are listed, and the most values that they may hold together.
MAX_RECORDS, MAX_CELLS = 500, 20_000


class Sums(NamedTuple):
    """For each variable: weighted totals at each stage, and counts of cells."""

    reported: Array
    edited: Array
    completed: Array
    moved: Array  # the weighted changes, without their signs
    n_edited: Array
    n_imputed: Array


class Counts(NamedTuple):
    """Records in each group. The last holds those of no known group."""

    records: Array
    judged: Array
    suspects: Array


@dataclass(frozen=True)
class Leaders:
    """Flagged records, with what their edits add to each weighted total."""

    rows: pd.DataFrame
    positions: Array
    scores: Array
    changes: Array
    size: int

    def take(self, at: Array) -> Leaders:
        arrays = (self.positions[at], self.scores[at], self.changes[at])
        return Leaders(self.rows.take(at), *arrays, self.size)

    def largest(self, amounts: Array) -> Array:
        """The first `size` records by `amounts`, then by score, then by place in the file."""
        return np.lexsort((self.positions, -self.scores, -amounts))[: self.size]

    def pruned(self) -> Leaders:
        """Keep the leaders of each variable, among whom are the leaders under any totals."""
        if len(self.scores) <= self.size:
            return self
        leaders = [self.largest(np.zeros(len(self.scores)))]
        for column in np.abs(self.changes.T):
            first = self.largest(column)
            leaders.append(first[column[first] > 0])
        return self.take(np.unique(np.concatenate(leaders)))

    def merge(self, others: Sequence[Leaders]) -> Leaders:
        parts = [part for part in (self, *others) if len(part.scores)] or [self]
        return Leaders(
            pd.concat([part.rows for part in parts]),
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.changes for part in parts]),
            self.size,
        ).pruned()


@dataclass(frozen=True)
class Findings:
    """What a model finds in a frame.

    Attributes
    ----------
    domains : the groups of `counts`, and the roles as this frame has them
    top : the suspects that matter most, in order
    shares : their changes as shares of the edited totals
    settled : the share of all the suggested change that is in the first 1, 2, ... of them
    edits : their suspect cells, indexed by place in `top`
    """

    domains: Layout
    sums: Sums
    counts: Counts
    top: Leaders
    shares: Array
    settled: Array
    edits: pd.DataFrame


def _sums(exam: Examination) -> tuple[Sums, Array]:
    """Returns also what the edits of each flagged record add to each weighted total."""
    variables = exam.model.layout.roles.variables
    sums = np.zeros((len(Sums._fields), len(variables)))
    changes = np.empty((np.count_nonzero(exam.flagged), len(variables)))
    treated = exam.treated("edit")
    for j, (variable, new, status) in enumerate(
        zip(variables, treated.new, treated.status, strict=True)
    ):
        reported = exam.weights * sound(counted(variable, exam.frame[variable.name]))
        written = exam.weights * sound(counted(variable, pd.Series(new)))
        completed = np.where(statuses.changed(status), written, reported)
        edited = np.where(status == statuses.EDITED, written, reported)
        changes[:, j] = (edited - reported)[exam.flagged]
        counts = (status == statuses.EDITED, status == statuses.IMPUTED)
        sums[:, j] = [
            x.sum() for x in (reported, edited, completed, np.abs(changes[:, j]), *counts)
        ]
    return Sums(*sums), changes


class Gathered(NamedTuple):
    """The mergeable statistic behind a report."""

    sums: Sums
    counts: Counts
    suspects: Leaders
    summary: Summary
    tally: Tally
    n_unsolved: Array


class Gatherer:
    """Finds what a report needs in frames like `known`, which may lack the weights and the id."""

    def __init__(self, known: pd.DataFrame, model: Model) -> None:
        layout = model.layout
        layout.roles.check(known)
        absent = [role for role in ("weights", "id") if getattr(layout.roles, role) not in known]
        roles = replace(layout.roles, **dict.fromkeys(absent))  # type: ignore[arg-type]
        self.model = model
        self.reads = list(dict.fromkeys([*roles.fitted, *as_names(roles.id)]))
        self._domains = replace(layout.unpooled(), roles=roles)
        self._size = min(MAX_RECORDS, MAX_CELLS // len(roles.variables))

    def of(self, exam: Examination) -> Gathered:
        """The statistic of a block."""
        rows = exam.frame[self.reads]
        sums, changes = _sums(exam)
        at = np.flatnonzero(exam.flagged)
        groups = self._domains.group_of(rows)
        members = (groups, groups[is_judged(exam.scores)], groups[at])
        counts = Counts(*(np.bincount(some, minlength=self._domains.n_groups) for some in members))
        scores = exam.scores["outlier_score"][at]
        leaders = Leaders(rows.take(at), exam.offset + at, scores, changes, self._size)
        n_unsolved = np.array(exam.treated("edit").unsolved.sum())
        summary = summary_of(exam, rows)
        return Gathered(sums, counts, leaders.pruned(), summary, Tally.of(exam.truths), n_unsolved)

    def over(self, frame: Frame) -> Gathered:
        """The statistic of a frame, from one pass."""
        job = Job(Examiner(self.model, self.of))
        return reduce_placed_rows(frame[self.reads], job, self.model.layout.block_rows)

    def findings(self, gathered: Gathered) -> Findings:
        sums, counts, held, *_ = gathered
        moved = np.where(sums.moved, sums.moved, 1)
        scale = np.where(sums.edited != 0, np.abs(sums.edited), moved)
        top = held.take(held.largest(np.abs(held.changes / scale).max(axis=1)))
        shares = top.changes / scale
        settled = np.abs(shares).sum(axis=1).cumsum() / ((sums.moved / scale).sum() or 1)
        places, table = edits.table(Examination(self.model, top.rows))
        cells = pd.DataFrame(table, index=places)
        return Findings(self._domains, sums, counts, top, shares, settled, cells)
