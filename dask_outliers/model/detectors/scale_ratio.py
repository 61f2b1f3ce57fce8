"""The detector of the scale-ratio test: the regression on the rows that it kept, and its steps."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dask_outliers.data.labels import coordinate
from dask_outliers.data.layout import shown
from dask_outliers.imports import xr
from dask_outliers.model.detectors.base import Scores
from dask_outliers.model.detectors.distance import DistanceDetector
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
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


@storable("scale-ratio detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class ScaleRatioDetector(DistanceDetector):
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

    def verify(self, model: Model) -> None:
        super().verify(model)
        if self.inner_groups.shape != self.inner_distances.shape:
            raise ValueError("the dropped rows do not match their groups")

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        scores = super().scores(model, values, groups)
        if len(self.inner_groups):
            known = np.sort(_keys(self.inner_distances, self.inner_groups))
            distance2 = scores["distance2"]
            near = np.flatnonzero(distance2 >= self.inner_distances.min() * (1 - _SAME))
            low = np.searchsorted(known, _keys(distance2[near] * (1 - _SAME), groups[near]))
            high = np.searchsorted(known, _keys(distance2[near] * (1 + _SAME), groups[near]))
            dropped = near[high > low]
            score = scores["outlier_score"]
            score[dropped] = np.maximum(score[dropped], self.inner_score)
        return scores

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        steps = self.steps
        own = {name: getattr(steps, name) for name in ("statistic", "critical_value", "row")}
        if len(model.layout.modelled) > 1:
            own["step_variable"] = coordinate(model.layout.modelled_names)[steps.variable]
        if model.layout.roles.by:
            own["step_group"] = coordinate([*map(shown, model.layout.groups), None])[steps.group]
        return {n: xr.DataArray(v, dims="step") for n, v in own.items()}
