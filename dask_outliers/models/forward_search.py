"""The model of a forward search: the fit to its last subset, and the way there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.leverage import prediction_distances

TRAJECTORY = ("subset_size", "next_distance2", "cutoff")


@storable("forward search model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ForwardSearchModel(GaussianModel):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        n_groups, shape = self.layout.n_groups, self.trajectory.shape
        if self.subset_rows.shape != (n_groups,) or shape[::2] != (n_groups, len(TRAJECTORY)):
            raise ValueError("the search does not match the groups")

    def _verify(self) -> None:
        super()._verify()
        if not (self.subset_rows > 0).all():
            raise ValueError("a subset is empty")

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        k = self.layout.n_covariates
        if not (self.leverage and k):
            return super().assess(values, groups)
        block = Block.of(values, groups, self.layout.n_groups, k)
        distance2 = block.unsorted(prediction_distances(self.subset_rows, block, self.estimate))
        observed = block.unsorted(block.observed)
        columns = self.rule.columns(distance2, observed, groups)
        score = columns.pop("outlier_score")
        return {"outlier_score": score, "n_observed": observed, "distance2": distance2, **columns}

    def _parameters(self) -> dict[str, Array]:
        return {"subset_rows": self.subset_rows}

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"parameters": f"subset_rows={self.subset_rows[-1]:,}"}

    def _estimates(self) -> dict[str, xr.DataArray]:
        steps = np.arange(self.trajectory.shape[1])
        return super()._estimates() | {
            name: self._array(self.trajectory[:, :, i], step=steps)
            for i, name in enumerate(TRAJECTORY)
        }
