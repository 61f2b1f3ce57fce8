"""Imputation that copies the values of a near record, found anywhere in the file."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free, to_floats
from dask_outliers.editing.donor_pools import Candidates, Classes, candidates
from dask_outliers.editing.imputation import draw_keys
from dask_outliers.editing.relations import INNER, WithinRelations
from dask_outliers.editing.suspects import find_suspects
from dask_outliers.editing.treatment import UNFILLED, Treatment, status_names
from dask_outliers.editing.values import Range, ranges
from dask_outliers.engine.maps import RowFunction, RowMap, reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError, DataWarning
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.donors import Pools, Recipients

METHODS = ("donor", "poem", "epidemic")
POOL_SIZE = 10_000
_TIE_STREAM = -3


@dataclass(frozen=True)
class _Needs:
    """Treats the outliers among some rows, and finds the rows that then need a donor."""

    classes: Classes
    limits: list[Range]
    outliers: str
    seed: int

    def __call__(self, frame: pd.DataFrame, offset: int) -> tuple[Treatment, Recipients]:
        model = self.classes.model
        work = Treatment(model, frame, self.limits, self.outliers)
        if self.outliers == "replace":  # the sound cells go too, but first they choose the donor
            suspects = find_suspects(model, model.cells(frame))
            work.trusted[:, suspects.rows] = suspects.trusted
        needs, pools = work.open, self.classes.of(frame, work.groups)
        draws = uniforms(draw_keys(model.layout.roles, frame, offset), self.seed, _TIE_STREAM)
        positions = np.arange(offset, offset + len(frame))
        everyone = Recipients(work.trusted, needs, pools, work.groups, draws, positions)
        return work, everyone.take(np.flatnonzero(needs.any(axis=0)))


@dataclass(frozen=True, eq=False)
class _Queue:
    """A seeded sample of at most `size` out of `total` recipients."""

    recipients: Recipients
    size: int
    total: int

    def merge(self, others: Sequence[_Queue]) -> _Queue:
        columns = zip(*(part.recipients for part in (self, *others)), strict=True)
        joined = Recipients(*(np.concatenate(column, axis=-1) for column in columns))
        kept = np.sort(np.lexsort((joined.positions, joined.draws))[: self.size])
        return _Queue(joined.take(kept), self.size, self.total + sum(q.total for q in others))


def _queue(
    frame: pd.DataFrame, offset: int, needs: _Needs, within: WithinRelations | None, size: int
) -> _Queue:
    recipients = needs(within.reduced(frame) if within else frame, offset)[1]
    return _Queue(recipients, size, len(recipients.draws)).merge([])


@dataclass(frozen=True, eq=False)
class _Donation:
    """Fills rows from their donors. Under a cap these are `allotted`: positions and donors."""

    needs: _Needs
    pools: Pools
    records: pd.DataFrame
    names: Any
    allotted: tuple[Array, Array] | None
    prefix: str

    def __call__(self, frame: pd.DataFrame, offset: int) -> dict[Hashable, Any]:
        work, recipients = self.needs(frame, offset)
        donor, cells = np.full(len(frame), -1), work.open
        if self.allotted is None:
            donor[recipients.positions - offset] = self.pools.match(recipients)
        else:
            positions, chosen = self.allotted
            here = slice(*np.searchsorted(positions, [offset, offset + len(frame)]))
            donor[positions[here] - offset] = chosen[here]
        work.status[cells & (donor < 0)] = UNFILLED
        filled = {
            name: np.flatnonzero(open_ & (donor >= 0))
            for name, open_ in zip(work.model.columns, cells, strict=True)
        }
        for j, (name, rows) in enumerate(filled.items()):
            work.write(j, rows, to_floats(self.records[name].take(donor[rows])))
        columns = work.columns(self.prefix)
        for name, rows in filled.items():  # long integers and decimals do not survive as floats
            dtype = frame[name].dtype
            if dtype == self.records[name].dtype and not isinstance(dtype, pd.SparseDtype):
                columns[name][rows] = self.records[name].array.take(donor[rows])
        return columns | {f"{self.prefix}donor": self.names.take(donor, allow_fill=True)}


def _nullable(ids: pd.Series, declared: Any) -> Any:
    """The ids in their own dtype, or in its twin that can be missing."""
    if isinstance(declared, pd.CategoricalDtype):
        return ids.astype("category").array
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iub":
        return pd.array(ids.to_numpy())
    return ids.array


def _allot(queue: _Queue, pools: Pools, max_uses: int) -> tuple[Array, Array]:
    if queue.total > queue.size:
        warnings.warn(
            f"{queue.total:,} records need a donor, and the donors can serve {queue.size:,}: the "
            "rest stay unfilled. Raise max_uses= or pool_size=.",
            DataWarning,
            stacklevel=4,
        )
    return queue.recipients.positions, pools.match(queue.recipients, max_uses)


def _check_count(name: str, value: Any) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or value < 1
    ):
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")


def impute(
    frame: Frame,
    model: GaussianModel | RelatedModel,
    *,
    method: str,
    outliers: str,
    bounds: Any,
    factors: Any,
    seed: int,
    prefix: str,
    pool_size: int | None,
    max_uses: int | None,
) -> Frame:
    """Gather the donors in one pass, allot them in another if their use is capped, and map."""
    _check_count("pool_size", pool_size)
    _check_count("max_uses", max_uses)
    known, roles, size = schema(frame), model.layout.roles, model.layout.block_rows
    roles.check(known, with_id=True)
    check_free(known, [*status_names(model, prefix), f"{prefix}donor"])
    limits = own_limits = ranges(roles, known, bounds, factors)
    inner: Any = model
    within = None
    if isinstance(model, RelatedModel):
        within = WithinRelations(model, limits, None, outliers, prefix=prefix)
        inner, own_limits = model.inner, [limits[j] for j in model.kept]
    if not isinstance(inner, GaussianModel):
        raise DataError("this model has no free variable to match donors on. Use method='mean'.")

    read = {*roles.fitted, roles.id}
    narrow, classes = frame[[name for name in known.columns if name in read]], Classes(inner)
    job = Job(candidates, model, classes, pool_size or POOL_SIZE, seed, method != "poem")
    found: Candidates = reduce_placed_rows(narrow, job, size)
    pools, needs = (
        found.pools(classes, own_limits, method),
        _Needs(classes, own_limits, outliers, seed),
    )
    allotted = None
    if max_uses is not None:
        job = Job(_queue, needs, within, int(max_uses) * int(pools.record.max(initial=-1) + 1))
        allotted = _allot(reduce_placed_rows(narrow, job, size), pools, max_uses)

    records = found.records.reset_index(drop=True)
    if roles.id is None:
        names = pd.array(found.entries.positions, dtype="Int64")
    else:
        names = _nullable(records[roles.id], known[roles.id].dtype)
    work: RowFunction = _Donation(
        needs, pools, records, names, allotted, INNER if within else prefix
    )
    if isinstance(model, RelatedModel):
        work = WithinRelations(model, limits, work, outliers, prefix=prefix)
    return RowMap(work, size).over(frame, positions=roles.id is None or max_uses is not None)
