"""The detector that most methods end in: a row's distance, on the method's own scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import Scoring
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.gaussian import measure


@storable("distance detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceDetector(Detector):
    """Scores a row by its Mahalanobis distance from the centre, given its covariates."""

    scoring: Scoring

    def measure(self, model: Model, values: Any, groups: Array) -> tuple[Array, Array]:
        """Squared distances, and numbers of observed variables."""
        return measure(values, groups, model.estimate)

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        distance2, observed = self.measure(model, values, groups)
        columns = self.scoring.columns(distance2, observed, groups)
        score = columns.pop("outlier_score")
        return {"outlier_score": score, "n_observed": observed, "distance2": distance2, **columns}

    def cutoffs(self, model: Model) -> Array:
        layout = model.layout
        return self.scoring.cutoffs(model.threshold, layout.n_groups, len(layout.modelled))

    def parameters(self) -> dict[str, Array]:
        return {name: array for name, array in vars(self.scoring).items() if array.ndim == 1}

    def verify(self, model: Model) -> None:
        table = (model.layout.n_groups, len(model.layout.modelled) + 1)
        if any(array.shape not in (table, table[:1]) for array in vars(self.scoring).values()):
            raise ValueError("the scoring does not match the columns and groups")
        groups, observed = np.indices(table)[:, :, 1:].reshape(2, -1)
        with np.errstate(all="ignore"):
            columns = self.scoring.columns(np.ones(len(groups)), observed, groups)
        if np.isnan(columns["outlier_score"]).any():
            raise ValueError("the scoring gives no score")
