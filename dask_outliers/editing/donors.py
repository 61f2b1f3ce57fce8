"""Imputation that copies the values of a near record, found anywhere in the file."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import holds_blanks, to_floats
from dask_outliers.data.ranges import Range
from dask_outliers.editing import statuses
from dask_outliers.editing.balancing import Treated
from dask_outliers.editing.donor_pools import Classes, candidates
from dask_outliers.editing.drawing import with_draws
from dask_outliers.editing.examination import Columns, Examination, Examiner
from dask_outliers.editing.treatment import Treatment
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, narrowed, schema
from dask_outliers.engine.tickets import tickets
from dask_outliers.errors import DataError, DataWarning
from dask_outliers.methods.base import check_count
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array, hidden
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.donors import Pools, Recipients

METHODS = ("donor", "poem", "epidemic")
POOL_SIZE = 10_000  # a nearer donor gains little beyond this, and the search grows with it
_TIE_STREAM = -3  # apart from those of cells and of pools


@dataclass(frozen=True)
class Matching:
    """Finds the rows that need a donor, once their outliers are treated."""

    model: Model
    limits: list[Range]
    outliers: str
    seed: int

    @cached_property
    def classes(self) -> Classes:
        return Classes(self.model)

    def recipients(self, exam: Examination, work: Treatment) -> Recipients:
        trusted = work.trusted
        if self.outliers == "replace":  # the sound cells go too, but first they choose the donor
            rows = np.flatnonzero(work.standing.flagged)
            values = work.standing.cells.values[:, rows]
            rank, _ = self.model.detector.suspect_cells(self.model, values, work.groups[rows])
            trusted = trusted.copy()
            trusted[:, rows] = hidden(values, rank > 0)
        needs = work.open
        pools = self.classes.of(exam.frame, work.groups)
        draws = uniforms(exam.keys, self.seed, _TIE_STREAM)
        everyone = Recipients(trusted, needs, pools, work.groups, draws, exam.positions)
        some = everyone.take(np.flatnonzero(needs.any(axis=0)))
        return some._replace(values=self.model.predicting.matching(some.values))


@dataclass(frozen=True, eq=False)
class _Queue:
    """A seeded sample of at most `size` out of `total` recipients."""

    recipients: Recipients
    size: int
    total: int

    def merge(self, others: Sequence[_Queue]) -> _Queue:
        columns = zip(*(part.recipients for part in (self, *others)), strict=True)
        joined = Recipients(*(np.concatenate(column, axis=-1) for column in columns))
        kept = np.lexsort((joined.positions, joined.draws))[: self.size]
        kept = kept[np.argsort(joined.positions[kept])]
        return _Queue(joined.take(kept), self.size, self.total + sum(q.total for q in others))


def _queue(exam: Examination, matching: Matching, size: int) -> _Queue:
    recipients = matching.recipients(exam, exam.treatment(matching.outliers))
    recipients = recipients._replace(
        positions=tickets(exam.frame)[recipients.positions - exam.offset]
    )
    return _Queue(recipients, size, len(recipients.draws)).merge([])


@dataclass(frozen=True, eq=False)
class Donation:
    """The donors of a file. Under a cap they are `allotted`: recipients' tickets, and donors."""

    matching: Matching
    pools: Pools
    records: pd.DataFrame
    names: Any
    allotted: tuple[Array, Array] | None

    def fill(self, exam: Examination, work: Treatment) -> Array:
        """Write the donors' values to the open cells. Returns each row's donor, or -1."""
        donor = np.full(len(exam.frame), -1)
        if self.allotted is None:
            recipients = self.matching.recipients(exam, work)
            donor[recipients.positions - exam.offset] = self.pools.match(recipients)
        else:
            served, chosen = self.allotted
            own = tickets(exam.frame)
            place = np.searchsorted(served, own)
            donor = np.where(np.append(served, -1)[place] == own, np.append(chosen, -1)[place], -1)
        cells = work.open & (donor >= 0)
        values = np.full(cells.shape, np.nan)
        layout = exam.model.layout
        for j, variable in enumerate(layout.roles.variables[j] for j in layout.modelled):
            values[j, cells[j]] = variable.floats(self.records[variable.name].take(donor[cells[j]]))
        work.write(cells, values, means=True)  # as they are, since a donor's value is possible
        if exam.model.predicting.stands_in and work.open.any():
            warnings.warn(
                "some records have no donor, so the model's own draws stand in. Pass donors= to "
                "take them from another frame, or raise max_uses= or pool_size=.",
                DataWarning,
                stacklevel=2,
            )
            with_draws(work, exam.model.predictor, exam.chance(self.matching.seed))
        return donor

    def copy_exactly(self, columns: Columns, treated: Treated, donor: Array) -> None:
        """Put in the donors' own values: long integers and decimals do not survive as floats."""
        layout = self.matching.model.layout
        for j, name in zip(layout.modelled, layout.modelled_names, strict=True):
            given = self.records[name]
            if layout.roles.variables[j].labels is not None:
                continue
            if pd.Series(columns[name][:0]).dtype == given.dtype and not isinstance(
                given.dtype, pd.SparseDtype
            ):
                rows = np.flatnonzero(statuses.changed(treated.status[j]) & (donor >= 0))
                rows = rows[treated.new[j, rows] == to_floats(given.take(donor[rows]))]
                columns[name][rows] = given.array.take(donor[rows])


