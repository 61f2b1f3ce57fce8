"""The cellwise detector: a probability of error for each row and each cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dask_outliers.imports import xr
from dask_outliers.model.detectors.base import Detector, Scores
from dask_outliers.model.estimates import labelled
from dask_outliers.model.model import Model
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array, logistic
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.cellwise import KINDS, N_ERROR_RATES, CellMixture, Weighing
from dask_outliers.numerics.deletes import CLOSE
from dask_outliers.numerics.distributions import chi2_tail

storable("cellwise mixture")(CellMixture)


def ranked_by_blame(shares: Array) -> tuple[Array, Array]:
    """Ranks for the cells that are more likely wrong than right, given that their row is wrong.

    The likeliest is always among them. Returns also its rival, or -1.
    """
    rows = np.arange(shares.shape[1])
    order = np.argsort(
        -np.round(shares, 9), axis=0, kind="stable"
    )  # so that rounding breaks no tie
    ranked = shares[order, rows]
    suspect = ranked > 0.5
    suspect[0] = True
    rank = np.zeros(order.shape, np.int64)
    rank[order, rows] = suspect * np.arange(1, len(order) + 1)[:, None]
    if len(order) == 1:
        return rank, np.full(len(rows), -1)
    close = ~suspect[1] & (ranked[1] > ranked[0] * np.exp(-CLOSE / 2))
    return rank, np.where(close, order[1], -1)


@storable("cellwise detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class CellwiseDetector(Detector):
    """A heavy-tailed population around the model's normal, mixed with kinds of error."""

    mixture: CellMixture
    winsorizing_tail = 1e-4  # the tails are heavy, so the normal's 1e-3 is still ordinary
    weighs_cells = True

    def verify(self, model: Model) -> None:
        mixture = self.mixture
        n_groups = model.layout.n_groups
        p = len(model.layout.modelled)
        shapes = tuple(array.shape for array in vars(mixture).values())
        if shapes != ((n_groups,), (n_groups,), (n_groups, N_ERROR_RATES + 2 * p), (2, p)):
            raise ValueError("the mixture does not match the columns and groups")
        numbers = np.column_stack([mixture.df, mixture.scale, mixture.rates])
        if not (np.isfinite(numbers) & (numbers > 0)).all():
            raise ValueError("the mixture's parameters are not all positive")

    def _weigh(
        self, model: Model, values: Any, groups: Array, cells: bool
    ) -> tuple[Block, Weighing]:
        estimate = model.estimate
        block = Block.of(values, groups, len(estimate), estimate.n_covariates)
        return block, self.mixture.weigh(block, estimate, cells=cells)

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        block, weighing = self._weigh(model, values, groups, cells=False)
        score = block.unsorted(weighing.log_odds)
        observed = block.unsorted(block.observed)
        distance2 = block.unsorted(weighing.distance2)
        return {
            "outlier_score": score,
            "n_observed": observed,
            "distance2": distance2,
            "p_value": chi2_tail(distance2, observed)[0],
            "posterior": logistic(score),
        }

    def cell_posteriors(
        self, model: Model, values: Any, groups: Array, leads: Array | None = None
    ) -> Array:
        block, weighing = self._weigh(model, values, groups, cells=True)
        shares = weighing.cell_share[:-1] + weighing.cell_share[-1]
        posteriors = np.minimum(shares, 1) * special.expit(weighing.log_odds)
        posteriors[np.isnan(block.values[block.n_covariates :])] = np.nan
        return block.unsorted(posteriors)

    def suspect_cells(
        self, model: Model, values: Array, groups: Array, leads: Array | None = None
    ) -> tuple[Array, Array]:
        """Where no one or two cells explain a row, its suspects are the suggested deletes."""
        block, weighing = self._weigh(model, values, groups, cells=True)
        shares = block.unsorted(weighing.cell_share)
        rank, rival = ranked_by_blame(shares[:-1])
        whole = np.flatnonzero(shares[-1] >= shares[:-1].max(axis=0))
        rank[:, whole], rival[whole] = super().suspect_cells(model, values[:, whole], groups[whole])
        return rank, rival

    def parameters(self) -> dict[str, Array]:
        mixture = self.mixture
        return {
            "df": mixture.df,
            "scale": mixture.scale,
            "error_rate": mixture.error_rates.sum(axis=1),
        }

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        layout = model.layout
        extremes = self.mixture.rates[:, N_ERROR_RATES:].reshape(layout.n_groups, -1, 2)
        dims = {"variable": layout.modelled_names, "side": ["low", "high"]}
        return {
            "error_rates": labelled(layout, self.mixture.error_rates, kind=list(KINDS)),
            "extreme_rates": labelled(layout, extremes, **dims),
        }
