"""The parts of a model that say what a row's other cells tell of some."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_outliers.data.layout import Layout
from dask_outliers.data.ranges import Range
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array, hidden, outer
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.evidence import Tails, clean_log_density
from dask_outliers.numerics.gaussian import from_covariates, predict

REACH = 8.0  # standard deviations beyond which no repair would leave a row ordinary
_ROUNDING = 1e-6  # on the scale of correlations; far above what a saved scatter loses


@storable("gaussian predictor")
@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """Predicts by y | x ~ N(Bx, S), on the transformed scale, cut off at each column's range.

    `values` (d, n) has NaN in the cells that may not be used, among them those `wanted`
    (variables, n). Results are shaped like `wanted`, on the user's scale, and NaN elsewhere.
    """

    estimate: Estimate
    #: Whether the groups of `estimate` are those of the layout, the last being all rows pooled.
    by_group: ClassVar[bool] = True
    #: Whether its own draw stands in where no donor is found.
    stands_in: ClassVar[bool] = False

    def _each(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        function: Callable[..., Array],
        *shape: int,
    ) -> Array:
        """Apply `function(variable, centres, variances)` to the wanted cells of each variable."""
        result = np.full((*shape, *wanted.shape), np.nan)
        rows = np.flatnonzero(wanted.any(axis=0))
        center, variance = predict(values.take(rows, axis=1), groups[rows], self.estimate)
        for j, cells in enumerate(wanted):
            at = np.flatnonzero(cells[rows])
            place = self.estimate.n_covariates + j
            result[..., j, rows[at]] = function(j, center[place, at], variance[place, at])
        return result

    def means(self, values: Array, groups: Array, wanted: Array, limits: Sequence[Range]) -> Array:
        return self._each(values, groups, wanted, lambda j, *normal: limits[j].mean(*normal))

    def quantiles(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        levels: Sequence[float],
    ) -> Array:
        """With a first axis for the `levels`."""

        def quantiles(j: int, center: Array, variance: Array) -> Array:
            points = [limits[j].quantile(level, center, variance) for level in levels]
            return limits[j].transform.invert(np.array(points))

        return self._each(values, groups, wanted, quantiles, len(levels))

    def draws(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        chance: Callable[[Array, int], Array],
    ) -> Array:
        """Draw one variable after another, each given the earlier ones, which makes a joint draw.

        `chance(rows, stream)` gives uniform numbers.
        """
        values = values.copy()
        result = np.full(wanted.shape, np.nan)
        for j, limit in enumerate(limits):
            rows = np.flatnonzero(wanted[j])
            place = self.estimate.n_covariates + j
            center, variance = predict(values.take(rows, axis=1), groups[rows], self.estimate)
            values[place, rows] = limit.draw(chance(rows, j), center[place], variance[place])
            result[j, rows] = limit.transform.invert(values[place, rows])
        return result

    def centers(self, values: Array, groups: Array, limits: Sequence[Range]) -> Array:
        """The variables on the model's scale, with the middle of its prediction in each gap."""
        return predict(values, groups, self.estimate)[0][self.estimate.n_covariates :]

    def guesses(
        self,
        values: Array,
        groups: Array,
        wanted: Array,
        limits: Sequence[Range],
        reaches: Sequence[float],
    ) -> Array:
        """For each of the `reaches`, the values so many spreads from a rough prediction."""
        center, variance = predict(values, groups, self.estimate)
        k = self.estimate.n_covariates
        points = center[k:] + np.multiply.outer(reaches, np.sqrt(variance[k:]))
        return np.stack([x.transform.invert(points[:, j]) for j, x in enumerate(limits)], axis=1)

    def usual(self, values: Array, groups: Array, limits: Sequence[Range]) -> tuple[Array, Array]:
        """The centre and spread of each variable on the model's scale, whatever the others are."""
        spread = self.estimate.residual_spread[groups].T
        return from_covariates(values, groups, self.estimate), spread

    def repairable(
        self, values: Array, groups: Array, limits: Sequence[Range], suspect: Array, rival: Array
    ) -> Array:
        """(3, variables, n): the values between which a repair of each cell is worth weighing.

        Between them stands the centre of each suspect cell's prediction, on the model's scale.
        """
        low, high = self._usual_ends(values, groups, limits)
        return np.array([low, self.centers(hidden(values, suspect), groups, limits), high])

    def _usual_ends(self, values: Array, groups: Array, limits: Sequence[Range]) -> Array:
        center, spread = self.usual(values, groups, limits)
        ends = center + np.array([-REACH, REACH])[:, None, None] * spread
        return np.stack([x.transform.invert(ends[:, j]) for j, x in enumerate(limits)], axis=1)

    def log_density(
        self, values: Array, groups: Array, limits: Sequence[Range]
    ) -> tuple[Array, Tails]:
        """Each row's log density under heavy tails, by which slips are weighed, and its p-value."""
        return clean_log_density(values, groups, self.estimate)

    def matching(self, values: Array) -> Array:
        """The rows in the space where donors are near. Its last axes stand for the variables."""
        return values

    @property
    def metric(self) -> Estimate:
        """Each group's centre and scatter in that space."""
        return self.estimate

    def redrawn(self, seeds: Sequence[int]) -> list[Predictor] | None:
        """A copy with drawn parameters for each seed, or None if that takes the file's rows."""
        return None

    def moments(self) -> dict[str, Array]:
        """`center`, `scatter` and `coefficients` of the modelled variables, by group."""
        k = self.estimate.n_covariates
        center = self.estimate.center
        slopes = self.estimate.slopes
        intercept = center[:, None, k:] - center[:, None, :k] @ slopes
        return {
            "center": center[:, k:],
            "scatter": self.estimate.residual_scatter,
            "coefficients": np.concatenate([intercept, slopes], axis=1),
        }

    def shape(self, layout: Layout) -> tuple[int, int, int]:
        """The groups, columns and covariates that `estimate` must have."""
        return layout.n_groups, layout.width, layout.n_covariates

    def verify(self, layout: Layout) -> None:
        """Raise a `ValueError` if this, read from a file, cannot have come from a fit."""
        estimate = self.estimate
        if (*estimate.center.shape, estimate.n_covariates) != self.shape(layout):
            raise ValueError("the estimates do not match the columns and groups")
        if not np.isfinite(estimate.vector).all():
            raise ValueError("the estimates are not finite")
        scaled = estimate.scatter / outer(np.where(estimate.spread > 0, estimate.spread, 1.0))
        lopsided = np.abs(scaled - scaled.transpose(0, 2, 1)).max()
        if lopsided > _ROUNDING or np.linalg.eigvalsh(scaled).min() < -_ROUNDING:
            raise ValueError("the scatter is not a covariance matrix")


@storable("node predictor")
@dataclass(frozen=True, eq=False, kw_only=True)
class NodePredictor(Predictor):
    """A normal without covariates in each node of each group's tree. The roots stand for all."""

    n_nodes: int
    by_group = False

    def moments(self) -> dict[str, Array]:
        roots = slice(None, None, self.n_nodes)
        return {"center": self.estimate.center[roots], "scatter": self.estimate.scatter[roots]}

    def shape(self, layout: Layout) -> tuple[int, int, int]:
        return layout.n_groups * self.n_nodes, len(layout.modelled), 0
