"""The detector of the Hidiroglou-Berthelot edit: a median ratio, and limits for the effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import HUGE, Array, last_inside, ratio
from dask_outliers.numerics.ratios import LARGEST_LOG, effects, ratios

_PARAMETERS = ("median_ratio", "median_effect", "spread_below", "spread_above")


@storable("ratio detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class RatioDetector(Detector):
    """Scores a row by how many spreads its effect lies from the median effect.

    Attributes
    ----------
    median_ratio, median_effect, spread_below, spread_above : (groups,) float
    """

    size_power: float
    median_ratio: Array
    median_effect: Array
    spread_below: Array
    spread_above: Array

    def verify(self, model: Model) -> None:
        shapes = {values.shape for values in self.parameters().values()}
        if shapes != {(model.layout.n_groups,)} or model.layout.width != 2:
            raise ValueError("the ratio edit does not match the columns and groups")
        positive = np.array([self.median_ratio, self.spread_below, self.spread_above])
        finite = np.isfinite([*positive, self.median_effect]).all()
        if not (finite and (positive > 0).all() and 0 <= self.size_power <= 1):
            raise ValueError("the ratio edit's limits are out of range")

    def cutoffs(self, model: Model) -> Array:
        """Distances are in units of each row's own limit."""
        return np.ones((model.layout.n_groups, 2))

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        log_x, log_y = np.clip(values, -HUGE, HUGE)
        effect = effects(log_x, log_y, np.log(self.median_ratio)[groups], self.size_power)
        away = effect - self.median_effect[groups]
        spread = np.where(away < 0, self.spread_below[groups], self.spread_above[groups])
        return {
            "outlier_score": np.abs(away) / spread,
            "n_observed": (~np.isnan(log_y)).astype(np.int64),
            "ratio": ratios(log_x, log_y),
            "effect": effect,
        }

    def _excess(self, model: Model, values: Array, groups: Array) -> Array:
        """How many times further from its prediction an outlier is than its limit, in logs."""
        log_x, log_y = values
        center = log_x + np.log(self.median_ratio)[groups]
        away = log_y - center

        def is_out(reach: Array) -> Array:
            scores = self.scores(model, [log_x, center + np.sign(away) * reach], groups)
            return scores["outlier_score"] > model.threshold

        limit = last_inside(is_out, np.zeros(len(away)), np.minimum(np.abs(away), LARGEST_LOG))
        return np.abs(away) / np.maximum(limit, 1e-20)

    def distances(self, model: Model, values: Any, groups: Array, scores: Scores) -> Scores:
        """The p-value under the lognormal, and a distance that is 1 on the row's own limit."""
        score = scores["outlier_score"]
        distance = ratio(np.nan_to_num(score), np.array(model.threshold))
        out = np.flatnonzero(score > model.threshold)
        distance[out] = self._excess(model, np.asarray(values)[:, out], groups[out])
        return super().distances(model, values, groups, scores) | {"distance2": distance**2}

    def parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _PARAMETERS}
