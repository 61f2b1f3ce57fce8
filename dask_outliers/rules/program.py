"""All the rules of a model, given and learnt, made ready for its records."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from dask_outliers.data import table as tables
from dask_outliers.data.cells import Cells
from dask_outliers.data.dtypes import ends
from dask_outliers.data.ranges import Range
from dask_outliers.data.roles import Roles
from dask_outliers.data.table import Labels, Numbers, Table
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.products import Product
from dask_outliers.numerics.solver import EQUAL, Option, Problem, Row, System
from dask_outliers.numerics.tolerances import DOUBLE
from dask_outliers.rules import learnt, meaning
from dask_outliers.rules.checking import Checks
from dask_outliers.rules.evaluation import demands_blank, evaluate
from dask_outliers.rules.normal_form import TRUE, Blank, Translator, Unsolvable
from dask_outliers.rules.relations import Relation
from dask_outliers.rules.ruleset import RuleSet
from dask_outliers.rules.syntax import Node, RuleFault


class Demand(IntEnum):
    """How much is asked of new values. Each asks all that those before it do."""

    GIVEN = 0  # the given rules, the user's bounds, and the dtypes
    FIRM = 1  # the learnt relations, and no negative value in an amount
    USUAL = 2  # the learnt ranges, inequalities and skips
    ROUND = 3  # no more decimals than the column has


@dataclass(frozen=True, eq=False)
class Program:
    """The rules are numbered: the given ones, then the learnt relations, then the lenient ones.

    A lenient rule, a learnt inequality or skip, only binds new values.

    Attributes
    ----------
    conditions, options
        For each rule. One that cannot be solved has an option that always holds.
    unsolvable
        By name, what keeps a given rule from being solved.
    derived
        The solver's columns after the numeric ones.
    """

    roles: Roles
    checks: Checks
    relations: tuple[Relation, ...]
    conditions: tuple[Node, ...]
    options: tuple[Option, ...]
    unsolvable: dict[str, str]
    derived: tuple[Node | Blank, ...]

    @classmethod
    def of(cls, rules: RuleSet, roles: Roles) -> Program:
        checks = Checks.of(rules.given, roles.scored)
        numeric = roles.numeric
        relations = tuple(relation for relation in rules.relations if relation.rule is None)
        nodes = [learnt.of_relation(relation, numeric, exact=True) for relation in relations]
        nodes += [learnt.of_order(order, numeric) for order in rules.orders]
        nodes += [learnt.of_skip(skip, numeric) for skip in rules.skips]
        conditions = (*checks.conditions, *map(meaning.condition, nodes))
        translator = Translator(numeric, len(roles.variables))
        options = []
        unsolvable: dict[str, str] = {}
        for place, condition in enumerate(conditions):
            try:
                options.append(translator.translate(condition))
            except Unsolvable as cause:
                options.append(TRUE)
                unsolvable |= {rule.name: str(cause) for rule in checks.rules[place : place + 1]}
            except RuleFault as cause:
                raise checks.rules[place].fault(cause) from None
        for place, relation in enumerate(relations, len(checks)):
            rows = (replace(x, precision=relation.equation.precision) for x in options[place].rows)
            options[place] = replace(options[place], rows=tuple(rows))
        derived = tuple(translator.derived)
        return cls(roles, checks, relations, conditions, tuple(options), unsolvable, derived)

    def __len__(self) -> int:
        return len(self.conditions)

    @property
    def n_binding(self) -> int:
        """The rules that are not lenient."""
        return len(self.checks) + len(self.relations)

    @cached_property
    def system(self) -> System:
        return System.of(self.options, len(self.roles.numeric) + len(self.derived))

    @cached_property
    def members(self) -> Array:
        """(rules, numeric columns) bool: the variables that each rule names."""
        places = {name: j for j, name in enumerate(self.roles.columns)}
        members = np.zeros((len(self), len(self.roles.numeric)), bool)
        for own, condition in zip(members, self.conditions, strict=True):
            own[[places[name] for name in condition.columns if name in places]] = True
        return members

    def named(self, n_rules: int) -> Array:
        """(numeric columns,) bool: the variables that the first so many rules name."""
        return np.asarray(self.members[:n_rules].any(axis=0))

    @cached_property
    def blankable(self) -> list[tuple[int, int]]:
        """Pairs of a rule, and a variable that can meet it by being blank."""
        first = len(self.roles.numeric)
        own = {
            j: x.variable
            for j, x in enumerate(self.derived, first)
            if isinstance(x, Blank) and not x.stays
        }
        pairs = (
            (k, j)
            for k, option in enumerate(self.options)
            for row in option.every_row
            for j in row.columns
        )
        return list(dict.fromkeys((k, own[j]) for k, j in pairs if j in own))

    @property
    def tested_for_blanks(self) -> set[int]:
        """The variables that a rule wants blank, or not blank."""
        return {each.variable for each in self.derived if isinstance(each, Blank)}

    def given_rows(self) -> Iterator[tuple[str, Row]]:
        """The linear rows among numeric columns that always hold, each with its rule's name."""
        for name, option in zip(self.checks.names, self.options, strict=False):
            own = (x for x in option.rows if x.linear and x.columns[-1] < len(self.roles.numeric))
            yield from ((name, row) for row in own)

    @cached_property
    def stated(self) -> Array:
        """(2, numeric columns) bool: the lower and the upper limits that given rules state."""
        stated = np.zeros((2, len(self.roles.numeric)), bool)
        for _, row in self.given_rows():
            j, *others = row.columns
            if not others:
                stated[slice(None) if row.kind == EQUAL else int(row.terms[((j, 1),)] > 0), j] = (
                    True
                )
        return stated

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {variable.name: j for j, variable in enumerate(self.roles.numeric)}

    def read(self, frame: pd.DataFrame, cells: Cells) -> Cells:
        """The cells with their table, and with the blanks that a rule demands as not applicable."""
        table = {}
        for name in dict.fromkeys(name for each in self.conditions for name in each.columns):
            j = self._places.get(name, -1)
            numbers = j >= 0 and self.roles.numeric[j].labels is None
            table[name] = tables.read_column(frame[name], cells.given[j] if numbers else None)
        outside = list(cells.outside)
        for j, rows in self._demanded(table, lambda j: np.isnan(cells.given[j])):
            outside[j] = np.zeros(len(cells), bool) if (own := outside[j]) is None else own.copy()
            outside[j][rows] = True  # type: ignore[index]
        return replace(cells, outside=outside, table=table)

    def _demanded(self, table: Table, blank: Callable[[int], Array]) -> Iterator[tuple[int, Array]]:
        for rule, j in self.blankable:
            name = self.roles.columns[j]
            rows = np.flatnonzero(blank(j))
            condition = self.conditions[rule]
            own = dict(tables.take({each: table[each] for each in condition.columns}, rows))
            own[name] = (
                Numbers(np.full(len(rows), np.nan), DOUBLE, 0)
                if isinstance(own[name], Numbers)
                else Labels(np.full(len(rows), -1), ())
            )
            yield j, rows[demands_blank(condition, name, own, len(rows))]

    def skipped(self, cells: Cells, amounts: Array) -> Array:
        """The blank cells that must stay so, once the records hold these amounts."""
        skipped = np.zeros(amounts.shape, bool)
        if self.blankable:
            for j, rows in self._demanded(self.table(cells, amounts), lambda j: cells.missing[j]):
                skipped[j, rows] = True
        return skipped

    def table(self, cells: Cells, amounts: Array) -> Table:
        """The cells' table, with other amounts in it."""
        table = dict(cells.table)
        for name, own in table.items():
            if (j := self._places.get(name)) is None:
                continue
            if isinstance(own, Numbers):
                table[name] = own._replace(values=amounts[j])
                continue
            labels = self.roles.numeric[j].labels or ()
            codes = np.nan_to_num(amounts[j], nan=-1).astype(np.int64)
            codes = np.where(codes < len(labels), codes, len(labels) + own.values)
            table[name] = Labels(codes, (*labels, *own.labels))
        return table

    def truths(self, cells: Cells, amounts: Array) -> Array:
        """`Checks.truths` of the records, if they held these amounts."""
        return self.checks.truths(self.table(cells, amounts), len(cells))

    @cached_property
    def _curved(self) -> list[Node]:
        pairs = zip(self.checks.conditions, self.options, strict=False)
        return [condition for condition, option in pairs if not option.linear]

    def misses_curves(self, cells: Cells, amounts: Array) -> Array:
        """The records that fail a given product, of which the solver sees only a tangent."""
        missed = np.zeros(len(cells), bool)
        table = self.table(cells, amounts) if self._curved else {}
        for condition in self._curved:
            missed |= evaluate(condition, table, len(cells)) == 0
        return missed

    def lenient_failures(self, cells: Cells, amounts: Array) -> Array:
        """(lenient rules, n) bool. A question that was blank counts as blank still."""
        table = self.table(cells, amounts)
        reported = self.table(cells, cells.amounts)
        asked = {rule: self.roles.columns[j] for rule, j in self.blankable}
        found = np.empty((len(self) - self.n_binding, len(cells)), bool)
        for own, rule in zip(found, range(self.n_binding, len(self)), strict=True):
            blank = {asked[rule]: reported[asked[rule]]} if rule in asked else {}
            own[:] = evaluate(self.conditions[rule], {**table, **blank}, len(cells)) == 0
        return found

    def limits(self, cells: Cells, demand: Demand, ranges: Sequence[Range] | None = None) -> Array:
        """For `Problem`. Without the `ranges` of a verb, the user has given no bounds."""
        limits = np.zeros((3, len(self.roles.numeric) + len(self.derived)))
        for j, variable in enumerate(self.roles.variables):
            own = cells.table.get(variable.name)
            limit = (
                ranges[j]
                if ranges
                else Range(variable.transform, np.dtype(float), domain=variable.domain)
            )
            domain = limit.domain
            low = -np.inf if variable.amount and limit.low == 0 else limit.low
            high = limit.high
            per_unit = own.per_unit if isinstance(own, Numbers) else 0
            if demand >= Demand.FIRM and not self.stated[0, j]:
                low = max(limit.least, domain.low if demand >= Demand.USUAL else -np.inf)
            if demand >= Demand.USUAL and not self.stated[1, j]:
                high = limit.most
            if variable.labels is not None:
                low, high, per_unit = domain.low, domain.high, 1
            elif domain.step and (demand == Demand.ROUND or (domain.kind == "category" and demand)):
                per_unit = min(round(1 / domain.step), per_unit or np.inf)
            least, most = ends(limit.dtype)
            if self.checks and demand < Demand.USUAL:  # a narrow dtype must blame no cell
                least, most = -HUGE / 10 * (least < 0), HUGE / 10
            limits[:, j] = max(low, least), min(high, most), per_unit
        return limits

    def _slack(self, cells: Cells, amounts: Array, demand: Demand, new: Array) -> Array:
        slack = np.zeros((len(self), len(cells)))
        for own, relation in zip(slack[len(self.checks) :], self.relations, strict=False):
            equation = relation.equation
            own[:] = equation.slack
            if isinstance(equation, Product):
                own[:] = np.fmax(own, np.minimum(equation.tolerance(amounts), HUGE))
            if len(equation.members) == 1:
                own[cells.not_applicable[relation.dependent]] = np.inf
        slack[self.n_binding :] = np.where(self.binds(new) & (demand >= Demand.USUAL), 0, np.inf)
        if demand == Demand.GIVEN and self.checks:
            slack[len(self.checks) :] = np.inf
        return slack

    def binds(self, new: Array) -> Array:
        """(lenient rules, n) bool: where each has a `new` value to bind."""
        found = np.empty((len(self) - self.n_binding, new.shape[1]), bool)
        for own, members in zip(found, self.members[self.n_binding :], strict=True):
            own[:] = new[members].any(axis=0)
        return found

    def problem(
        self,
        cells: Cells,
        amounts: Array,
        free: Array,
        demand: Demand,
        ranges: Sequence[Range] | None = None,
    ) -> Problem:
        """The records of the reported `cells` with other amounts, of which some are `free`."""
        n = len(cells)
        free = free & self.named(len(self))[:, None]
        stays = np.isnan(amounts) & ~free
        values = np.empty((len(amounts) + len(self.derived), n))
        values[: len(amounts)] = amounts
        for own, what in zip(values[len(amounts) :], self.derived, strict=True):
            if not isinstance(what, Blank):
                own[:] = evaluate(what, cells.table, n)
            else:
                own[:] = stays[what.variable] | (
                    np.isnan(cells.given[what.variable]) & (not what.stays)
                )
        read = [cells.table.get(variable.name) for variable in self.roles.numeric]
        read += [
            cells.table[x.label] if isinstance(x, Node) and x.operator == "column" else None
            for x in self.derived
        ]
        precision = np.array([own.precision if isinstance(own, Numbers) else 0 for own in read])
        return Problem(
            self.system.at_precision(precision),
            values,
            np.pad(free, ((0, len(self.derived)), (0, 0))),
            self._slack(cells, amounts, demand, free),
            self.limits(cells, demand, ranges),
        )
