"""The truth of a rule in each row: 1, 0, or NaN where a missing cell leaves it open."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.data.labels import Label
from dask_outliers.data.table import Labels, Table
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.tolerances import DOUBLE, tolerance
from dask_outliers.rules.syntax import COMPARISONS, Node, RuleFault, value

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "floor": np.floor,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_SIGNS = dict(
    zip(
        COMPARISONS,
        (np.less, np.less_equal, np.equal, np.not_equal, np.greater_equal, np.greater),
        strict=True,
    )
)
#: A date whose text is not in the order of time, or not in step with that of a column of dates.
_OTHER_DATE = re.compile(r"(\d\d?([/.-])\w{1,3}\2\d{4}|\d\d?/\d\d?/\d\d|\d{4}/\d\d?/\d\d?)( .*)?")
_POSIX = {
    "alpha": "A-Za-z",
    "digit": "0-9",
    "alnum": "A-Za-z0-9",
    "upper": "A-Z",
    "lower": "a-z",
    "space": r"\s",
}


class _Sum(NamedTuple):
    """Numbers, with the size of the terms that they come from and those terms' precision."""

    values: Array
    size: Array
    precision: float = DOUBLE


def _plain(values: Any) -> _Sum:
    values = np.asarray(values, float)
    return _Sum(values, np.abs(values))


def _as_number(label: Label) -> float | None:
    try:
        number = float(label)
    except ValueError:
        return {"true": 1.0, "false": 0.0}.get(str(label).lower())
    return number if math.isfinite(number) else None


def _lookup(labels: Labels, results: list[Any]) -> Array:
    return np.array([*results, np.nan], float)[labels.values]


def _numbers(operand: _Sum | Labels) -> _Sum:
    if isinstance(operand, _Sum):
        return operand
    numbers = [_as_number(label) for label in operand.labels]
    if None in numbers:
        text = operand.labels[numbers.index(None)]
        raise RuleFault(f"it computes with {text!r}, which is no number. Compare text with text")
    return _plain(_lookup(operand, numbers))


def _labels(operand: _Sum | Labels) -> Labels:
    if isinstance(operand, Labels):
        return operand
    distinct, codes = np.unique(operand.values, return_inverse=True)
    codes = np.where(np.isnan(operand.values), -1, codes.reshape(operand.values.shape))
    return Labels(codes, tuple(f"{number:.15g}" for number in distinct))


def _same(label: Label, other: Label) -> bool:
    """Two texts must be equal as text. Otherwise 1, "1" and TRUE are the same."""
    if isinstance(label, str) and isinstance(other, str):
        return label == other
    return _as_number(label) == _as_number(other)


def _ranks(left: Labels, right: Labels) -> tuple[_Sum, _Sum]:
    """Numbers that are in the order of the labels: that of their text, unless some are numbers."""
    every = {*left.labels, *right.labels}
    if not all(isinstance(x, str) for x in every) and None not in map(_as_number, every):
        return _numbers(left), _numbers(right)
    rank = {text: place for place, text in enumerate(sorted(set(map(str, every))))}
    one, other = (_plain(_lookup(own, [rank[str(x)] for x in own.labels])) for own in (left, right))
    return one, other


def _compared(sign: str, left: _Sum, right: _Sum) -> Array:
    gap = np.where(left.values == right.values, 0, left.values - right.values)
    size = left.size + right.size
    room = tolerance(np.where(np.isfinite(size), size, 0), max(left.precision, right.precision))
    holds = _SIGNS[sign](np.where(np.abs(gap) <= room, 0, gap), 0)
    return np.where(np.isnan(gap), np.nan, holds)


def _among(operand: _Sum | Labels, members: tuple[Any, ...]) -> Array:
    known = [member for member in members if member == member]
    if isinstance(operand, Labels):
        found = _lookup(operand, [any(_same(x, each) for each in known) for x in operand.labels])
    else:
        ordered = np.sort(_numbers(Labels(np.arange(len(known)), tuple(known))).values)
        ordered = np.append(ordered, np.inf)
        nearest = ordered[
            np.searchsorted((ordered[1:] + ordered[:-1]) / 2, np.nan_to_num(operand.values))
        ]
        found = _compared("==", operand, _plain(nearest))
    return np.where(np.isnan(found), 1.0, found) if len(known) < len(members) else found


def _refuse_dates(labels: tuple[Label, ...]) -> None:
    for label in filter(_OTHER_DATE.fullmatch, map(str, labels)):
        raise RuleFault(
            f"it orders the date {label!r} as text. Write dates year first, as 2020-06-01"
        )


