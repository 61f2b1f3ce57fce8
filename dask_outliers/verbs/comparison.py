"""Before and after: the figures of a raw and a treated file, each from a pass of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_numbers
from dask_outliers.data.labels import coordinate, group_coordinates
from dask_outliers.data.moments import (
    BLOCK_ROWS,
    GroupMoments,
    all_keys,
    correlation,
    quotient,
    weights_of,
)
from dask_outliers.data.roles import Roles, Variable, as_names, check_present
from dask_outliers.editing.expected_errors import counted
from dask_outliers.editing.statuses import names as status_names
from dask_outliers.engine.maps import reduce_rows
from dask_outliers.engine.partitions import Frame, Job, check_frame, schema
from dask_outliers.imports import xr
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE, Array

_SHARES = {"imputed_share": ["imputed"], "edited_share": ["edited", "winsorized"]}


def _values(variable: Variable, frame: pd.DataFrame) -> Array:
    """What a column adds to its total. A category's cells add 1 each, so that they have shares."""
    if variable.domain.kind == "category":
        return 0 * variable.read(frame)[0] + 1
    return counted(variable, frame[variable.name])


def _moments(frame: pd.DataFrame, roles: Roles, statuses: list[str]) -> GroupMoments:
    """One set for each pair of variables, then one for each variable's parts in `_SHARES`."""
    values = np.array([_values(variable, frame) for variable in roles.variables])
    values[np.abs(values) >= HUGE] = np.nan

    def sets() -> Iterator[Array]:
        for j, k in zip(*np.triu_indices(len(values)), strict=True):
            yield values[[j, k]]
        for column, name in zip(values, statuses, strict=False):
            yield column * np.array([frame[name].isin(s).to_numpy(bool) for s in _SHARES.values()])

    return GroupMoments.of(frame, roles.by, weights_of(frame, roles.weights), sets())


def _figures(stages: list[GroupMoments], roles: Roles) -> xr.Dataset:
    p = len(roles.variables)
    pair = np.empty((p, p), int)
    n_pairs = p * (p + 1) // 2
    pair[np.triu_indices(p)] = pair.T[np.triu_indices(p)] = np.arange(n_pairs)
    own = np.diagonal(pair)
    dims = ("stage", "group", "variable")
    count = np.array([stage.count[:, own] for stage in stages])
    weight = np.array([stage.weight[:, own] for stage in stages])
    mean = np.array([stage.mean[:, own, 0] for stage in stages])
    correlations = np.array([correlation(stage.cross[:, :n_pairs])[:, pair] for stage in stages])
    numeric = ~np.isin(np.arange(p), roles.categories)
    figures = xr.Dataset(
        {
            "total": (dims, np.where(numeric, weight * mean, np.nan)),
            "mean": (dims, np.where(numeric & (count > 0), mean, np.nan)),
            "n_values": (dims, count),
            "correlation": ((*dims, "other"), correlations),
        }
    )
    parts = stages[-1].mean[:, n_pairs:]
    for k, name in enumerate(_SHARES):
        part = parts[..., k] if parts.shape[1] else np.full_like(mean[-1], np.nan)
        figures[name] = (dims[1:], quotient(part, mean[-1]))
    return figures


def compare(raw: Frame, treated: Frame, model: Model, prefix: str) -> xr.Dataset:
    check_frame("treated", treated)
    roles = model.layout.roles
    statuses = status_names(model.columns, prefix)
    if not prefix and not schema(treated).columns.isin(statuses).any():
        statuses = []
    numeric = [*roles.columns, *as_names(roles.weights)]
    needed = list(dict.fromkeys([*numeric, *roles.by]))
    files = [(raw, []), (treated, statuses)]
    for frame, extra in files:
        check_present(schema(frame), [*needed, *extra])
        for variable in roles.variables:
            variable.check(schema(frame)[variable.name])
        for name in as_names(roles.weights):
            check_numbers(schema(frame)[name])
    stages = [
        reduce_rows(frame, [*needed, *extra], Job(_moments, roles, extra), BLOCK_ROWS)
        for frame, extra in files
    ]
    names = coordinate(roles.columns)
    figures = _figures([stage.pooled() for stage in stages], roles).isel(group=0)
    if roles.by:
        keys = all_keys(stage.keys for stage in stages)
        overall = {f"overall_{name}": figure for name, figure in figures.items()}
        figures = _figures([stage.under(keys) for stage in stages], roles).assign(overall)
        figures = figures.assign_coords(group_coordinates(keys, roles.by))
    return figures.assign_coords(stage=["raw", "treated"], variable=names, other=names)
