"""What a fit has learnt, in the language of the rules that users give."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dask_outliers.data.roles import Variable
from dask_outliers.numerics.products import Product
from dask_outliers.rules.orders import Order
from dask_outliers.rules.relations import Relation
from dask_outliers.rules.skips import Skip
from dask_outliers.rules.syntax import Node, apply, call, column, value

_MOST_LEVELS = 50  # a longer list of labels is more than a user will read in a draft


def _scaled(factor: float, node: Node) -> Node:
    return node if factor == 1 else apply("*", value(float(factor)), node)


def _sum(terms: list[Node]) -> Node:
    return apply("+", *terms) if terms else value(0.0)


def _within(left: Node, right: Node, room: list[Node]) -> Node:
    if not room:
        return apply("==", left, right)
    terms = right.operands if right.operator == "+" else (right,)
    gap = apply("+", left, *(apply("-", term) for term in terms))
    return apply("<=", call("abs", gap), _sum(room))


def _formula(product: Product, columns: Sequence[Node]) -> Node:
    node = value(float(product.constant))
    others = sorted(
        set(product.members) - {product.lead}, key=lambda j: (product.weights[j] > 0, j)
    )
    for j in others:
        power = abs(float(product.weights[j]))
        factor = columns[j] if power == 1 else apply("^", columns[j], value(power))
        operator = "/" if product.weights[j] > 0 else "*"
        node = factor if (node, operator) == (value(1.0), "*") else apply(operator, node, factor)
    return node


def of_relation(relation: Relation, numeric: Sequence[Variable], *, exact: bool = False) -> Node:
    """With the room that rounding needs, unless the `exact` equation is asked for."""
    equation = relation.equation
    columns = [column(variable.name) for variable in numeric]
    own = numeric[relation.dependent]
    room = [value(float(f"{equation.slack:.6g}"))] * bool(equation.slack)
    if own.labels:
        return apply("==", columns[relation.dependent], value(own.label(equation.constant)))
    if isinstance(equation, Product):
        formula = _formula(equation, columns)
        moved = equation.roundings * np.abs(equation.weights)
        shares = [apply("/", value(float(moved[j])), columns[j]) for j in np.flatnonzero(moved)]
        room.append(apply("*", _sum([value(equation.precision), *shares]), call("abs", formula)))
        return _within(columns[equation.lead], formula, [] if exact else room)
    weights = equation.weights * np.sign(equation.weights[relation.dependent])
    constant = float(equation.constant * np.sign(equation.weights[relation.dependent]))
    left, right = (
        [_scaled(side * weights[j], columns[j]) for j in np.flatnonzero(side * weights > 0)]
        for side in (1, -1)
    )
    right += [value(constant)] * bool(constant)
    return _within(_sum(left), _sum(right), [] if exact else room)


def of_order(order: Order, numeric: Sequence[Variable]) -> Node:
    return apply("<=", *(column(numeric[j].name) for j in (order.lesser, order.greater)))


def _among(name: object, labels: Sequence[object]) -> Node:
    values = [value(x if isinstance(x, str | bool) else float(x)) for x in labels]  # type: ignore[arg-type]
    if len(values) == 1:
        return apply("==", column(name), values[0])
    return apply("%in%", column(name), call("c", *values))


def of_skip(skip: Skip, numeric: Sequence[Variable]) -> Node:
    below = apply("<", column(skip.driver), value(skip.below))
    test = _among(skip.driver, skip.levels) if skip.levels else below
    return apply("if", test, call("is.na", column(numeric[skip.target].name)))


def of_range(variable: Variable) -> Iterator[tuple[str, Node]]:
    """The limits that new values keep to, each with a word for it."""
    domain = variable.domain
    if domain.closed:
        if len(domain.points) <= _MOST_LEVELS:
            yield "levels", _among(variable.name, [variable.label(x) for x in domain.points])
        return
    for word, sign, end in (("min", ">=", domain.low), ("max", "<=", domain.high)):
        if math.isfinite(end):
            yield word, apply(sign, column(variable.name), value(end))
