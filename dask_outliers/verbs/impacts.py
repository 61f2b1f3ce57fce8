"""Hulliger's impact: n times the change in a statistic when a row is left out."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free, check_numbers, to_floats
from dask_outliers.data.labels import Key, group_coordinates
from dask_outliers.data.moments import (
    BLOCK_ROWS,
    GroupMoments,
    correlation,
    quotient,
    weights_of,
)
from dask_outliers.data.roles import Roles, assign_roles
from dask_outliers.engine import lumping
from dask_outliers.engine.maps import RowMap, reduce_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError, check_choice, listing
from dask_outliers.imports import xr
from dask_outliers.numerics import robust_total
from dask_outliers.numerics.arrays import HUGE, Array, outer
from dask_outliers.numerics.merging import Stacked

Statistic = str | Callable[..., Any]

#: The number of columns that each statistic takes.
STATISTICS = {
    "total": 1,
    "mean": 1,
    "ratio": 2,
    "correlation": 2,
    "robust-total": 1,
    "robust-log-total": 1,
}
_ROBUST_BLOCK_ROWS = 1 << 19  # large, as the work on each group's lumps is repeated for each
_ROBUST = ("robust-total", "robust-log-total")
_CURVE_POINTS = 101  # steps of 1% of the column's range
_ROUNDING = 1e-14  # relative: what a sum of floats leaves of a quantity that is 0


def numeric_roles(known: pd.DataFrame, **options: Any) -> Roles:
    """`assign_roles`, whose own refusal of text would point to a method, which is no help here."""
    roles = assign_roles(known, categories=True, **options)
    for name in roles.columns:
        check_numbers(known[name])
    return roles


def _read(frame: pd.DataFrame, roles: Roles) -> tuple[Array, Array]:
    values = np.array([to_floats(frame[name]) for name in roles.columns])
    if (absurd := (np.abs(values) >= HUGE).any(axis=1)).any():
        raise DataError(
            f"column {roles.columns[absurd.argmax()]!r} has infinite or absurdly large values, so "
            "the statistic has no value. Correct them, or set them to NaN."
        )
    return values, weights_of(frame, roles.weights)


def _summary(frame: pd.DataFrame, roles: Roles) -> tuple[GroupMoments, Stacked]:
    """Returns also the least and the largest value of the first column."""
    values, weights = _read(frame, roles)
    ends = [np.fmin.reduce(values[0], initial=np.nan), np.fmax.reduce(values[0], initial=np.nan)]
    return GroupMoments.of(frame, roles.by, weights, [values]), Stacked(np.array(ends))


def _opened(
    frame: Frame, column: Any, statistic: Statistic, weights: Any, by: Any
) -> tuple[Roles, GroupMoments, Array]:
    roles = numeric_roles(schema(frame), columns=column, weights=weights, by=by)
    if not callable(statistic):
        check_choice("statistic", statistic, STATISTICS)
        if len(roles.columns) != STATISTICS[statistic]:
            raise ValueError(
                f"statistic={statistic!r} takes {STATISTICS[statistic]} column(s), "
                f"not {listing(roles.columns)}."
            )
    moments, (ends,) = reduce_rows(frame, roles.fitted, Job(_summary, roles), BLOCK_ROWS)
    if moments.count.max(initial=0) < 2:
        raise DataError(
            f"an impact needs 2 rows of a group with a positive weight and a value in "
            f"{listing(roles.columns)}, and there are none. Check the columns, weights= and by=."
        )
    return roles, moments, ends


def _of_totals(function: Callable[..., Any], totals: Array) -> Array:
    with np.errstate(all="ignore"):
        result = np.asarray(function(*totals.T), float)
    if result.shape != totals.shape[:1]:
        raise ValueError(
            "statistic= must take one array of totals for each column, and work on them element "
            "by element, as lambda a, b: a / (a + b) does."
        )
    return result


def _change(
    statistic: Statistic, moments: GroupMoments, groups: Array, values: Array, added: Array
) -> Array:
    """The change in the statistic when the weight `added` is put at `values` (n, d).

    Totals are scaled to the larger sum of weights: that is, the file without the row is reweighted.
    """
    weight = moments.weight[groups, 0]
    mean = moments.mean[groups, 0]
    gap = values - mean
    share = quotient(added, weight + added)
    step = share[:, None] * gap
    whole = np.maximum(weight, weight + added)[:, None]
    if callable(statistic):
        return _of_totals(statistic, whole * (mean + step)) - _of_totals(statistic, whole * mean)
    if statistic == "ratio":
        bottom = mean[:, 1] + step[:, 1]
        bottom[np.abs(bottom) <= _ROUNDING * np.abs(mean[:, 1])] = np.nan
        return (step[:, 0] - quotient(mean[:, 0], mean[:, 1]) * step[:, 1]) / bottom
    if statistic == "correlation":
        cross = moments.cross[groups, 0]
        moved = cross + (weight * share)[:, None, None] * outer(gap)
        noise = _ROUNDING * np.diagonal(cross, axis1=1, axis2=2)
        return correlation(moved, noise) - correlation(cross)
    return (step * whole if statistic == "total" else step)[:, 0]


def _smooth_impacts(
    statistic: Statistic, moments: GroupMoments, groups: Array, values: Array, weights: Array
) -> Array:
    return -moments.count[groups, 0] * _change(statistic, moments, groups, values.T, -weights)


def _usable(frame: pd.DataFrame, roles: Roles, moments: GroupMoments) -> tuple[Array, Array, Array]:
    (values,), weights = _read(frame, roles)
    used = (weights > 0) & ~np.isnan(values)
    return moments.group_of(frame, roles.by)[used], values[used], weights[used]


def _robust_groups(
    frame: Frame, roles: Roles, moments: GroupMoments, statistic: Statistic
) -> list[lumping.Group]:
    def reduce(function: Callable[..., Any], *arguments: Any) -> Any:
        return reduce_rows(frame, roles.fitted, Job(function, *arguments), _ROBUST_BLOCK_ROWS)

    read = partial(_usable, roles=roles, moments=moments)
    log = statistic == "robust-log-total"
    return lumping.groups_of(reduce, read, moments.count[:, 0], log=log)


def _robust_impacts(
    known: list[lumping.Group], groups: Array, values: Array, weights: Array
) -> Array:
    result = np.empty(len(groups))
    order = np.argsort(groups)
    present, starts = np.unique(groups[order], return_index=True)
    for group, rows in zip(present, np.split(order, starts)[1:], strict=True):
        result[rows] = known[group].impacts(values[0, rows], weights[rows])
    return result


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    roles: Roles
    moments: GroupMoments
    impacts: Callable[[Array, Array, Array], Array]

    def __call__(self, frame: pd.DataFrame, _: int) -> dict[Hashable, Any]:
        values, weights = _read(frame, self.roles)
        groups = self.moments.group_of(frame, self.roles.by)
        seen = ~np.isnan(values).any(axis=0)
        result = np.where(seen & (weights == 0), 0.0, np.nan)
        rows = np.flatnonzero(seen & (weights > 0) & (self.moments.count[groups, 0] > 1))
        result[rows] = self.impacts(groups[rows], values[:, rows], weights[rows])
        return {self.name: result}


def impact(
    frame: Frame, column: Any, statistic: Statistic, weights: Any, *, by: Any, prefix: str
) -> Frame:
    check_free(schema(frame), [prefix + "impact"])
    roles, moments, _ = _opened(frame, column, statistic, weights, by)
    impacts = partial(_smooth_impacts, statistic, moments)
    size = BLOCK_ROWS
    if statistic in _ROBUST:
        known = [group.prepared() for group in _robust_groups(frame, roles, moments, statistic)]
        impacts = partial(_robust_impacts, known)
        size = _ROBUST_BLOCK_ROWS
    return RowMap(_Column(prefix + "impact", roles, moments, impacts), size).over(frame)


def impact_curve(
    frame: Frame, column: Any, statistic: Statistic, weights: Any, *, by: Any, values: Any
) -> xr.DataArray:
    """The impact of one more row of the mean weight; its other columns sit at their means."""
    grid = None if values is None else np.atleast_1d(np.asarray(values, float))
    if grid is not None and (grid.ndim > 1 or not np.isfinite(grid).all()):
        raise ValueError("values= takes a flat list of finite values of the first column.")
    roles, moments, ends = _opened(frame, column, statistic, weights, by)
    grid = np.linspace(np.nanmin(ends), np.nanmax(ends), _CURVE_POINTS) if grid is None else grid
    keys: list[Key | None] = moments.keys
    curves = np.full((len(keys), len(grid)), np.nan)
    filled = np.flatnonzero(moments.count[:, 0])
    if statistic in _ROBUST:
        known = _robust_groups(frame, roles, moments, statistic)
        for g in filled:
            curves[g] = robust_total.curve(known[g].lumps, grid, log=known[g].log)
    else:
        rows = moments.mean[filled, 0]
        count = moments.count[filled, 0]
        weight = moments.weight[filled, 0] / count
        for k, value in enumerate(grid):
            rows[:, 0] = value
            curves[filled, k] = (count + 1) * _change(statistic, moments, filled, rows, weight)
    curve = xr.DataArray(curves, {"value": grid}, ["group", "value"], "impact")
    return curve.assign_coords(group_coordinates(keys, roles.by)) if roles.by else curve[0]
