"""The figures of the report, from one pass: counts, totals and the records that matter most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.layout import Layout
from dask_outliers.editing.balancing import Treated
from dask_outliers.editing.examination import Examination, Examiner
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, narrowed
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import is_judged
from dask_outliers.numerics.arrays import Array
from dask_outliers.report import totals
from dask_outliers.report.aggregates import Summary, summary_of
from dask_outliers.report.totals import Sums
from dask_outliers.rules.checking import Tally
from dask_outliers.verbs import edits

#: The most records that are listed, and the most values that they may hold together.
MAX_RECORDS, MAX_CELLS = 500, 20_000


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
    scale : the edited totals, without the signs of their cells
    shares : their changes as shares of those
    settled : the share of all the suggested change that is in the first 1, 2, ... of them
    examination, edits : those records, and their suspect cells under their place in `top`
    additive : for each variable, whether its total means something
    """

    domains: Layout
    sums: Sums
    counts: Counts
    top: Leaders
    scale: Array
    shares: Array
    settled: Array
    examination: Examination
    edits: pd.DataFrame
    additive: list[bool]

    @property
    def errors(self) -> Array:
        """By how much the suspect cells put each total too high."""
        return self.sums.totals[totals.REVIEWED] - self.sums.totals[totals.EDITED]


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
        absent = [
            role for role in ("weights", "id", "period") if getattr(layout.roles, role) not in known
        ]
        roles = replace(layout.roles, **dict.fromkeys(absent))  # type: ignore[arg-type]
        self.model = model
        self.reads = list(dict.fromkeys([*roles.fitted, *roles.identity]))
        self._domains = replace(layout.unpooled(), roles=roles)
        self._size = max(min(MAX_RECORDS, MAX_CELLS // len(roles.variables)), 1)

    def of(self, exam: Examination, filled: Treated | None = None) -> Gathered:
        """The statistic of a block. Its gaps are `filled` by their means, unless that is given."""
        rows = narrowed(exam.received, self.reads)
        sums, changes = totals.sums_of(exam, filled or exam.treated("edit"))
        at = np.flatnonzero(exam.flagged)
        groups = self._domains.group_of(rows)
        members = (groups, groups[is_judged(exam.scores)], groups[at])
        counts = Counts(*(np.bincount(some, minlength=self._domains.n_groups) for some in members))
        scores = exam.scores["outlier_score"][at]
        leaders = Leaders(exam.received.take(at), exam.offset + at, scores, changes, self._size)
        n_unsolved = np.array(exam.edited[1].unsolved.sum())
        summary = summary_of(exam, rows)
        return Gathered(sums, counts, leaders.pruned(), summary, Tally.of(exam.truths), n_unsolved)

    def over(self, frame: Frame) -> Gathered:
        """The statistic of a frame, from one pass."""
        job = Job(Examiner(self.model, self.of))
        return reduce_placed_rows(narrowed(frame, self.reads), job, self.model.layout.block_rows)

    def findings(self, gathered: Gathered) -> Findings:
        sums, counts, held, summary, *_ = gathered
        scale = np.where(sums.size > 0, sums.size, np.where(sums.moved, sums.moved, 1))
        top = held.take(held.largest(np.abs(held.changes / scale).max(axis=1)))
        shares = top.changes / scale
        exam = Examination(self.model, top.rows)
        places, table = edits.table(exam)
        sample = summary.sample.rows
        return Findings(
            domains=self._domains,
            sums=sums,
            counts=counts,
            top=top,
            scale=scale,
            shares=shares,
            settled=np.abs(shares).sum(axis=1).cumsum() / ((sums.moved / scale).sum() or 1),
            examination=exam,
            edits=pd.DataFrame(table, index=places),
            additive=[totals.adds_up(self.model, j, sample) for j in range(len(scale))],
        )
