"""The figures of the report, from one pass: counts, totals and the records that matter most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.layout import Layout, chunks
from dask_outliers.data.roles import as_names
from dask_outliers.editing import edits, relations
from dask_outliers.editing.comparison import amounts_of
from dask_outliers.editing.scores import is_outlier
from dask_outliers.editing.treatment import status_names
from dask_outliers.editing.values import ranges
from dask_outliers.engine.maps import RowFunction, reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job
from dask_outliers.influence.moments import weights_of
from dask_outliers.models.base import Model
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.merging import fold
from dask_outliers.report.aggregates import Summary, summary_of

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
class Suspects:
    """Flagged records, with what their edits add to each weighted total."""

    rows: pd.DataFrame
    positions: Array
    scores: Array
    changes: Array
    size: int

    def take(self, at: Array) -> Suspects:
        arrays = (self.positions[at], self.scores[at], self.changes[at])
        return Suspects(self.rows.take(at), *arrays, self.size)

    def largest(self, amounts: Array) -> Array:
        """The first `size` records by `amounts`, then by score, then by place in the file."""
        return np.lexsort((self.positions, -self.scores, -amounts))[: self.size]

    def pruned(self) -> Suspects:
        """Keep the leaders of each variable, among whom are the leaders under any totals."""
        if len(self.scores) <= self.size:
            return self
        leaders = [self.largest(np.zeros(len(self.scores)))]
        for column in np.abs(self.changes.T):
            first = self.largest(column)
            leaders.append(first[column[first] > 0])
        return self.take(np.unique(np.concatenate(leaders)))

    def merge(self, others: Sequence[Suspects]) -> Suspects:
        parts = [part for part in (self, *others) if len(part.scores)] or [self]
        return Suspects(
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
    top: Suspects
    shares: Array
    settled: Array
    edits: pd.DataFrame


def _tally(
    frame: pd.DataFrame,
    offset: int,
    model: Model,
    judged: dict[str, Array],
    domains: Layout,
    treat: RowFunction,
    size: int,
) -> tuple[Sums, Counts, Suspects]:
    treated, statuses = treat(frame, offset), status_names(model, relations.INNER)
    flagged, weights = is_outlier(model, judged), weights_of(frame, domains.roles.weights)
    at, variables = np.flatnonzero(flagged), domains.roles.variables
    sums = Sums(*np.zeros((len(Sums._fields), len(variables))))
    changes = np.empty((len(at), len(variables)))
    for j, (variable, name) in enumerate(zip(variables, statuses, strict=True)):
        status, after = pd.Series(treated[name]), pd.Series(treated[variable.name])
        edited, imputed = ((status == kind).to_numpy(bool) for kind in ("edited", "imputed"))
        reported = weights * np.nan_to_num(amounts_of(variable, frame))
        completed = weights * np.nan_to_num(
            amounts_of(variable, pd.DataFrame({variable.name: after}))
        )
        kept = np.where(edited, completed, reported)
        changes[:, j] = (kept - reported)[at]
        parts = (reported, kept, completed, np.abs(changes[:, j]), edited, imputed)
        for total, part in zip(sums, parts, strict=True):
            total[j] = part.sum()
    groups = domains.group_of(frame)
    seen = (judged["n_observed"] > 0) & ~np.isnan(judged["outlier_score"])
    members = (groups, groups[seen], groups[at])
    counts = Counts(*(np.bincount(some, minlength=domains.n_groups) for some in members))
    suspects = Suspects(frame.take(at), offset + at, judged["outlier_score"][at], changes, size)
    return sums, counts, suspects.pruned()


def _suspect_cells(model: Any, rows: pd.DataFrame) -> pd.DataFrame:
    rows, name = rows.reset_index(drop=True), model.layout.roles.id
    if name is not None and name not in rows.columns:
        rows[name] = rows.index
    suggest: Any = (relations if isinstance(model, RelatedModel) else edits).suggest_edits
    wanted = ["variable", "value", "suggested", "lower", "upper", "reason"]
    table = suggest(rows, model, None, relations.INNER)
    return table[[relations.INNER + column for column in wanted]].set_axis(wanted, axis=1)


class Gathered(NamedTuple):
    """The mergeable statistic behind a report."""

    sums: Sums
    counts: Counts
    suspects: Suspects
    summary: Summary


class Gatherer:
    """Finds what a report needs in frames like `known`, which may lack the weights and the id."""

    def __init__(self, known: pd.DataFrame, model: Model) -> None:
        layout = model.layout
        layout.roles.check(known)
        absent = [role for role in ("weights", "id") if getattr(layout.roles, role) not in known]
        roles = replace(layout.roles, **dict.fromkeys(absent))  # type: ignore[arg-type]
        self.model, self.reads = model, list(dict.fromkeys([*roles.fitted, *as_names(roles.id)]))
        self._domains = replace(layout.unpooled(), roles=roles)
        self._treat = relations.editor(model, ranges(roles, known, None, None))
        self._size = min(MAX_RECORDS, MAX_CELLS // len(roles.variables))

    def _of_block(self, rows: pd.DataFrame, offset: int) -> Gathered:
        judged = self.model.judge(rows)
        tally = _tally(rows, offset, self.model, judged, self._domains, self._treat, self._size)
        return Gathered(*tally, summary_of(rows, offset, self.model, judged))

    def of(self, rows: pd.DataFrame, offset: int) -> Gathered:
        """The statistic of some rows, the first of which is at `offset` in the file."""
        blocks = chunks(rows[self.reads], self.model.layout.block_rows)
        return fold(self._of_block(block, offset + at) for at, block in blocks)

    def over(self, frame: Frame) -> Gathered:
        """The statistic of a frame, from one pass."""
        return reduce_placed_rows(frame[self.reads], Job(self.of), self.model.layout.block_rows)

    def findings(self, gathered: Gathered) -> Findings:
        sums, counts, held, _ = gathered
        moved = np.where(sums.moved, sums.moved, 1)
        scale = np.where(sums.edited != 0, np.abs(sums.edited), moved)
        top = held.take(held.largest(np.abs(held.changes / scale).max(axis=1)))
        shares = top.changes / scale
        settled = np.abs(shares).sum(axis=1).cumsum() / ((sums.moved / scale).sum() or 1)
        cells = _suspect_cells(self.model, top.rows)
        return Findings(self._domains, sums, counts, top, shares, settled, cells)
