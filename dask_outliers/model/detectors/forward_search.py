"""The detector of a forward search: the fit to its last subset, and the way there."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_outliers.imports import xr
from dask_outliers.model.detectors.distance import DistanceDetector
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.leverage import prediction_distances

TRAJECTORY = ("subset_size", "next_distance2", "cutoff")


@storable("forward search detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class ForwardSearchDetector(DistanceDetector):
    """Flags the rows that could not have joined the search's last subset.

    Attributes
    ----------
    subset_rows : (groups,) int
        The size of the last subset.
    leverage : bool
        Whether distances allow for the leverage of a row's covariates.
    trajectory : (groups, steps, 3) float
        The subset's size, the next row's squared distance and its cutoff; NaN past a group's end.
    """

    subset_rows: Array
    leverage: bool
    trajectory: Array
    plots = ("trajectory",)

    def verify(self, model: Model) -> None:
        super().verify(model)
        n_groups = model.layout.n_groups
        shape = self.trajectory.shape
        if self.subset_rows.shape != (n_groups,) or shape[::2] != (n_groups, len(TRAJECTORY)):
            raise ValueError("the search does not match the groups")
        if not (self.subset_rows > 0).all():
            raise ValueError("a subset is empty")

    def measure(self, model: Model, values: Any, groups: Array) -> tuple[Array, Array]:
        k = model.layout.n_covariates
        if not (self.leverage and k):
            return super().measure(model, values, groups)
        block = Block.of(values, groups, model.layout.n_groups, k)
        distance2 = prediction_distances(self.subset_rows, block, model.estimate)
        return block.unsorted(distance2), block.unsorted(block.observed)

    def parameters(self) -> dict[str, Array]:
        return {"subset_rows": self.subset_rows}

    def facts(self, model: Model) -> dict[str, str]:
        return {"parameters": f"subset_rows={self.subset_rows[-1]:,}"}

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        steps = np.arange(self.trajectory.shape[1])
        return {
            name: labelled(model.layout, self.trajectory[:, :, i], step=steps)
            for i, name in enumerate(TRAJECTORY)
        }
