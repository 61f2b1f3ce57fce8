"""Selective editing: which records are worth a reviewer's time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.layout import chunks
from dask_outliers.editing.expected_errors import ExpectedErrors
from dask_outliers.engine.maps import WHOLE, RowMap, reduce_placed_rows, reduce_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.imports import xr
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.numerics import selection
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.selection import Cuts, Histogram, Records, Top, Window, group_sums

_TOTAL_BITS = 36  # a total's further bits depend on the order of the sum
_LARGEST_SHARE = 1e100  # of a total of 0: finite, so that shares can be summed


def _reduce(frame: Frame, statistic: Any, *arguments: Any) -> Any:
    """Over the very partitions that the marks are then mapped over."""
    return reduce_placed_rows(frame, Job(statistic, *arguments), WHOLE)


def _totals(frame: pd.DataFrame, expected: ExpectedErrors) -> Array:
    domains = expected.domains
    return group_sums(domains.group_of(frame), expected.of(frame)[1], domains.n_groups)


@dataclass(frozen=True)
class _Ranking:
    """Errors as shares of their group's totals. With `counting`, each record counts 1 instead."""

    expected: ExpectedErrors
    totals: Array
    counting: bool

    @classmethod
    def open(cls, frame: Frame, expected: ExpectedErrors, *, counting: bool = False) -> _Ranking:
        reads = list(dict.fromkeys(expected.reads))
        totals = reduce_rows(frame, reads, Job(_totals, expected), expected.domains.block_rows)
        mantissa, exponent = np.frexp(totals)
        totals = np.ldexp(np.rint(np.ldexp(mantissa, _TOTAL_BITS)), exponent - _TOTAL_BITS)
        return cls(expected, totals, counting)

    def _of_block(self, frame: pd.DataFrame, offset: int) -> Records:
        groups = self.expected.domains.group_of(frame)
        errors = self.expected.of(frame)[0]
        with np.errstate(all="ignore"):
            shares = np.where(errors == 0, 0, errors / np.abs(self.totals[groups]))
        shares = np.clip(shares, -_LARGEST_SHARE, _LARGEST_SHARE)
        priority = np.abs(shares).max(axis=1)
        if self.counting:
            groups = np.zeros_like(groups)
            shares = np.ones((len(frame), 1))
        places = np.arange(offset, offset + len(frame), dtype=np.int64)
        return Records(groups, priority, places, shares).take(priority > 0)

    def _placed(self, frame: pd.DataFrame, offset: int) -> tuple[Records, Array]:
        """The records of a partition, and their places in it.

        Those that tie are numbered in turn from its `offset`. Unlike their positions, such numbers
        stay the same if dask gives the rows in another order.
        """
        blocks = chunks(frame, self.expected.domains.block_rows)
        records = Records.joined([self._of_block(rows, at) for at, rows in blocks])
        records = records.take(np.lexsort((records.rows, records.priority, records.groups)))
        turns = np.arange(len(records.rows), dtype=np.int64)
        new = (np.diff(records.priority, prepend=0) != 0) | (
            np.diff(records.groups, prepend=0) != 0
        )
        turns -= np.maximum.accumulate(turns * new)
        return records._replace(rows=offset + turns), records.rows

    def records(self, frame: pd.DataFrame, offset: int) -> Records:
        return self._placed(frame, offset)[0]

    def histogram(self, frame: pd.DataFrame, offset: int) -> Histogram:
        return Histogram.of(self.records(frame, offset))

    def window(self, frame: pd.DataFrame, offset: int, bins: Array, start: Cuts) -> Window:
        return Window.of(self.records(frame, offset), bins, start)

    def top(self, frame: pd.DataFrame, offset: int, size: int) -> Top:
        return Top(self.records(frame, offset), np.zeros_like(self.totals), size).merge([])

    def columns(
        self, cuts: Cuts, prefix: str, frame: pd.DataFrame, offset: int
    ) -> dict[Hashable, Any]:
        records, places = self._placed(frame, offset)
        priority = np.zeros(len(frame))
        review = np.zeros(len(frame), bool)
        priority[places] = records.priority
        review[places] = cuts.reached(*records[:3])
        return {prefix + "priority": priority, prefix + "review": review}


def prioritize(
    frame: Frame,
    model: Model,
    tolerance: float,
    prefix: str,
    *,
    budget: int | None,
    columns: Any,
    predictions: Mapping[Any, Hashable] | None,
) -> Frame:
    """Find each group's last record to review now, and map the marks over the frame."""
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < np.inf:
        raise ValueError(f"tolerance={tolerance!r} must be a share of a total, such as 0.01.")
    if budget is not None and (not isinstance(budget, Integral) or budget < 0):
        raise ValueError(f"budget={budget!r} must be a whole number of records, 0 or more.")
    expected = ExpectedErrors(schema(frame), model, columns, predictions)
    check_free(schema(frame), [prefix + "priority", prefix + "review"])
    ranking = _Ranking.open(frame, expected, counting=budget is not None)
    histogram = _reduce(frame, ranking.histogram)
    # A budget is a tolerance on the number of records that are left.
    limit = tolerance if budget is None else max(histogram.sums.sum() - budget, 0)
    gather = partial(_reduce, frame, ranking.window)
    cuts = selection.last_reviewed(histogram, limit, len(ranking.totals), gather)
    marks = RowMap(partial(ranking.columns, cuts, prefix), WHOLE)
    return marks.over(frame, positions=True)


def review_curve(
    frame: Frame, model: Model, *, columns: Any, predictions: Mapping[Any, Hashable] | None
) -> xr.Dataset:
    """The signed share of error left in each total after each of the top records."""
    expected = ExpectedErrors(schema(frame), model, columns, predictions)
    ranking = _Ranking.open(frame, expected)
    top = _reduce(frame, ranking.top, max(selection.WINDOW_CELLS // ranking.totals.size, 1))
    n_groups, p = ranking.totals.shape
    records = top.records
    ranks = top.ranks
    reviewed = np.arange(ranks.max(initial=-1) + 2)
    errors = np.zeros((n_groups, len(reviewed), p))
    priority = np.zeros((n_groups, len(reviewed)))
    errors[records.groups, ranks] = records.errors
    errors[:, -1] = top.rest
    priority[records.groups, ranks + 1] = records.priority
    priority[:, 0] = np.inf
    left = errors[:, ::-1].cumsum(axis=1)[:, ::-1]
    return xr.Dataset(
        {
            "error_left": labelled(
                expected.domains, left, reviewed=reviewed, variable=expected.names
            ),
            "priority": labelled(expected.domains, priority, reviewed=reviewed),
            "total": labelled(expected.domains, ranking.totals, variable=expected.names),
        }
    )
