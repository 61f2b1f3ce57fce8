"""The detector of the epidemic algorithm: who was infected when."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_outliers.imports import xr
from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.epidemic import Outbreak, as_points
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import detrended

storable("outbreak")(Outbreak)


@storable("standard units")
@dataclass(frozen=True, eq=False)
class Units:
    """Each group's regression on any covariates, and the median and MAD of what it leaves."""

    trend: Estimate | None
    median: Array
    mad: Array

    def standardize(self, values: Array, groups: Array) -> Array:
        centred = detrended(values, groups, self.trend) - self.median.T.take(groups, axis=1)
        return centred / self.mad.T.take(groups, axis=1)


@storable("epidemic detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class EpidemicDetector(Detector):
    """Flags the rows that an epidemic reaches late or never.

    Attributes
    ----------
    last_accepted : (groups,) float
        The latest infection time that is not outlying.
    epidemic_rows : (groups,) int
        The rows among which the epidemic ran.
    """

    units: Units
    outbreak: Outbreak
    last_accepted: Array
    epidemic_rows: Array
    plots = ("infection",)

    def verify(self, model: Model) -> None:
        shape = (model.layout.n_groups, len(model.layout.modelled))
        tables = {self.units.median.shape, self.units.mad.shape, self.outbreak.origin.shape}
        if tables != {shape} or {self.last_accepted.shape, self.epidemic_rows.shape} != {shape[:1]}:
            raise ValueError("the epidemic does not match the columns and groups")
        trend = self.units.trend
        numbers = np.append(self.units.median, self.last_accepted)
        if not (np.isfinite(numbers).all() and (self.units.mad > 0).all()):
            raise ValueError("the epidemic's units or cutoffs are not finite")
        layout = model.layout
        k = layout.n_covariates
        if (None if trend is None else (*trend.center.shape, trend.n_covariates)) != (
            (layout.n_groups, layout.width, k) if k else None
        ):
            raise ValueError("the regression does not match the covariates")

    def members(self, model: Model) -> dict[str, Any]:
        """`sampled` says whether the epidemic ran on a sample, which gives the rest their times."""
        return vars(self) | {"sampled": bool((self.epidemic_rows < model.group_rows).any())}

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        standard = self.units.standardize(np.clip(values, -HUGE, HUGE), groups)
        points = as_points(standard)
        outbreak = self.outbreak
        time, margin, isolation = outbreak.replay(points, groups)
        score = time - 1 - self.last_accepted[groups] + np.maximum(margin, 1e-9)

        never = np.flatnonzero(np.isinf(time))
        clipped = np.fmax.reduce(np.abs(standard[:, never] - points[never].T), axis=0)
        latest = max((outbreak.times - self.last_accepted[outbreak.groups]).max(), 0)
        score[never] = latest + 1 + np.log1p(isolation[never] + clipped)
        observed = len(standard) - np.isnan(standard).sum(axis=0)
        return {"outlier_score": score, "n_observed": observed, "infection_time": time}

    def parameters(self) -> dict[str, Array]:
        return {"reach": self.outbreak.reach, "last_accepted": self.last_accepted}

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        return {"epidemic_rows": labelled(model.layout, self.epidemic_rows)}

    def facts(self, model: Model) -> dict[str, str]:
        facts = super().facts(model)
        if model.sampled:
            facts["sample"] = (
                f"the epidemic ran on {self.epidemic_rows[-1]:,} of {model.n_rows:,} rows; "
                "the others get their times from these"
            )
        return facts