def _comparison(node: Node, table: Table) -> Array:
    left, right = (_value(operand, table) for operand in node.operands)
    if node.operator in ("==", "!="):
        for own, other in ((left, node.operands[1]), (right, node.operands[0])):
            if isinstance(own, Labels) and other.operator == "value" and other.label == other.label:
                return np.abs(_among(own, (other.label,)) - (node.operator == "!="))
    if isinstance(left, Labels) and isinstance(right, Labels):
        if node.operator not in ("==", "!="):
            _refuse_dates((*left.labels, *right.labels))
        return _compared(node.operator, *_ranks(left, right))
    return _compared(node.operator, _numbers(left), _numbers(right))


def _pattern(text: Any) -> re.Pattern[str]:
    try:
        return re.compile(re.sub(r"\[:(\w+):\]", lambda x: _POSIX[x[1]], str(text)))
    except (re.error, KeyError) as error:
        raise RuleFault(f"{text!r} is no regular expression ({error})") from None


def _of_text(node: Node, table: Table) -> _Sum | Labels:
    first, *rest = node.operands
    own = _labels(_value(rest[0] if node.label == "grepl" else first, table))
    texts = [str(label) for label in own.labels]
    if node.label == "nchar":
        return _plain(_lookup(own, [len(text) for text in texts]))
    if node.label == "grepl":
        pattern = _pattern(first.label)
        return _plain(_lookup(own, [pattern.search(text) is not None for text in texts]))
    if node.label == "substr":
        start, stop = (int(_numbers(_value(each, table)).values) for each in rest)
        return Labels(own.values, tuple(text[max(start - 1, 0) : stop] for text in texts))
    return Labels(
        own.values, tuple(map(str.upper if node.label == "toupper" else str.lower, texts))
    )


def _logic(operator: str, operands: list[Array]) -> Array:
    """One false operand settles "&", and one true operand settles "|", whatever is open."""
    truths = np.array(np.broadcast_arrays(*(np.abs(np.sign(each)) for each in operands)))
    if operator == "!":
        return 1 - truths[0]
    if operator == "&":
        return np.where((truths == 0).any(axis=0), 0, truths.min(axis=0))
    return np.where((truths == 1).any(axis=0), 1, truths.max(axis=0))


def _arithmetic(operator: str, operands: list[_Sum]) -> _Sum:
    first, *rest = operands
    precision = max(each.precision for each in operands)
    match operator:
        case "+":
            values = sum((each.values for each in rest), first.values)
            return _Sum(values, sum((each.size for each in rest), first.size), precision)
        case "-":
            return first._replace(values=-first.values)
        case "abs":
            return first._replace(values=np.abs(first.values))
        case "*":
            return _Sum(first.values * rest[0].values, first.size * rest[0].size, precision)
        case "/":
            below = rest[0].values + 0.0  # which makes -0.0 positive
            return _Sum(first.values / below, first.size * rest[0].size / below**2, precision)
    values = _ELEMENTWISE[operator](*(each.values for each in operands))
    return _Sum(values, np.abs(values), precision)


def _value(node: Node, table: Table) -> _Sum | Labels:
    operator = node.label if node.operator == "call" else node.operator
    if operator == "column":
        own = table[node.label]
        return (
            own if isinstance(own, Labels) else _Sum(own.values, np.abs(own.values), own.precision)
        )
    if operator == "value":
        return (
            Labels(np.array(0), (node.label,))
            if isinstance(node.label, str)
            else _plain(node.label)
        )
    if operator in COMPARISONS:
        return _plain(_comparison(node, table))
    if operator in ("nchar", "grepl", "substr", "toupper", "tolower"):
        return _of_text(node, table)
    operands = [_value(operand, table) for operand in node.operands]
    if operator == "%in%":
        return _plain(_among(operands[0], node.label))
    if operator == "is.na":
        only = operands[0]
        return _plain(only.values < 0 if isinstance(only, Labels) else np.isnan(only.values))
    numbers = [_numbers(operand) for operand in operands]
    if operator in ("!", "&", "|"):
        return _plain(_logic(operator, [each.values for each in numbers]))
    return _arithmetic(operator, numbers)


def evaluate(node: Node, table: Table, n_rows: int) -> Array:
    """The value of a condition, or of a number, in each row."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(_numbers(_value(node, table)).values, n_rows)


def demands_blank(node: Node, name: Any, table: Table, n_rows: int) -> Array:
    """Of the rows in which a column is blank, those that would fail if it had any value."""

    def filled(part: Node) -> Node:
        return value(False) if part.calls("is.na") and part.operands[0].label == name else part

    return (evaluate(node.mapped(filled), table, n_rows) == 0) & (
        evaluate(node, table, n_rows) != 0
    )
