"""Kim's influence of a row on the normal likelihood, relative to that likelihood."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.layout import shown
from dask_outliers.data.moments import BLOCK_ROWS, GroupMoments, weights_of
from dask_outliers.data.roles import Roles, as_names, check_present
from dask_outliers.editing.examination import Examination
from dask_outliers.engine.maps import RowMap, reduce_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError, listing
from dask_outliers.fitting.fit import warn
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE, Array, outer, ratio
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import detrended
from dask_outliers.verbs.impacts import numeric_roles

NAMES = ("scif", "ecif", "dcif")
_ROUNDING = 1e-13  # a share of the determinant this small is what rounding leaves of 0


def _times(matrices: Array, groups: Array, values: Array) -> Array:
    """Each row of `values` (p, n) multiplied by its group's matrix."""
    return np.array(
        [np.einsum("nk,kn->n", rows[groups], values) for rows in matrices.swapaxes(0, 1)]
    )


def _numbers(model: Model) -> list[int]:
    """Among the modelled variables, the places of those that are no categories."""
    categories = model.layout.roles.categories
    return [place for place, j in enumerate(model.layout.modelled) if j not in categories]


def _read(frame: pd.DataFrame, roles: Roles, model: Model | None) -> tuple[Array, Array]:
    """The values, NaN in an incomplete row, and which rows hold an absurd one.

    Under a model they are its standardized residuals, so that its estimates are 0 and I. A
    mixture's are those of the file as a whole, and its categories are left out.
    """
    if model is None:
        values = np.array([variable.read(frame)[0] for variable in roles.variables])
        absurd = (np.abs(values) >= HUGE).any(axis=0)
    else:
        cells = Examination(model, frame).deduced
        whole = model.estimate
        k = whole.n_covariates
        own = np.array([*range(k), *(k + place for place in _numbers(model))])
        estimate = Estimate.of(whole.center[:, own], whole.scatter[:, own[:, None], own], k)
        absurd = (np.abs(cells.values[own[k:]]) >= HUGE).any(axis=0)
        residuals = detrended(cells.values[own], cells.groups, estimate)
        values = _times(estimate.inverses.whitening[:, k:, k:], cells.groups, residuals)
    return np.where(absurd | np.isnan(values).any(axis=0), np.nan, values), absurd


def _moments(frame: pd.DataFrame, roles: Roles, model: Model | None) -> GroupMoments:
    values = _read(frame, roles, model)[0]
    return GroupMoments.of(frame, roles.by, weights_of(frame, roles.weights), [values])


@dataclass(frozen=True, eq=False)
class _Columns:
    roles: Roles
    model: Model | None
    moments: GroupMoments
    estimate: Estimate
    usable: Array
    prefix: str

    def __call__(self, frame: pd.DataFrame, _: int) -> dict[Hashable, Any]:
        values, absurd = _read(frame, self.roles, self.model)
        groups = self.moments.group_of(frame, self.roles.by)
        result = np.full((len(NAMES), len(frame)), np.nan)
        rows = np.flatnonzero(self.usable[groups] & ~np.isnan(values[0]))
        weights = weights_of(frame, self.roles.weights)
        result[:, rows] = self._influences(values[:, rows], weights[rows], groups[rows])
        result[0, absurd], result[2, absurd] = 1, np.inf
        return {self.prefix + name: column for name, column in zip(NAMES, result, strict=True)}

    def _influences(self, values: Array, weights: Array, groups: Array) -> Array:
        estimate = self.estimate
        p = len(values)
        n = self.moments.count[groups, 0]
        share = weights / self.moments.weight[groups, 0]
        center = estimate.center.T[:, groups]
        distance2 = (_times(estimate.inverses.whitening, groups, values - center) ** 2).sum(axis=0)
        lost = ratio(share * distance2, 1 - share)
        collapses = (lost > 1 - _ROUNDING) | (share >= 1)  # the other rows are singular
        lost, share = np.where(collapses, 0, lost), np.where(collapses, 0, share)
        deleted2 = distance2 / ((1 - share) * (1 - lost))
        log_ratio = -n / 2 * (np.log1p(-lost) - p * np.log1p(-share) + share * (deleted2 - p))
        scif = np.where(collapses, 1, -np.expm1(log_ratio))
        dcif = np.where(collapses, np.inf, n * share * (p + deleted2**2) / 2)
        ecif = np.zeros(len(n))
        if self.model is not None:
            excess = estimate.scatter + outer(estimate.center) - np.eye(p)
            quadratic = (values * (_times(excess, groups, values) + 2 * center)).sum(axis=0)
            ecif = n / 2 * (quadratic - np.trace(excess, axis1=1, axis2=2)[groups])
        return np.array([scif, ecif, dcif])


def _roles(known: pd.DataFrame, columns: Any, by: Any, model: Model | None) -> Roles:
    if model is None:
        return numeric_roles(known, columns=columns, by=by)
    if model.predictor is None:
        raise TypeError(f"this {model.method} model has no centre and scatter. Fit another method.")
    if not _numbers(model):
        raise DataError("this model has only categories, and an influence needs numbers. Fit some.")
    roles = model.layout.roles
    for option, given, own in (("columns", columns, roles.columns), ("by", by, roles.by)):
        if given is not None and set(as_names(given)) != set(own):
            raise DataError(
                f"{option}= differs from the model's, which is {listing(own) or 'none'}. "
                "Leave it out, or fit a model with it."
            )
    roles.check(known)
    check_present(known, roles.fitted)
    return roles


def influence(frame: Frame, columns: Any, *, model: Model | None, by: Any, prefix: str) -> Frame:
    check_free(schema(frame), [prefix + name for name in NAMES])
    roles = _roles(schema(frame), columns, by, model)
    moments = reduce_rows(frame, roles.fitted, Job(_moments, roles, model), BLOCK_ROWS)
    scatter = ratio(moments.cross[:, 0], moments.weight[..., None])
    estimate = Estimate.of(np.ascontiguousarray(moments.mean[:, 0]), scatter)
    least = scatter.shape[-1] + 2
    usable = (moments.count[:, 0] >= least) & ~estimate.singular
    need = f"needs {least} complete rows, and no column that is constant or follows from the others"
    if not usable.any():
        raise DataError(f"the influence of {listing(roles.columns)} {need}. Name fewer columns.")
    if not usable.all():
        failed = listing(shown(moments.keys[g]) for g in np.flatnonzero(~usable))
        warn((f"group {failed} gets no influences: a group {need}. Use coarser groups.",))
    return RowMap(_Columns(roles, model, moments, estimate, usable, prefix), BLOCK_ROWS).over(frame)
