"""The exact relations among a frame's columns, which hold on the user's scale."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_outliers.data.cells import OBSERVED, Cells
from dask_outliers.data.roles import Variable
from dask_outliers.data.shapes import few_rows
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.products import Product, find_products
from dask_outliers.numerics.relations import Equation, find_equations, pivots_of

_SIGNED = 0.01  # a larger share of negative values is more than wrong signs
_LEAST_CONSTANT = 3  # values, for a column to count as constant: two may agree by chance


@dataclass(frozen=True, eq=False)
class Relation:
    """An equation, the variable that is left out of the fit for it, and that variable's spread.

    `rule` names the given rule that states it, unless it was learnt.
    """

    equation: Equation
    dependent: int
    spread: float
    rule: str | None = None

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.equation, Product)

    def words(self, columns: Sequence[Variable]) -> str:
        """Such as "total = a + b" or "a + b + c = 1"."""
        names = [column.name for column in columns]
        if (own := columns[self.dependent]).labels:
            return f"{own.name} = {own.label(self.equation.constant)!r}"
        weights = self.equation.weights
        members = self.equation.members.tolist()
        if isinstance(self.equation, Product):
            return _product_words(self.equation, names)
        alone = [j for j in members if (weights * weights[j] > 0).sum() == 1]
        if alone and len(members) > 1:
            lead = self.dependent if self.dependent in alone else alone[0]
            left = [lead]
            unit = weights[lead]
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
        right += [(self.equation.constant / unit, "")] * bool(self.equation.constant)
        return f"{side([(weights[j] / unit, str(names[j])) for j in left])} = {side(right)}"


def _product_words(product: Product, names: Sequence[Hashable]) -> str:
    """Such as "bmi = 10000 * weight / height^2"."""
    text = "" if product.constant == 1 else f" * {product.constant:.10g}"
    for j in sorted(
        set(product.members) - {product.lead}, key=lambda j: (product.weights[j] > 0, j)
    ):
        power = -float(product.weights[j])
        text += f" {'*' if power > 0 else '/'} {names[j]}" + f"^{abs(power):g}" * bool(
            abs(power) != 1
        )
    return f"{names[product.lead]} = {text[3:] if text[1] == '*' else '1' + text}"


def _spread(column: Array) -> float:
    column = column[np.abs(column) < HUGE]
    away = np.abs(column - np.median(column))
    return float(np.median(away[away > 0]) if away.any() else abs(column[0]) or 1)


def _stated(
    given: Sequence[tuple[str, Equation]], values: Array, targets: Array
) -> tuple[list[Relation], list[tuple[int, Array]]]:
    """The independent ones of some given equations, and their pivots.

    A method models parts best. So long sums come first and leave out their totals, and a balance
    with a signed term, such as a profit, comes last and leaves out that.
    """
    sound = [column[np.abs(column) < HUGE] for column in values]
    usable = [each for each in given if all(len(sound[j]) for j in each[1].members)]
    sizes = np.array([np.abs(column).mean() if len(column) else 0 for column in sound]) + 1e-300
    signed = np.array([len(x) and np.mean(x < 0) > _SIGNED for x in sound], bool)
    usable.sort(key=lambda each: (signed[each[1].members].any(), -len(each[1].members)))
    pivots = pivots_of(
        [equation for _, equation in usable], sizes * targets * np.where(signed, 1e3, 1)
    )
    pairs = [pair for pair in zip(usable, pivots, strict=True) if pair[1][0] >= 0]
    relations = [
        Relation(equation, j, _spread(values[j]), name) for (name, equation), (j, _) in pairs
    ]
    return relations, [pivot for _, pivot in pairs]


def find_relations(
    cells: Cells,
    empty: Sequence[int],
    categories: Sequence[int] = (),
    given: Sequence[tuple[str, Equation]] = (),
) -> list[Relation]:
    """The constant variables, then the relations among the numbers that are not `empty`.

    Those that are `given`, each with its rule's name, come before any that the cells show.
    """
    values = cells.amounts.copy()
    values[list(empty)] = np.nan
    n_variables = len(cells.outside)
    relations = []
    targets = np.arange(len(values)) < n_variables
    for j in range(n_variables):
        column = values[j][(np.abs(values[j]) < HUGE) & (cells.state[j] == OBSERVED)]
        if len(column) >= _LEAST_CONSTANT and column.min() == column.max():
            equation = Equation(np.eye(1, len(values), j)[0], float(column[0]))
            relations.append(Relation(equation, j, _spread(column)))
    targets[[relation.dependent for relation in relations]] = False
    values[list(categories)] = np.nan
    stated, pivots = _stated(given, values, targets) if given else ([], [])
    values[[relation.dependent for relation in relations]] = np.nan
    found = find_equations(values, targets, pivots)
    return relations + stated + [Relation(equation, j, _spread(values[j])) for j, equation in found]


def find_formulas(cells: Cells, left_out: Sequence[int], steps: Array) -> list[Relation]:
    """The products and ratios among the columns that are not `left_out`."""
    values = np.where(np.abs(cells.amounts) < HUGE, cells.amounts, np.nan)[:, few_rows(len(cells))]
    values[list(left_out)] = np.nan
    # The search reads only values other than 0, where a dummy is a factor of every product.
    values[[len(np.unique(column[np.abs(column) > 0])) < 2 for column in values]] = np.nan
    found = find_products(values, steps, np.arange(len(values)) < len(cells.outside))
    return [Relation(each, each.lead, _spread(values[each.lead])) for each in found]


def deduce(relations: Sequence[Relation], values: Array, unknown: Array) -> Array:
    """The values, with each `unknown` cell filled that is the only gap in some relation."""
    values = values.copy()
    going = True
    while going:
        going = False
        for equation in (relation.equation for relation in relations):
            members = equation.members
            gaps = np.isnan(values[members])
            rows = np.flatnonzero((gaps.sum(axis=0) == 1) & (gaps & unknown[members]).any(axis=0))
            cell = members[gaps[:, rows].argmax(axis=0)]
            solved = equation.solve(values[:, rows], cell)
            values[cell, rows] = np.clip(solved, -HUGE, HUGE) + 0.0
            going |= len(relations) > 1 and not np.isnan(solved).all()
    return values