def _nullable(ids: pd.Series, declared: Any) -> Any:
    """The ids in their own dtype, or in its twin that can be missing."""
    if isinstance(declared, pd.CategoricalDtype):
        return ids.astype("category").array
    if not holds_blanks(ids.dtype):
        return pd.array(ids.to_numpy())
    return ids.array


def _allot(queue: _Queue, pools: Pools, max_uses: int, model: Model) -> tuple[Array, Array]:
    if queue.total > queue.size and not model.predicting.stands_in:
        warnings.warn(
            f"{queue.total:,} records need a donor, and the donors can serve {queue.size:,}: the "
            "rest stay unfilled. Raise max_uses= or pool_size=.",
            DataWarning,
            stacklevel=6,
        )
    return queue.recipients.positions, pools.match(queue.recipients, max_uses)


def gather(
    frame: Frame,
    givers: Frame,
    matching: Matching,
    method: str,
    pool_size: int | None,
    max_uses: int | None,
) -> Donation:
    """Gather donors from `givers` in one pass, and allot them in another if their use is capped.

    The frame must then have tickets.
    """
    size = POOL_SIZE if pool_size is None else pool_size
    check_count("pool_size", size)
    if max_uses is not None:
        check_count("max_uses", max_uses)
    model = matching.model
    roles = model.layout.roles
    known = schema(givers)
    roles.check(schema(frame), with_id=True)
    roles.check(known, with_id=True)
    if model.predictor is None:
        raise DataError("this model has no free variable to match donors on. Use method='mean'.")

    def over_file(rows: Frame, statistic: Any, *arguments: Any) -> Any:
        names = [name for name in (*roles.fitted, *roles.identity) if name in schema(rows).columns]
        job = Job(Examiner(model, statistic, matching.limits), *arguments)
        return reduce_placed_rows(narrowed(rows, names), job, model.layout.block_rows)

    found = over_file(givers, candidates, matching.classes, size, matching.seed, method != "poem")
    pools = found.pools(
        matching.classes, [matching.limits[j] for j in model.layout.modelled], method
    )
    allotted = None
    if max_uses is not None:
        queue = over_file(
            frame, _queue, matching, int(max_uses) * int(pools.record.max(initial=-1) + 1)
        )
        allotted = _allot(queue, pools, max_uses, model)
    records = found.records.reset_index(drop=True)
    names = pd.array(found.entries.positions, dtype="Int64")
    if roles.id is not None:
        names = _nullable(records[roles.id], known[roles.id].dtype)
    return Donation(matching, pools, records, names, allotted)
