"""The model of the epidemic algorithm: who was infected when, and a normal for accepted rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.errors import DataError, listing
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.epidemic import Outbreak, as_points
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import from_covariates

storable("outbreak")(Outbreak)

_WINSORIZING_TAIL = 0.001


def detrended(values: Array, groups: Array, trend: Estimate | None) -> Array:
    """The variables, less what their regression on the covariates predicts."""
    if trend is None:
        return values
    return values[trend.n_covariates :] - from_covariates(values, groups, trend)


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


@storable("epidemic model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EpidemicModel(GaussianModel):
    """Flags the rows that an epidemic reaches late or never.

    `center`, `scatter` and `coefficients` are those of a normal fitted to the other rows. They
    predict values for edits and imputation, and have no part in the flags.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = (self.layout.n_groups, len(self.columns))
        tables = {self.units.median.shape, self.units.mad.shape, self.outbreak.origin.shape}
        if tables != {shape} or {self.last_accepted.shape, self.epidemic_rows.shape} != {shape[:1]}:
            raise ValueError("the epidemic does not match the columns and groups")

    def _verify(self) -> None:
        super()._verify()
        trend, numbers = self.units.trend, np.append(self.units.median, self.last_accepted)
        if not (np.isfinite(numbers).all() and (self.units.mad > 0).all()):
            raise ValueError("the epidemic's units or cutoffs are not finite")
        shape = self._shape if self.layout.n_covariates else None
        if (None if trend is None else (*trend.center.shape, trend.n_covariates)) != shape:
            raise ValueError("the regression does not match the covariates")

    @property
    def sampled(self) -> bool:
        """Whether the epidemic ran on a sample, from which the other rows get their times."""
        return bool((self.epidemic_rows < self.group_rows).any())

    @cached_property
    def cutoffs(self) -> Array:
        """The ellipsoid at which winsorizing starts; it pulls further until the row is accepted."""
        row = chi2_quantile(np.arange(len(self.columns) + 1), _WINSORIZING_TAIL)
        return frozen(np.tile(row, (self.layout.n_groups, 1)))

    def _infections(self, values: Array, groups: Array) -> dict[str, Array]:
        standard = self.units.standardize(values, groups)
        points, outbreak = as_points(standard), self.outbreak
        time, margin, isolation = outbreak.replay(points, groups)
        score = time - 1 - self.last_accepted[groups] + np.maximum(margin, 1e-9)

        never = np.flatnonzero(np.isinf(time))
        clipped = np.fmax.reduce(np.abs(standard[:, never] - points[never].T), axis=0)
        latest = max((outbreak.times - self.last_accepted[outbreak.groups]).max(), 0)
        score[never] = latest + 1 + np.log1p(isolation[never] + clipped)
        observed = len(standard) - np.isnan(standard).sum(axis=0)
        return {"outlier_score": score, "n_observed": observed, "infection_time": time}

    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        cells = self.layout.cells(frame)
        return self._infections(cells.values, cells.groups)

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        """The epidemic's columns, with the distance and p-value under the normal."""
        if self.estimate.singular.any():
            shares = self.estimate.factors.free_share[-1, self.layout.n_covariates :]
            names = [name for name, share in zip(self.columns, shares, strict=True) if share == 0]
            raise DataError(
                f"this epidemic model scores rows but predicts no values: among the rows that it "
                f"accepts, column {listing(names)} is constant, follows exactly from others, or "
                "has too few values. Leave it out of columns= and fit again."
            )
        return super().assess(values, groups) | self._infections(np.asarray(values), groups)

    def _parameters(self) -> dict[str, Array]:
        return {"reach": self.outbreak.reach, "last_accepted": self.last_accepted}

    def _estimates(self) -> dict[str, xr.DataArray]:
        own = {**self._parameters(), "epidemic_rows": self.epidemic_rows}
        normal = {} if self.estimate.singular.any() else super()._estimates()
        return normal | {name: self._array(values) for name, values in own.items()}

    def _facts(self) -> dict[str, str]:
        facts = super()._facts()
        if self.sampled:
            facts["sample"] = (
                f"the epidemic ran on {self.epidemic_rows[-1]:,} of {self.n_rows:,} rows; "
                "the others get their times from these"
            )
        if self.estimate.singular.any():
            facts["predictions"] = "none, as the scatter of the accepted rows is singular"
        return facts
