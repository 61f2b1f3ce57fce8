"""The model that most methods end in: y | x ~ N(Bx, S), with a rule for the cutoff."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from dask_outliers.data.layout import Cells
from dask_outliers.models.base import Model
from dask_outliers.models.rules import Rule
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array, frozen, outer
from dask_outliers.numerics.deletes import suggested_deletes
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import measure


@storable("gaussian model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GaussianModel(Model):
    """A centre and scatter for each group. Estimates are on the transformed scale."""

    estimate: Estimate
    rule: Rule

    def __post_init__(self) -> None:
        super().__post_init__()
        estimate = self.estimate
        if (*estimate.center.shape, estimate.n_covariates) != self._shape:
            raise ValueError("the estimates do not match the columns and groups")
        if not np.isfinite(estimate.vector).all():
            raise ValueError("the estimates are not finite")
        table = (len(estimate), len(self.columns) + 1)
        for field in fields(self.rule):
            if getattr(self.rule, field.name).shape not in (table, table[:1]):
                raise ValueError("the rule does not match the columns and groups")

    @property
    def _shape(self) -> tuple[int, int, int]:
        """The groups, columns and covariates that `estimate` must have."""
        return self.layout.n_groups, self.layout.width, self.layout.n_covariates

    def _verify(self) -> None:
        spread = self.estimate.spread
        scaled = self.estimate.scatter / outer(np.where(spread > 0, spread, 1.0))
        lopsided = np.abs(scaled - scaled.transpose(0, 2, 1)).max()
        if lopsided > 1e-6 or np.linalg.eigvalsh(scaled).min() < -1e-6:
            raise ValueError("the scatter is not a covariance matrix")
        groups, observed = np.indices((len(spread), len(self.columns))).reshape(2, -1)
        with np.errstate(all="ignore"):
            scores = self.rule.columns(np.ones(len(groups)), observed + 1, groups)["outlier_score"]
        if np.isnan(scores).any():
            raise ValueError("the rule gives no score")

    @property
    def center(self) -> xr.DataArray:
        """The variables' means, with dims ([group,] variable)."""
        means = self.estimate.center[:, self.layout.n_covariates :]
        return self._array(means, variable=self.columns).rename("center")

    @property
    def scatter(self) -> xr.DataArray:
        """Their covariance given the covariates, with dims ([group,] variable, other)."""
        scatter = self.estimate.residual_scatter
        return self._array(scatter, variable=self.columns, other=self.columns).rename("scatter")

    @property
    def coefficients(self) -> xr.DataArray:
        """Their regression on the covariates, with dims ([group,] term, variable)."""
        k, center, slopes = self.layout.n_covariates, self.estimate.center, self.estimate.slopes
        intercept = center[:, None, k:] - center[:, None, :k] @ slopes
        return self._array(
            np.concatenate([intercept, slopes], axis=1),
            term=["intercept", *self.layout.terms],
            variable=self.columns,
        ).rename("coefficients")

    @cached_property
    def cutoffs(self) -> Array:
        """The largest squared distance that passes, by group and number of observed variables."""
        return frozen(self.rule.cutoffs(self.threshold, self.layout.n_groups, len(self.columns)))

    def cells(self, frame: pd.DataFrame) -> Cells:
        """Some rows in the columns and groups of `estimate`."""
        return self.layout.cells(frame)

    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        """`judge` for rows that are already converted."""
        distance2, observed = measure(values, groups, self.estimate)
        columns = self.rule.columns(distance2, observed, groups)
        score = columns.pop("outlier_score")
        return {"outlier_score": score, "n_observed": observed, "distance2": distance2, **columns}

    def suspect_cells(self, values: Array, groups: Array) -> tuple[Array, Array]:
        """For outlying rows, each variable's rank (0 if it is trusted) and the first's rival."""
        return suggested_deletes(values, groups, self.estimate)

    def judge(self, frame: pd.DataFrame) -> dict[str, Array]:
        cells = self.cells(frame)
        return self.assess(cells.columns, cells.groups)

    def _parameters(self) -> dict[str, Array]:
        """The rule's parameters that are one number for each group."""
        arrays = {field.name: getattr(self.rule, field.name) for field in fields(self.rule)}
        return {name: array for name, array in arrays.items() if array.ndim == 1}

    def _estimates(self) -> dict[str, xr.DataArray]:
        estimates = {name: getattr(self, name) for name in ("center", "scatter", "coefficients")}
        return estimates | {name: self._array(v) for name, v in self._parameters().items()}

    def _facts(self) -> dict[str, str]:
        found = ", ".join(f"{name}={v[-1]:.4g}" for name, v in self._parameters().items())
        return super()._facts() | ({"parameters": found} if found else {})

    def _table(self) -> pd.DataFrame:
        pooled, k = self.estimate.take(np.array([-1])), self.layout.n_covariates
        spread = np.sqrt(np.diagonal(pooled.residual_scatter[0]))
        table = {"center": pooled.center[0, k:], "residual sd" if k else "sd": spread}
        title = "pooled" if self.layout.roles.by else None
        return pd.DataFrame(table, index=self.columns).rename_axis(columns=title)
