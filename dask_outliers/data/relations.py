"""The exact relations among a frame's columns, which hold on the user's scale."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import matches, to_floats
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.relations import Equation, find_equations

_LEAST_CONSTANT = 3  # values, for a column to count as constant


class Amounts(NamedTuple):
    """The variables and then the numeric covariates of some rows, as (d, n) arrays.

    `values` is NaN where a cell is missing, or holds a code other than 0. `missing` marks the
    cells of variables that may be filled, and `outside` those that are not applicable.
    """

    values: Array
    missing: Array
    outside: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, roles: Roles) -> Amounts:
        numeric = (*roles.variables, *roles.covariates)
        values = np.empty((len(numeric), len(frame)))
        missing, outside = np.zeros((2, *values.shape), bool)
        for j, variable in enumerate(numeric):
            read, inapplicable, _ = variable.read(frame)
            values[j], missing[j] = read, np.isnan(read)
            if inapplicable is not None:
                column = frame[variable.name]
                codes = [code for code in variable.not_applicable if code]
                raw, outside[j] = to_floats(column), inapplicable
                np.copyto(values[j], raw, where=inapplicable & ~matches(raw, codes, column.dtype))
        missing[len(roles.variables) :] = False
        return cls(np.clip(values, -HUGE, HUGE, out=values), missing & ~outside, outside)

    def take(self, rows: Array) -> Amounts:
        return Amounts(*(array[:, rows] for array in self))


@dataclass(frozen=True, eq=False)
class Relation:
    """An equation, the variable that is left out of the fit for it, and that variable's spread."""

    equation: Equation
    dependent: int
    spread: float

    def words(self, names: Sequence[Hashable]) -> str:
        """Such as "total = a + b" or "a + b + c = 1"."""
        weights, constant = self.equation.weights, self.equation.constant
        members = self.equation.members.tolist()
        alone = [j for j in members if (weights * weights[j] > 0).sum() == 1]
        if alone and len(members) > 1:
            lead = self.dependent if self.dependent in alone else alone[0]
            left, unit = [lead], weights[lead]
        else:
            unit = weights[self.dependent]
            left = [j for j in members if weights[j] * unit > 0]

        def side(terms: list[tuple[float, str]]) -> str:
            text = ""
            for factor, name in terms:
                number = "" if name and abs(factor) == 1 else f"{abs(factor):.10g}"
                text += f" {'-' if factor < 0 else '+'} " + f"{number} {name}".strip()
            return text.removeprefix(" + ").strip() or "0"

        right = [(-weights[j] / unit, str(names[j])) for j in members if j not in left]
        right += [(constant / unit, "")] * bool(constant)
        return f"{side([(weights[j] / unit, str(names[j])) for j in left])} = {side(right)}"


def _spread(column: Array) -> float:
    column = column[np.abs(column) < HUGE]
    away = np.abs(column - np.median(column))
    return float(np.median(away[away > 0]) if away.any() else abs(column[0]) or 1)


def find_relations(amounts: Amounts, n_variables: int) -> list[Relation]:
    """The constant variables, then the relations among the other columns."""
    values, relations = amounts.values, []
    targets = np.arange(len(values)) < n_variables
    for j in range(n_variables):
        column = values[j][(np.abs(values[j]) < HUGE) & ~amounts.outside[j]]
        if len(column) >= _LEAST_CONSTANT and column.min() == column.max():
            equation = Equation(np.eye(1, len(values), j)[0], float(column[0]))
            relations.append(Relation(equation, j, _spread(column)))
    if fixed := [relation.dependent for relation in relations]:
        values = values.copy()
        values[fixed] = np.nan
    found = find_equations(values, targets)
    return relations + [Relation(equation, j, _spread(values[j])) for j, equation in found]


def without(roles: Roles, positions: Sequence[int]) -> Roles:
    """The roles less some variables."""
    kept: list[Variable] = [v for j, v in enumerate(roles.variables) if j not in positions]
    return replace(roles, variables=tuple(kept))


def deduce(relations: Sequence[Relation], values: Array, unknown: Array) -> Array:
    """The values, with each `unknown` cell filled that is the only gap in some relation."""
    values, going = values.copy(), True
    while going:
        going = False
        for equation in (relation.equation for relation in relations):
            members = equation.members
            gaps = np.isnan(values[members])
            rows = np.flatnonzero((gaps.sum(axis=0) == 1) & (gaps & unknown[members]).any(axis=0))
            cell, known = members[gaps[:, rows].argmax(axis=0)], np.nan_to_num(values[:, rows])
            rest = -equation.residual(known)
            rest[np.abs(rest) <= equation.tolerance(known) - equation.slack] = 0
            values[cell, rows] = np.clip(rest / equation.weights[cell], -HUGE, HUGE) + 0.0
            going |= len(rows) > 0 and len(relations) > 1
    return values


def breaches(relations: Sequence[Relation], values: Array, outside: Array) -> Array:
    """By how many spreads each row breaks each relation: 0 if it holds, NaN if that is unknown."""
    sizes = np.empty((len(relations), values.shape[1]))
    for size, relation in zip(sizes, relations, strict=True):
        equation, j = relation.equation, relation.dependent
        miss = np.abs(equation.residual(values))
        unit = relation.spread * np.abs(equation.weights[equation.members]).max()
        size[:] = np.where(miss <= equation.tolerance(values), 0, miss / unit)
        if len(equation.members) == 1:
            size[outside[j]] = np.nan
        size[np.abs(values[j]) >= HUGE] = HUGE
    return sizes


def solved(relations: Sequence[Relation], width: int) -> Array:
    """(d, d + 1): each column in terms of those that are not dependent, and of 1."""
    table = np.eye(width, width + 1)
    if relations:
        system = np.array([[*r.equation.weights, -r.equation.constant] for r in relations])
        dependent = [relation.dependent for relation in relations]
        table[dependent] = -np.linalg.solve(system[:, dependent], system)
        table[np.ix_(dependent, dependent)] = 0
    return table
