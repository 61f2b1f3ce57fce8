"""The cellwise model: a probability of error for each row and each cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import special

from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.storage import storable
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.cellwise import KINDS, N_ERROR_RATES, Mixture, Verdict
from dask_outliers.numerics.deletes import CLOSE, suggested_deletes
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.reuse import remembered

storable("cellwise mixture")(Mixture)

_WINSORIZING_TAIL = 1e-4


@storable("cellwise model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CellwiseModel(GaussianModel):
    """A normal fit of the core, which predicts values, and the mixture around it, which flags."""

    mixture: Mixture

    def __post_init__(self) -> None:
        super().__post_init__()
        mixture, n_groups, p = self.mixture, self.layout.n_groups, len(self.columns)
        shapes = (
            mixture.df.shape,
            mixture.scale.shape,
            mixture.rates.shape,
            mixture.transforms.shape,
        )
        if shapes != ((n_groups,), (n_groups,), (n_groups, N_ERROR_RATES + 2 * p), (2, p)):
            raise ValueError("the mixture does not match the columns and groups")
        numbers = np.column_stack([mixture.df, mixture.scale, mixture.rates])
        if not (np.isfinite(numbers) & (numbers > 0)).all():
            raise ValueError("the mixture's parameters are not all positive")

    @cached_property
    def cutoffs(self) -> Array:
        """The ellipsoid at which winsorizing starts; it pulls further until the row passes."""
        row = chi2_quantile(np.arange(len(self.columns) + 1), _WINSORIZING_TAIL)
        return frozen(np.tile(row, (self.layout.n_groups, 1)))

    def _weigh(
        self, values: Array | list[Array], groups: Array, *, cells: bool = False
    ) -> tuple[Block, Verdict]:
        block = Block.of(values, groups, len(self.estimate), self.estimate.n_covariates)
        return block, self.mixture.weigh(block, self.estimate, cells=cells)

    @remembered
    def assess(self, values: Array | list[Array], groups: Array) -> dict[str, Array]:
        block, verdict = self._weigh(values, groups)
        score, observed, distance2 = map(
            block.unsorted, (verdict.log_odds, block.observed, verdict.distance2)
        )
        return {
            "outlier_score": score,
            "n_observed": observed,
            "distance2": distance2,
            "p_value": self.rule.columns(distance2, observed, groups)["p_value"],
            "posterior": 1 / (1 + np.exp(-np.maximum(score, -700))),
        }

    def cell_posteriors(self, values: Array | list[Array], groups: Array) -> Array:
        block, verdict = self._weigh(values, groups, cells=True)
        shares = verdict.cell_share[:-1] + verdict.cell_share[-1]
        posteriors = np.minimum(shares, 1) * special.expit(verdict.log_odds)
        posteriors[np.isnan(block.values[block.n_covariates :])] = np.nan
        return block.unsorted(posteriors)

    @remembered
    def suspect_cells(self, values: Array, groups: Array) -> tuple[Array, Array]:
        """The cells that are more likely wrong than right, given that their row is wrong.

        Where no one or two cells explain a row, its suspects are the suggested deletes.
        """
        block, verdict = self._weigh(values, groups, cells=True)
        shares, rows = block.unsorted(verdict.cell_share), np.arange(len(groups))
        order = np.argsort(-np.round(shares[:-1], 9), axis=0, kind="stable")
        ranked, rank = shares[order, rows], np.zeros(order.shape, np.int64)
        suspect = ranked > 0.5
        suspect[0] = True
        rank[order, rows] = suspect * np.arange(1, len(order) + 1)[:, None]
        rival = np.full(len(rows), -1)
        if len(order) > 1:
            rival = np.where(
                ~suspect[1] & (ranked[1] > ranked[0] * np.exp(-CLOSE / 2)), order[1], -1
            )
        whole = np.flatnonzero(shares[-1] >= ranked[0])
        rank[:, whole], rival[whole] = suggested_deletes(
            values[:, whole], groups[whole], self.estimate
        )
        return rank, rival

    def _parameters(self) -> dict[str, Array]:
        mixture = self.mixture
        return {
            "df": mixture.df,
            "scale": mixture.scale,
            "error_rate": mixture.error_rates.sum(axis=1),
        }

    def _estimates(self) -> dict[str, xr.DataArray]:
        extremes = self.mixture.rates[:, N_ERROR_RATES:].reshape(self.layout.n_groups, -1, 2)
        return super()._estimates() | {
            "error_rates": self._array(self.mixture.error_rates, kind=list(KINDS)),
            "extreme_rates": self._array(extremes, variable=self.columns, side=["low", "high"]),
        }
