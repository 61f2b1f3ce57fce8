"""Whether any record can pass some rules, which shows without data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.data.roles import Variable
from dask_outliers.data.table import Labels
from dask_outliers.errors import DataError
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.solver import Option, Problem, System
from dask_outliers.rules.collection import Rule
from dask_outliers.rules.evaluation import evaluate
from dask_outliers.rules.normal_form import TRUE, Blank, Translator, Unsolvable
from dask_outliers.rules.syntax import Node, RuleFault

_BY_IDENTITY = ("column", "value", "==", "!=", "%in%", "!")
_OTHER = Labels(np.zeros(1, int), ("\0",))
_MOST_NAMED = 10  # rules in a message


def _as_variable(name: Hashable, column: pd.Series, conditions: Sequence[Node]) -> Variable:
    """A column of text gets as its labels those that the rules compare it with."""
    if holds_numbers(column):
        return Variable(name)
    parts = (
        x for each in conditions for x in each.walk() if any(y.label == name for y in x.operands)
    )
    labels: list[Any] = []
    for part in parts:
        labels += part.label if part.operator == "%in%" else []
        labels += [each.label for each in part.operands if each.operator == "value"]
    return Variable(name, labels=tuple(dict.fromkeys(x for x in labels if x == x)))


def _of_other_labels(what: Node | Blank) -> float:
    """A derived column, for a record whose labels no rule names. NaN if that depends on them."""
    if isinstance(what, Blank):
        return float(not what.stays)
    if what.columns[1:] or any(part.operator not in _BY_IDENTITY for part in what.walk()):
        return np.nan
    try:
        return float(evaluate(what, {what.columns[0]: _OTHER}, 1)[0])
    except RuleFault:  # it takes the label for a number or a truth value
        return np.nan


class Consistency:
    """Some conditions with every column free. One that is not linear counts as true."""

    def __init__(self, conditions: Sequence[Node], known: pd.DataFrame) -> None:
        names = dict.fromkeys(name for each in conditions for name in each.columns)
        self._variables = [_as_variable(name, known[name], conditions) for name in names]
        self._translator = Translator(self._variables, len(names))
        options = [self._translated(condition) for condition in conditions]
        self._size = len(options)
        self._system = System.of(options, len(names) + len(self._translator.derived))

    def _translated(self, condition: Node) -> Option:
        try:
            option = self._translator.translate(condition)
        except (Unsolvable, ValueError):  # a fault of types is reported where the data shows it
            return TRUE
        # Newton's method may miss a solution, so it shows no product to be impossible.
        return option if option.linear else TRUE

    def hold(self, among: Array) -> Array:
        """For each column of the (conditions, n) marks, whether those may hold together."""
        p = len(self._variables)
        derived = list(map(_of_other_labels, self._translator.derived))
        values = np.tile(np.array([*np.zeros(p), *derived])[:, None], among.shape[1])
        free = np.broadcast_to((np.arange(len(values)) < p)[:, None], values.shape)
        limits = np.array([-np.inf, np.inf, 0])[:, None] * np.ones(len(values))
        limits[0::2, [j for j, x in enumerate(self._variables) if x.labels is not None]] = [
            [0],
            [1],
        ]
        return ~Problem(self._system, values, free, np.where(among, 0, np.inf), limits).impossible()

    def contradiction(self) -> list[int]:
        """Conditions that no record passes, and of which none can be left out. Empty if none."""
        among = np.ones((self._size, 1), bool)
        if self.hold(among)[0]:
            return []
        for place in reversed(range(self._size)):
            among[place] = False
            among[place] = self.hold(among)
        return np.flatnonzero(among).tolist()


def refuse_contradictions(
    rules: Sequence[Rule], conditions: Sequence[Node], known: pd.DataFrame
) -> None:
    if not conditions or not (found := Consistency(conditions, known).contradiction()):
        return
    named = [f"{rules[i].name} ({rules[i].place}: {rules[i].text})" for i in found[:_MOST_NAMED]]
    more = f" and {len(found) - _MOST_NAMED} more" * (len(found) > _MOST_NAMED)
    if len(found) == 1:
        raise DataError(f"no record can pass the rule {named[0]}. Correct it, or remove it.")
    raise DataError(
        f"these rules contradict each other: {'; '.join(named)}{more}. Correct one, or remove it."
    )
