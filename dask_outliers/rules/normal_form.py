"""From a rule's tree to the rows and choices that the solver takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from dask_outliers.data.roles import Variable
from dask_outliers.numerics.solver import AT_MOST, BELOW, EQUAL, Monomial, Option, Row, is_linear
from dask_outliers.rules import syntax
from dask_outliers.rules.evaluation import evaluate
from dask_outliers.rules.syntax import COMPARISONS, Node, apply, value

MAX_OPTIONS = 200  # in one choice, so that a solve can try them all
MAX_ROWS = 5000  # for one rule
_MOST_TERMS = 500  # of a product that is multiplied out
_OPPOSITE = dict(zip(COMPARISONS, (">=", ">", "!=", "==", "<", "<="), strict=True))
_MIRRORED = dict(zip(COMPARISONS, (">", ">=", "==", "!=", "<=", "<"), strict=True))
_ARITHMETIC = ("+", "-", "*", "/", "^")
TRUE = Option()
FALSE = Option((), ((),))
Polynomial: TypeAlias = dict[Monomial, float]
_ONE: Polynomial = {(): 1.0}


class Unsolvable(Exception):
    """A rule can be checked, but not solved. The argument says for what."""


class Blank(NamedTuple):
    """A further column of the solver: whether a variable `stays` blank, or else may do so."""

    variable: int
    stays: bool


class _Case(NamedTuple):
    """Where the `guard` holds, an expression is this fraction."""

    guard: Option
    above: Polynomial
    below: Polynomial = _ONE


def every(parts: Iterable[Option]) -> Option:
    parts = list(parts)
    if FALSE in parts:
        return FALSE
    rows = tuple(row for part in parts for row in part.rows)
    return Option(rows, tuple(choice for part in parts for choice in part.choices))


def either(parts: Iterable[Option]) -> Option:
    options: list[Option] = []
    for part in parts:
        options += part.choices[0] if len(part.choices) == 1 and not part.rows else [part]
    if len(options) > MAX_OPTIONS:
        raise Unsolvable(f"more than {MAX_OPTIONS} alternatives")
    if TRUE in options:
        return TRUE
    return options[0] if len(options) == 1 else Option((), (tuple(options),))


def _plus(one: Polynomial, other: Polynomial, factor: float = 1.0) -> Polynomial:
    whole = dict(one)
    for monomial, coefficient in other.items():
        whole[monomial] = whole.get(monomial, 0) + factor * coefficient
    return {monomial: coefficient for monomial, coefficient in whole.items() if coefficient}


def _times(one: Polynomial, other: Polynomial) -> Polynomial:
    if len(one) * len(other) > _MOST_TERMS and _ONE not in (one, other):
        raise Unsolvable("a product of long sums")
    whole: Polynomial = {}
    for (left, a), (right, b) in itertools.product(one.items(), other.items()):
        powers = dict(left)
        for j, power in right:
            powers[j] = powers.get(j, 0) + power
        monomial = tuple(sorted(pair for pair in powers.items() if pair[1]))
        whole[monomial] = whole.get(monomial, 0) + a * b
    return _plus({}, whole)


def _raised(base: Polynomial, power: float) -> Polynomial:
    if len(base) == 1:
        ((monomial, factor),) = base.items()
        if factor > 0 or power % 1 == 0:
            return {
                tuple((j, own * power) for j, own in monomial if power): float(
                    np.power(factor, power)
                )
            }
    if power in (2, 3):
        return _times(base, base if power == 2 else _raised(base, 2))
    raise Unsolvable("a power of a sum, or a division by a sum that is not linear")


def _combined(operator: str, one: _Case, other: _Case) -> _Case:
    guard = every([one.guard, other.guard])
    if operator == "/":
        other = _Case(TRUE, other.below, other.above)
    if operator != "+":
        above = _times(one.above, other.above)
    elif one.below == other.below:
        return _Case(guard, _plus(one.above, other.above), one.below)
    else:
        above = _plus(_times(one.above, other.below), _times(other.above, one.below))
    below = _times(one.below, other.below)
    if list(below) == [()]:
        return _Case(guard, {monomial: x / below[()] for monomial, x in above.items()})
    return _Case(guard, above, below)


def _row(terms: Polynomial, sign: str) -> Option:
    """That a polynomial compares so with 0."""
    constant = terms.get((), 0.0)
    if not all(math.isfinite(factor) for monomial, factor in terms.items() if monomial):
        raise Unsolvable("an infinite factor")
    if not (any(terms) and math.isfinite(constant)):
        holds = evaluate(apply(sign, value(constant), value(0.0)), {}, 1)[0] != 0
        return TRUE if holds else FALSE
    if sign == "!=":
        return either([_row(terms, ">"), _row(terms, "<")])
    if sign in (">", ">="):
        return _row(_plus({}, terms, -1), _MIRRORED[sign])
    return Option((Row(terms, {"<=": AT_MOST, "<": BELOW, "==": EQUAL}[sign]),))


def _fraction(case: _Case, sign: str) -> Option:
    """A ratio is multiplied out for each sign of its denominator. x / 0 is infinite, 0 / 0 open."""
    _, above, below = case
    if below == _ONE:
        return _row(above, sign)
    if not all(map(is_linear, [*above, *below])):
        return _row(_times(above, _raised(below, -1)), sign)
    nothing = FALSE
    if sign in ("<", ">", "!="):
        nothing = every([_row(below, "=="), _row(above, "==")])
    if sign in ("==", "!="):
        return either([_row(above, sign), nothing])
    positive = every([_row(below, ">="), _row(above, sign)])
    return either([positive, every([_row(below, "<"), _row(above, _MIRRORED[sign])]), nothing])


def _difference(left: Node, right: Node) -> Node:
    return apply("+", left, apply("-", right))


def _between(j: int, low: float, high: float) -> Option:
    return every(_row({((j, 1),): 1, (): -end}, sign) for end, sign in ((low, ">="), (high, "<=")))


class Translator:
    """The solver's columns are the `numeric` ones, and then those that are `derived`.

    Only the first `n_variables` can change. Whatever in a rule depends on none of them is derived:
    it is evaluated for each record, so it may take any form.
    """

    def __init__(self, numeric: Sequence[Variable], n_variables: int) -> None:
        self._numeric = numeric
        self._places = {variable.name: j for j, variable in enumerate(numeric)}
        self._variables: set[Hashable] = {variable.name for variable in numeric[:n_variables]}
        self.derived: dict[Node | Blank, int] = {}

    def translate(self, condition: Node) -> Option:
        with np.errstate(all="ignore"):
            option = self._holds(condition, True)
        if len(option.every_row) > MAX_ROWS:
            raise Unsolvable(f"more than {MAX_ROWS:,} cases")
        return option

    def _derive(self, what: Node | Blank) -> Polynomial:
        j = self.derived.setdefault(what, len(self._numeric) + len(self.derived))
        return {((j, 1),): 1.0}

    def _as_it_stands(self, node: Node, truth: bool) -> Option:
        if not node.columns:
            return FALSE if evaluate(apply("!", node), {}, 1)[0] == truth else TRUE
        return _row(self._derive(apply("!", node) if truth else apply("!", apply("!", node))), "<=")

    def _holds(self, node: Node, truth: bool) -> Option:
        """That a condition has this truth, or is open."""
        own = [self._places[name] for name in node.columns if name in self._variables]
        if not own:
            return self._as_it_stands(node, truth)
        if node.operator == "!":
            return self._holds(node.operands[0], not truth)
        if node.operator in ("&", "|"):
            join = every if (node.operator == "&") == truth else either
            return join([self._holds(operand, truth) for operand in node.operands])
        if node.calls("is.na") and node.operands[0].operator == "column":
            blank = self._derive(Blank(own[0], stays=not truth))
            return _row(_plus(blank, _ONE, -1), ">=") if truth else _row(blank, "<=")
        if labelled := [j for j in own if self._numeric[j].labels is not None]:
            return either(self._by_label(node, labelled[0], truth))
        if node.operator == "%in%":
            members = (value(member) for member in node.label if member == member)
            equal = (apply("==", node.operands[0], member) for member in members)
            return (either if truth else every)([self._holds(each, truth) for each in equal])
        if node.operator not in COMPARISONS:
            return self._holds(apply("!=", node, value(0.0)), truth)
        return self._compared(node.operator if truth else _OPPOSITE[node.operator], *node.operands)

    def _by_label(self, node: Node, j: int, truth: bool) -> Iterator[Option]:
        """An option for each run of codes that leave the same condition, and one for new labels."""
        variable = self._numeric[j]
        labels = variable.labels or ()

        def left(code: int) -> Option:
            own = syntax.column(variable.name)
            return self._holds(node.mapped(lambda x: value(labels[code]) if x == own else x), truth)

        for rest, run in itertools.groupby(range(len(labels)), left):
            codes = list(run)
            yield every([_between(j, codes[0], codes[-1]), rest])
        yield every([_between(j, len(labels), math.inf), self._as_it_stands(node, truth)])

    def _compared(self, sign: str, left: Node, right: Node) -> Option:
        if right.calls("abs") and not left.calls("abs"):
            return self._compared(_MIRRORED[sign], right, left)
        if left.calls("abs") and sign in ("<", "<="):
            inner = left.operands[0]
            sides = (self._compared(sign, each, right) for each in (inner, apply("-", inner)))
            return (
                self._balance(inner, right)
                if sign == "<=" and self._is_rounding(inner, right)
                else every(sides)
            )
        cases = self._cases(_difference(left, right))
        return either([every([case.guard, _fraction(case, sign)]) for case in cases])

    def _is_rounding(self, gap: Node, most: Node) -> bool:
        """Whether abs(gap) <= most is an equation, but for the rounding of its columns."""
        (case, *others) = self._cases(gap)
        if others or most.columns or case.below != _ONE or not all(map(is_linear, case.above)):
            return False
        terms = [(each[0][0], factor) for each, factor in case.above.items() if each]
        own = (abs(x) * self._numeric[j].domain.step for j, x in terms if j < len(self._numeric))
        return len(terms) > 1 and bool(0 <= evaluate(most, {}, 1)[0] <= sum(own))

    def _balance(self, gap: Node, most: Node) -> Option:
        return Option((Row(self._cases(gap)[0].above, EQUAL, float(evaluate(most, {}, 1)[0])),))

    def _guarded(self, *branches: tuple[Option, Node]) -> list[_Case]:
        return [
            case._replace(guard=every([guard, case.guard]))
            for guard, node in branches
            for case in self._cases(node)
        ]

    def _cases(self, node: Node) -> list[_Case]:
        """A number as a fraction of polynomials, with a case for each branch that it takes."""
        operands = node.operands
        if not node.columns:
            return [_Case(TRUE, _plus({}, {(): float(evaluate(node, {}, 1)[0])}))]
        if node.operator == "column" and node.label in self._places:
            return [_Case(TRUE, {((self._places[node.label], 1),): 1.0})]
        if self._variables.isdisjoint(node.columns) and node.operator not in _ARITHMETIC[:2]:
            return [_Case(TRUE, self._derive(node))]
        if node.operator == "-":
            return [x._replace(above=_plus({}, x.above, -1)) for x in self._cases(operands[0])]
        if node.operator == "^" or node.calls("sqrt"):
            power = operands[1] if operands[1:] else value(0.5)
            if power.columns:
                raise Unsolvable("a column as a power")
            own = float(evaluate(power, {}, 1)[0])
            return [
                _Case(g, _raised(a, own), _raised(b, own)) for g, a, b in self._cases(operands[0])
            ]
        if node.operator in _ARITHMETIC:
            cases = self._cases(operands[0])
            for operand in operands[1:]:
                pairs = itertools.product(cases, self._cases(operand))
                cases = [_combined(node.operator, *pair) for pair in pairs]
                if len(cases) > MAX_OPTIONS:
                    raise Unsolvable(f"more than {MAX_OPTIONS} alternatives")
            return cases
        test, yes, no = _as_branches(node)
        return self._guarded((self._holds(test, True), yes), (self._holds(test, False), no))


def _as_branches(node: Node) -> tuple[Node, ...]:
    """The test of a number that is one of two, and those two."""
    first, *rest = node.operands
    if node.calls("ifelse"):
        return node.operands
    if node.calls("abs"):
        return apply(">=", first, value(0.0)), first, apply("-", first)
    if node.calls("pmin") or node.calls("pmax"):
        return apply("<=" if node.calls("pmin") else ">=", first, *rest), first, *rest
    if node.operator in (*COMPARISONS, "%in%", "!", "&", "|"):
        return node, value(1.0), value(0.0)
    raise Unsolvable(f"{node.label}()" if node.operator == "call" else node.operator)
