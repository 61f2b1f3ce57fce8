"""The rules that a user gives to a fit: verified, and kept from spoiling its estimates."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import holds_blanks, to_floats
from dask_outliers.data.moments import BLOCK_ROWS
from dask_outliers.data.roles import Roles, per_column
from dask_outliers.data.table import Table, read_column
from dask_outliers.engine.maps import RowMap, reduce_rows
from dask_outliers.engine.partitions import Frame, Job, narrowed
from dask_outliers.errors import DataError, listing
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.checking import Checks, Tally, unchecked
from dask_outliers.rules.collection import Rule
from dask_outliers.rules.ruleset import RuleSet

_MOST = 0.5  # a rule that more of the records fail is more likely wrong than they are


class Given(NamedTuple):
    """A rule set that holds only what the user gave, and the warnings on it."""

    rules: RuleSet
    warnings: tuple[str, ...]


def reliabilities(reliability: Any, roles: Roles) -> tuple[float, ...]:
    """One for each variable, or none if the user gave none."""
    if not isinstance(reliability, Mapping | None):
        raise TypeError("reliability= must map columns to weights, such as {'turnover': 2}.")
    others = [*roles.fitted, *roles.identity]  # which never change, whatever their weight
    given = per_column("reliability", reliability or {}, (), others)
    for name, weight in given.items():
        if not (isinstance(weight, Real) and float(weight) > 0):
            raise DataError(
                f"reliability= gives {name!r} the weight {weight!r}. Give a number above 0, or inf."
            )
    return tuple(float(given.get(name, 1)) for name in roles.columns) if given else ()


def consulting(roles: Roles, checks: Checks) -> Roles:
    """The roles, with the further columns that some rules read."""
    return replace(
        roles, consulted=(*roles.consulted, *(x for x in checks.columns if x not in roles.scored))
    )


@dataclass(frozen=True)
class Screen:
    """Finds the cells of a frame that are in a rule which their record fails."""

    checks: Checks
    roles: Roles

    def _table(self, frame: pd.DataFrame) -> Table:
        """Codes count as missing."""
        table = dict(self.checks.table(frame))
        for variable in self.roles.numeric:
            if variable.name in table and variable.labels is None:
                column = frame[variable.name]
                table[variable.name] = read_column(
                    column, variable.amounts(to_floats(column), column.dtype)
                )
        return table

    def _tally(self, frame: pd.DataFrame) -> Tally:
        return Tally.of(self.checks.truths(self._table(frame), len(frame)))

    def tally(self, frame: Frame) -> Tally:
        """From one pass."""
        columns = self.checks.columns or self.roles.columns[:1]
        return reduce_rows(frame, columns, Job(self._tally), BLOCK_ROWS)

    def _blanked(self, frame: pd.DataFrame, _: int) -> dict[Hashable, Any]:
        failed = self.checks.truths(self._table(frame), len(frame)) < 0
        found = {}
        for name in (name for name in self.roles.columns if name in self.checks.columns):
            doubted = failed[[name in each.columns for each in self.checks.conditions]].any(axis=0)
            column = frame[name]
            if not holds_blanks(column.dtype):
                column = column.astype("boolean" if column.dtype.kind == "b" else float)
            found[name] = column.mask(doubted).array
        return found

    def over(self, frame: Frame) -> Frame:
        """The frame's columns that a fit reads, with those cells blank."""
        narrow = narrowed(frame, [*self.roles.fitted, *self.roles.identity, *self.checks.columns])
        return RowMap(self._blanked, BLOCK_ROWS).over(narrow)


def screened(frame: Frame, checks: Checks, roles: Roles) -> tuple[Frame, list[str]]:
    """The frame without the cells that break rules, and warnings on rules that most fail."""
    if not checks:
        return frame, []
    shares = Screen(checks, roles).tally(frame).shares
    kept = np.flatnonzero((shares > 0) & (shares <= _MOST))
    if len(kept):
        own = Checks(
            tuple(checks.rules[i] for i in kept), tuple(checks.conditions[i] for i in kept)
        )
        frame = Screen(own, roles).over(frame)
    return frame, mostly_failed(checks, shares)


def mostly_failed(checks: Checks, shares: Array) -> list[str]:
    return [
        f"{share:.0%} of the records fail the rule {rule.name!r}: {rule.text}. It is applied all "
        "the same. Check its direction, its units and the columns' codes."
        for rule, share in zip(checks.rules, shares, strict=True)
        if share > _MOST
    ]


def _tested_codes(model: Model) -> Iterator[str]:
    """Warnings on the rules that look for a code, which a model reads as a blank."""
    checks = model.program.checks
    codes = {
        each.name: {*each.missing_values, *filter(None, each.not_applicable)}
        for each in model.layout.roles.numeric
    }
    for rule, condition in zip(checks.rules, checks.conditions, strict=True):
        for test in (x for x in condition.walk() if x.operator in ("==", "!=", "%in%")):
            values = [x.label for x in test.operands if x.operator == "value"]
            values += test.label if test.operator == "%in%" else []
            names = (x.label for x in test.operands if x.operator == "column")
            for name in (name for name in names if codes.get(name, set()).intersection(values)):
                yield (
                    f"rule {rule.name!r} looks for a code of {name!r}. The model reads its codes "
                    f"as blanks, so that test is never met. Write is.na({name}) instead."
                )


def doubts(model: Model) -> list[str]:
    """Warnings on the given rules that cannot be checked, or solved."""
    found = [*unchecked(model.ruleset.given), *dict.fromkeys(_tested_codes(model))]
    if unsolvable := model.program.unsolvable:
        found.append(
            f"rule {listing(unsolvable)} is checked but cannot be solved, as it has "
            f"{', '.join(dict.fromkeys(unsolvable.values()))}. A record that still fails it is "
            "marked unsolved. Rewrite it with sums, products and ratios to have it solved."
        )
    return found


def extended(model: Model, rules: Sequence[Rule], reliability: Any, known: pd.DataFrame) -> Model:
    """A fitted model with further rules. Each replaces one of the same name."""
    old = model.ruleset
    texts = {rule.name: rule.text for rule in rules}
    kept = [rule for rule in old.given if rule.name not in texts]
    tied = {x.rule for x in old.relations} & {
        x.name for x in old.given if texts.get(x.name, x.text) != x.text
    }
    if tied:
        raise DataError(
            f"the model was fitted within the rule {listing(tied)}. To change that rule, fit again."
        )
    given = (*kept, *rules)
    roles = consulting(model.layout.roles, Checks.verified(given, known))
    before = dict(zip(roles.columns, old.reliability, strict=False))
    weights = reliabilities(before | (reliability or {}), roles)
    ruleset = replace(
        old, given=given, reliability=weights, base_score=old.base_score if old else model.threshold
    )
    model = replace(model, layout=replace(model.layout, roles=roles), ruleset=ruleset)
    return replace(model, warnings=tuple(dict.fromkeys([*model.warnings, *doubts(model)])))
