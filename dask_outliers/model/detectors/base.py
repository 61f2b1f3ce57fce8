"""What a detector is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.layout import Layout
from dask_outliers.imports import xr
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.deletes import suggested_deletes
from dask_outliers.numerics.distributions import chi2_quantile, chi2_tail
from dask_outliers.numerics.gaussian import from_covariates, measure

if TYPE_CHECKING:
    from dask_outliers.model.model import Model

_HAIR = 1e-9  # more than the rounding of a squared distance
#: Score columns by name.
Scores: TypeAlias = dict[str, Array]
#: The entry in which `with_leads` keeps what it found out about the cells of flagged rows.
LEADS = "leads"


@storable("no detector")
@dataclass(frozen=True, eq=False, kw_only=True)
class Detector:
    """Scores rows. This base finds nothing, and serves a model whose rules leave nothing to fit.

    `values` are `Cells.values` or `Cells.columns`. A detector holds what is its own, and takes
    the layout, the threshold and the estimates of the clean data from the `model` that it is in.
    """

    #: The chi-square tail at which winsorizing starts; it pulls further until the row passes.
    winsorizing_tail: ClassVar[float] = 1e-3
    #: Whether `cell_posteriors` gives any.
    weighs_cells: ClassVar[bool] = False
    #: The kinds of plot that suit this detector alone.
    plots: ClassVar[tuple[str, ...]] = ()

    def arranged(self, layout: Layout, cells: Cells) -> Cells:
        """The cells in the columns and groups that the model's estimates have."""
        return cells

    def scores(self, model: Model, values: Any, groups: Array) -> Scores:
        """`outlier_score`, `n_observed` and the method's other columns."""
        return {"outlier_score": np.zeros(len(groups)), "n_observed": np.zeros(len(groups), int)}

    def with_leads(self, model: Model, values: Any, groups: Array) -> Scores:
        """`scores`, and any `LEADS`: a line for each row, which spares weighing it again."""
        return self.scores(model, values, groups)

    def measured(self, model: Model, values: Any, groups: Array) -> Scores:
        """At least the `distance2` and `p_value` of `scores`, if it has them."""
        return self.scores(model, values, groups)

    def distances(self, model: Model, values: Any, groups: Array, scores: Scores) -> Scores:
        """`distance2` and `p_value`: from the `scores` if they have them, else under the normal."""
        if "distance2" in scores:
            return {name: scores[name] for name in ("distance2", "p_value")}
        distance2, observed = measure(values, groups, model.estimate)
        return {"distance2": distance2, "p_value": chi2_tail(distance2, observed)[0]}

    def cutoffs(self, model: Model) -> Array:
        """The `distance2` to which winsorizing pulls, by group and number of observed cells."""
        row = chi2_quantile(np.arange(len(model.layout.modelled) + 1), self.winsorizing_tail)
        return np.tile(row, (model.layout.n_groups, 1))

    def suspect_cells(
        self, model: Model, values: Array, groups: Array, leads: Array | None = None
    ) -> tuple[Array, Array]:
        """For outlying rows, each variable's rank (0 if it is trusted) and the first's rival."""
        return suggested_deletes(values, groups, model.estimate)

    def sure_slips(self, leads: Array | None) -> tuple[Array, Array] | None:
        """(variables, n) cells that a power of ten has surely spoilt, and each row's power."""
        return None

    def inward(
        self, model: Model, values: Array, groups: Array, edited: Callable[[], Array]
    ) -> tuple[Array, Array]:
        """Where winsorizing pulls outliers towards, and the way from there to their cutoff.

        This is Hulliger's equation 3, stopping a hair inside the cutoff so that a row then passes.
        `edited` gives the variables as an edit would leave them.
        """
        scores = model.assess(values, groups)
        center = from_covariates(values, groups, model.estimate)
        cutoff = model.cutoffs[groups, scores["n_observed"]] * (1 - _HAIR)
        share = np.sqrt(cutoff / np.maximum(scores["distance2"], cutoff))
        return center, (values[model.estimate.n_covariates :] - center) * share

    def mixed_units(self, model: Model) -> dict[int, tuple[float, ...]]:
        """By variable, the unit factors that the fit found among its errors."""
        return {}

    def slip_odds(self) -> dict[float, float]:
        """By the factor that repairs it, a slip's odds against noise, if the fit estimated them."""
        return {}

    def population_of(self, model: Model, values: Any) -> Array:
        raise ValueError(
            f"populations=True needs a model with populations, and this {model.method} model has "
            "none. Fit 'mixture'."
        )

    def cell_posteriors(
        self, model: Model, values: Any, groups: Array, leads: Array | None = None
    ) -> Array:
        """Each cell's probability of error."""
        raise ValueError(
            f"cells=True needs a probability for each cell, and this {model.method} model has "
            "none. Fit 'mixture' or 'cellwise', or use suggest_edits to find the suspect cells."
        )

    def parameters(self) -> dict[str, Array]:
        """What the method estimated that is one number for each group."""
        return {}

    def estimates(self, model: Model) -> dict[str, xr.DataArray]:
        """What it estimated besides."""
        return {}

    def members(self, model: Model) -> dict[str, Any]:
        """The members that the model has for this method only."""
        return vars(self)

    def facts(self, model: Model) -> dict[str, str]:
        """Lines for the model's summary."""
        found = [f"{name}={values[-1]:.4g}" for name, values in self.parameters().items()]
        return {"parameters": ", ".join(found)}

    def outline(self, model: Model) -> list[str]:
        """Lines that end the model's summary."""
        return []

    def verify(self, model: Model) -> None:
        """Raise a `ValueError` if this, read from a file, cannot have come from a fit."""
