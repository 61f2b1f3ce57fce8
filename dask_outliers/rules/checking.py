"""Given rules, bound to the columns of a frame."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.roles import check_present
from dask_outliers.data.table import Table, read_column, without_rows
from dask_outliers.errors import listing
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.collection import Rule
from dask_outliers.rules.consistency import refuse_contradictions
from dask_outliers.rules.evaluation import evaluate
from dask_outliers.rules.syntax import Node, RuleFault


class Tally(NamedTuple):
    """A mergeable count of records: for each rule, and those that fail any."""

    failed: Array
    passed: Array
    n_failing: Array

    @classmethod
    def of(cls, truths: Array) -> Tally:
        failed = truths < 0
        return cls(failed.sum(axis=1), (truths > 0).sum(axis=1), np.array(failed.any(axis=0).sum()))

    @property
    def shares(self) -> Array:
        """For each rule, the share that fail it of the records that do not leave it open."""
        return self.failed / np.maximum(self.failed + self.passed, 1)


@dataclass(frozen=True, eq=False)
class Checks:
    """The rules that one record can settle, each with its condition."""

    rules: tuple[Rule, ...]
    conditions: tuple[Node, ...]

    @classmethod
    def of(cls, rules: Sequence[Rule], columns: Sequence[Hashable]) -> Checks:
        own = tuple(rule for rule in rules if not rule.beyond)
        return cls(own, tuple(rule.condition(columns) for rule in own))

    @classmethod
    def verified(cls, rules: Sequence[Rule], known: pd.DataFrame) -> Checks:
        """With every fault refused that shows in a frame's names and dtypes."""
        checks = cls.of(rules, list(known.columns))
        check_present(known, checks.columns)
        checks.truths({name: without_rows(known[name]) for name in checks.columns}, 0)
        refuse_contradictions(checks.rules, checks.conditions, known)
        return checks

    def __len__(self) -> int:
        return len(self.rules)

    @property
    def names(self) -> list[str]:
        return [rule.name for rule in self.rules]

    @cached_property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(name for each in self.conditions for name in each.columns))

    def table(self, frame: pd.DataFrame) -> Table:
        return {name: read_column(frame[name]) for name in self.columns}

    def truths(self, table: Table, n_rows: int) -> Array:
        """(rules, n) int8: 1 where a rule holds, -1 where it fails, and 0 where it is open."""
        found = np.empty((len(self), n_rows), np.int8)
        for own, rule, condition in zip(found, self.rules, self.conditions, strict=True):
            try:
                truth = evaluate(condition, table, n_rows)
            except RuleFault as cause:
                raise rule.fault(cause) from None
            np.subtract(truth == 1, truth == 0, out=own, dtype=np.int8)
        return found


def unchecked(rules: Sequence[Rule]) -> list[str]:
    """A warning on the rules that no one record can settle, if there are any."""
    beyond = [rule for rule in rules if rule.beyond]
    causes = ", ".join(dict.fromkeys(str(rule.beyond) for rule in beyond))
    message = (
        f"rule {listing(rule.name for rule in beyond)} looks beyond one record, with {causes}, "
        "and is not checked. Compute that figure as a column, and name the column in the rule."
    )
    return [message] if beyond else []
