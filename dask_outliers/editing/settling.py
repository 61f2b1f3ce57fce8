"""Moving new values, as little as possible, until their records pass the rules."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.ranges import Range
from dask_outliers.editing.likelihood import log_chance
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.solver import Point
from dask_outliers.rules.program import Demand

_SIZES = 1e-8  # the least ratio of two sizes that the solver takes without losing digits


@dataclass(frozen=True, eq=False)
class Settler:
    """For some records as they were reported. All arrays are (numeric columns, n)."""

    model: Model
    limits: list[Range]
    cells: Cells

    def take(self, rows: Array) -> Settler:
        return Settler(self.model, self.limits, self.cells.take(rows))

    @cached_property
    def _factors(self) -> Array:
        """Each column's largest factor in a linear relation, or 1."""
        factors = np.zeros(len(self.cells.given))
        for relation in self.model.ruleset.relations:
            factors = np.maximum(factors, np.abs(relation.equation.weights) * relation.is_linear)
        return np.where(factors > 0, factors, 1)[:, None]

    def nearest(self, amounts: Array, free: Array, demand: Demand) -> Point:
        """Cells move in proportion to their size, which in a single sum is prorating."""
        sizes = np.where(free, np.abs(amounts), 0) / self._factors
        sizes = np.maximum(sizes, _SIZES * sizes.max(axis=0))
        problem = self.model.program.problem(self.cells, amounts, free, demand, self.limits)
        point = problem.nearest(np.sqrt(np.where(sizes > 0, sizes, 1)))
        return point._replace(values=point.values[: len(amounts)])

    def _relabelled(self, target: Array, free: Array, point: Point, demand: Demand) -> None:
        """A category that had to move takes the likeliest level that passes, not the nearest."""
        for j in self.model.layout.roles.categories:
            rows = np.flatnonzero(point.feasible & free[j] & (point.values[j] != target[j]))
            if not len(rows):
                continue
            levels = self.limits[j].domain.points
            each = np.repeat(rows, len(levels))
            own = self.take(each)
            amounts = target[:, each]
            amounts[j] = np.tile(levels, len(rows))
            problem = self.model.program.problem(
                own.cells, amounts, free[:, each], demand, self.limits
            )
            tried = problem.fixing(j).nearest(np.sqrt(np.abs(amounts) + 1))
            values = tried.values[: len(amounts)]
            chance = np.where(
                tried.feasible, log_chance(self.model, self.limits, own.cells, values)[0], -np.inf
            )
            best = np.round(chance, 7).reshape(len(rows), -1).argmax(axis=1) + len(
                levels
            ) * np.arange(len(rows))
            found = tried.feasible[best]
            point.values[:, rows[found]] = values[:, best[found]]
            target[j, rows] = point.values[j, rows]

    def settle(self, amounts: Array, free: Array, least: Demand) -> Array:
        """Write the nearest values under the highest demand that each record can meet.

        Returns which records meet at least the `least`.
        """
        highest = Demand.ROUND if self.model.program.checks else Demand.USUAL
        left = np.arange(len(self.cells))
        for demand in (each for each in reversed(Demand) if least <= each <= highest):
            if not len(left):
                break
            own = self.take(left)
            point = own.nearest(amounts[:, left], free[:, left], demand)
            own._relabelled(amounts[:, left], free[:, left], point, demand)
            passes = point.feasible & ~self.model.program.misses_curves(own.cells, point.values)
            amounts[:, left[passes]] = point.values[:, passes]
            left = left[~passes]
        return ~np.isin(np.arange(len(self.cells)), left)

    def lightest(self, amounts: Array, free: Array, weights: Array, demand: Demand) -> Array:
        """Further cells that let each record pass, of the least weight; none if no set does."""
        problem = self.model.program.problem(self.cells, amounts, free, demand, self.limits)
        own = np.full(problem.values.shape, np.inf)
        own[: len(weights)] = np.where(np.isnan(amounts), np.inf, weights)
        records, sets = problem.sets(own, 0)
        further = np.zeros(free.shape, bool)
        further[:, records[::-1]] = sets[: len(free), ::-1]
        return further
