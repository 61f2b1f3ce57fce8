"""The model of the scale-ratio test: the regression on the rows that it kept, and its steps."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
import xarray as xr

from dask_outliers.data.layout import shown
from dask_outliers.models.base import labels
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array

_SAME = 1e-10  # distances that differ by less than this share belong to the same row


@storable("test steps")
@dataclass(frozen=True, eq=False)
class Steps:
    """One entry for each test. `row` is the row that it dropped, or -1 if it dropped none."""

    group: Array
    variable: Array
    row: Array
    statistic: Array
    critical_value: Array

    def __post_init__(self) -> None:
        if {getattr(self, f.name).shape for f in fields(self)} != {(len(self.row),)}:
            raise ValueError("the steps differ in length")


def _keys(distance2: Array, groups: Array) -> Array:
    """Numbers that sort by group, then by distance."""
    return groups + 1j * distance2


@storable("scale-ratio model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScaleRatioModel(GaussianModel):
    """Flags the rows that the sequential test dropped, and new rows beyond all that it kept.

    Attributes
    ----------
    steps : Steps
    inner_groups, inner_distances
        The dropped rows that the final fit puts nearer than a kept one. They are known again by
        their squared distances, and scored just above the cutoff.
    inner_score : float
    """

    steps: Steps
    inner_groups: Array
    inner_distances: Array
    inner_score: float

    def _verify(self) -> None:
        super()._verify()
        if self.inner_groups.shape != self.inner_distances.shape:
            raise ValueError("the dropped rows do not match their groups")

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        columns = super().assess(values, groups)
        if len(self.inner_groups):
            known, distance2 = (
                np.sort(_keys(self.inner_distances, self.inner_groups)),
                columns["distance2"],
            )
            near = np.flatnonzero(distance2 >= self.inner_distances.min() * (1 - _SAME))
            low, high = (
                np.searchsorted(known, _keys(distance2[near] * factor, groups[near]))
                for factor in (1 - _SAME, 1 + _SAME)
            )
            score, dropped = columns["outlier_score"], near[high > low]
            score[dropped] = np.maximum(score[dropped], self.inner_score)
        return columns

    def _estimates(self) -> dict[str, xr.DataArray]:
        steps = self.steps
        own = {name: getattr(steps, name) for name in ("statistic", "critical_value", "row")}
        if len(self.columns) > 1:
            own["step_variable"] = labels(self.columns)[steps.variable]
        if self.layout.roles.by:
            own["step_group"] = labels([*map(shown, self.layout.groups), None])[steps.group]
        return super()._estimates() | {n: xr.DataArray(v, dims="step") for n, v in own.items()}
