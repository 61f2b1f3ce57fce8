"""The model of the Hidiroglou-Berthelot edit: a median ratio, and limits for the effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array, frozen, ratio
from dask_outliers.numerics.ratios import LARGEST_LOG, effects, ratios

_PARAMETERS = ("median_ratio", "median_effect", "spread_below", "spread_above")
_BISECTIONS = 60


@storable("hidiroglou-berthelot model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HidiroglouBerthelotModel(GaussianModel):
    """Scores a row by how many spreads its effect lies from the median effect.

    `center`, `scatter` and `coefficients` describe a lognormal around the median ratio times the
    covariate. They predict values for edits and imputation, and have no part in the flags.

    Attributes
    ----------
    median_ratio, median_effect, spread_below, spread_above : (groups,) float
    """

    size_power: float
    median_ratio: Array
    median_effect: Array
    spread_below: Array
    spread_above: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = {values.shape for values in self._parameters().values()}
        if shapes != {(self.layout.n_groups,)} or self.layout.width != 2:
            raise ValueError("the ratio edit does not match the columns and groups")

    def _verify(self) -> None:
        super()._verify()
        positive = np.array([self.median_ratio, self.spread_below, self.spread_above])
        finite = np.isfinite([*positive, self.median_effect]).all()
        if not (finite and (positive > 0).all() and 0 <= self.size_power <= 1):
            raise ValueError("the ratio edit's limits are out of range")

    @cached_property
    def cutoffs(self) -> Array:
        """`assess` measures distances in units of each row's own limit."""
        return frozen(np.ones((self.layout.n_groups, 2)))

    def _scores(self, log_x: Array, log_y: Array, groups: Array) -> dict[str, Array]:
        effect = effects(log_x, log_y, np.log(self.median_ratio)[groups], self.size_power)
        away = effect - self.median_effect[groups]
        spread = np.where(away < 0, self.spread_below[groups], self.spread_above[groups])
        return {
            "outlier_score": np.abs(away) / spread,
            "n_observed": (~np.isnan(log_y)).astype(np.int64),
            "ratio": ratios(log_x, log_y),
            "effect": effect,
        }

    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        cells = self.layout.cells(frame)
        return self._scores(cells.values[0], cells.values[1], cells.groups)

    def _excess(self, log_x: Array, log_y: Array, groups: Array) -> Array:
        """How many times further from its prediction an outlier is than its limit, in logs."""
        center = log_x + np.log(self.median_ratio)[groups]
        away = log_y - center
        low, high = np.zeros(len(away)), np.minimum(np.abs(away), LARGEST_LOG)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            score = self._scores(log_x, center + np.sign(away) * middle, groups)["outlier_score"]
            out = score > self.threshold
            low, high = np.where(out, low, middle), np.where(out, middle, high)
        return np.abs(away) / np.maximum(low, 1e-20)

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        """The edit's columns, the p-value under the lognormal, and a distance of 1 on the limit."""
        log_x, log_y = values[0], values[1]
        judged = self._scores(log_x, log_y, groups)
        score, limit = np.nan_to_num(judged["outlier_score"]), np.array(self.threshold)
        distance, out = ratio(score, limit), np.flatnonzero(judged["outlier_score"] > limit)
        distance[out] = self._excess(log_x[out], log_y[out], groups[out])
        return super().assess(values, groups) | judged | {"distance2": distance**2}

    def _parameters(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in _PARAMETERS}
