"""The rules of a model: what they deduce, and which rows break them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_outliers.data.roles import Roles
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.rules.collection import Rule
from dask_outliers.rules.orders import Order
from dask_outliers.rules.relations import Relation, deduce
from dask_outliers.rules.skips import Skip


@dataclass(frozen=True, eq=False)
class RuleSet:
    """What must hold in every record. Positions count the variables, then numeric covariates.

    Attributes
    ----------
    relations
        Exact sums and products. A constant column is a sum with a single member.
    empty
        The variables that had no value.
    typical : (d,) float
        The columns' medians, at which a relation is carried over to a transformed scale.
    base_score
        The threshold of the fit. A row that breaks a rule scores at least 1 more.
    skips, orders
        Questions that do not apply, and inequalities. They take no variable out of the fit, and
        do not count in the length of the set.
    given
        The user's rules. Their equations among the columns are relations too.
    reliability
        For each variable, how unwilling a repair is to change it. None means that all are equal.
    """

    relations: tuple[Relation, ...] = ()
    empty: tuple[int, ...] = ()
    typical: Array = field(default_factory=lambda: np.empty(0))
    base_score: float = 0.0
    skips: tuple[Skip, ...] = ()
    orders: tuple[Order, ...] = ()
    given: tuple[Rule, ...] = ()
    reliability: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.relations) + len(self.empty)

    @property
    def dependent(self) -> list[int]:
        """The variable that follows from each relation."""
        return [relation.dependent for relation in self.relations]

    @property
    def unmodelled(self) -> tuple[int, ...]:
        """The variables of which the rules say all, so that a method leaves them out."""
        return tuple(sorted({*self.empty, *self.dependent}))

    @property
    def members(self) -> set[int]:
        """The columns that are in some relation."""
        return {int(j) for relation in self.relations for j in relation.equation.members}

    @property
    def widest_slack(self) -> float:
        return max((relation.equation.slack for relation in self.relations), default=0)

    @property
    def has_formulas(self) -> bool:
        return not all(relation.is_linear for relation in self.relations)

    def weights(self, roles: Roles) -> Array:
        """Each numeric column's reliability, with 1 for the least. A covariate's is infinite."""
        weights = np.full(len(roles.numeric), np.inf)
        weights[: len(roles.variables)] = self.reliability or 1
        return weights / weights[np.isfinite(weights)].min(initial=HUGE)

    def deduce(self, amounts: Array, unknown: Array) -> Array:
        """The amounts, with each `unknown` cell filled that is the only gap in some relation."""
        return deduce(self.relations, amounts, unknown)

    def breaches(self, amounts: Array, not_applicable: Array) -> Array:
        """By how many spreads each row breaks each relation: 0 if it holds, NaN if unknown."""
        sizes = np.empty((len(self.relations), amounts.shape[1]))
        for size, relation in zip(sizes, self.relations, strict=True):
            equation = relation.equation
            miss = np.abs(equation.residual(amounts))
            unit = relation.spread * np.abs(equation.weights).max()
            size[:] = np.where(miss <= equation.tolerance(amounts), 0, miss / unit)
            if len(equation.members) == 1:
                size[not_applicable[relation.dependent]] = np.nan
            size[np.abs(amounts[relation.dependent]) >= HUGE] = HUGE
        return sizes

    def shortfall(self, amounts: Array, deduced: Array, floors: Sequence[float]) -> Array:
        """By how many spreads the `deduced` cells of each row lie below their columns' floors."""
        size = np.zeros(amounts.shape[1])
        for relation in self.relations:
            for j in relation.equation.members:
                floor = floors[j] - relation.equation.slack
                if floor > -np.inf:
                    size = np.fmax(size, deduced[j] * (floor - amounts[j]) / relation.spread)
        return size

    def solved(self) -> Array:
        """(d, d + 1): each column in terms of those that are not dependent, and of 1."""
        table = np.eye(len(self.typical), len(self.typical) + 1)
        if dependent := self.dependent:
            equations = [relation.equation.tangent(self.typical) for relation in self.relations]
            system = np.array([[*each.weights, -each.constant] for each in equations])
            table[dependent] = -np.linalg.solve(system[:, dependent], system)
            table[np.ix_(dependent, dependent)] = 0
        return table

    def verify(self, roles: Roles) -> None:
        """Raise a `ValueError` unless these can be the rules of those columns."""
        width = len(roles.numeric)
        sides = [j for order in self.orders for j in (order.lesser, order.greater)]
        drivers = {*roles.columns, *roles.covariate_names}
        known = all(
            0 <= s.target < len(roles.variables) and s.driver in drivers for s in self.skips
        )
        if not (known and all(0 <= j < width for j in sides)):
            raise ValueError("the skips or inequalities do not match the columns")
        if len(self.reliability) not in (0, len(roles.variables)) or not all(
            x > 0 for x in self.reliability
        ):
            raise ValueError("the reliabilities do not match the columns")
        if not {x.rule for x in self.relations} <= {None, *(rule.name for rule in self.given)}:
            raise ValueError("a relation comes from no rule")
        shapes = {relation.equation.weights.shape for relation in self.relations}
        if self and shapes | {self.typical.shape} != {(width,)}:
            raise ValueError("the relations do not match the columns")
        if not np.isfinite(self.solved()).all():
            raise ValueError("the relations are not finite")
