"""Imputation under the Gaussian model, and winsorizing."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.labels import record_keys
from dask_outliers.data.roles import Roles
from dask_outliers.editing.treatment import EDITED, Treatment, status_names
from dask_outliers.editing.values import Range, ranges
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.gaussian import predict

METHODS = ("mean", "draw")


def draw_keys(roles: Roles, frame: pd.DataFrame, offset: int) -> Array:
    """What each row's random numbers depend on: its id, or else its position in the file."""
    if roles.id is None:
        return np.arange(offset, offset + len(frame))
    numeric = [variable.name for variable in (*roles.variables, *roles.covariates)]
    return record_keys(frame, roles.id, numeric)


def _fill_means(work: Treatment) -> None:
    """A missing cell gets its mean, which keeps totals; an edited one its median, as suggested."""
    cells = work.open
    rows = np.flatnonzero(cells.any(axis=0))
    values = work.trusted.take(rows, axis=1)
    center, variance = predict(values, work.groups[rows], work.model.estimate)
    for j, limit in enumerate(work.limits):
        at = np.flatnonzero(cells[j, rows])
        middle, spread2 = center[work.k + j, at], variance[work.k + j, at]
        new, edited = limit.mean(middle, spread2).copy(), work.status[j, rows[at]] == EDITED
        new[edited] = limit.transform.invert(limit.quantile(0.5, middle[edited], spread2[edited]))
        work.write(j, rows[at], new)


def _fill_draws(work: Treatment, keys: Array, seed: int) -> None:
    """Draw one variable after another, each given the earlier ones, which makes a joint draw."""
    cells = work.open
    for j, limit in enumerate(work.limits):
        rows, place = np.flatnonzero(cells[j]), work.k + j
        values = work.trusted.take(rows, axis=1)
        center, variance = predict(values, work.groups[rows], work.model.estimate)
        drawn = limit.quantile(uniforms(keys[rows], seed, j), center[place], variance[place])
        work.trusted[place, rows] = drawn
        work.write(j, rows, limit.transform.invert(drawn))


@dataclass(frozen=True)
class Imputer:
    model: GaussianModel
    limits: list[Range]
    method: str | None
    outliers: str
    seed: int
    prefix: str

    def __call__(self, frame: pd.DataFrame, offset: int) -> dict[Hashable, Any]:
        work = Treatment(self.model, frame, self.limits, self.outliers)
        if self.method == "mean":
            _fill_means(work)
        elif self.method == "draw":
            _fill_draws(work, draw_keys(self.model.layout.roles, frame, offset), self.seed)
        return work.columns(self.prefix)


def impute(
    frame: Frame,
    model: GaussianModel,
    *,
    method: str | None,
    outliers: str,
    bounds: Any,
    seed: int,
    prefix: str,
    factors: Any = None,
) -> Frame:
    """Treat the outliers, then fill what is open; with no `method`, missing cells stay so."""
    known, roles = schema(frame), model.layout.roles
    roles.check(known, with_id=method == "draw")
    check_free(known, status_names(model, prefix))
    limits = ranges(roles, known, bounds, factors)
    imputer = Imputer(model, limits, method, outliers, seed, prefix)
    positions = method == "draw" and roles.id is None
    return RowMap(imputer, model.layout.block_rows).over(frame, positions=positions)
