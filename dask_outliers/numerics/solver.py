"""Rules as arrays, and the questions that the kernel answers of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, frozen
from dask_outliers.numerics.tolerances import DOUBLE

#: Kinds of row.
AT_MOST, BELOW, EQUAL = range(3)
#: The most steps in the search for one record: each is a set of cells tried, or a branch in that.
MAX_STEPS = 50_000
MAX_SETS = 48  # kept for one record, the lightest first: each costs the model a density
#: Pairs of a column and its power, in order. The constant term has none.
Monomial: TypeAlias = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Row:
    """A sum of terms that is at most 0, below 0, or within `band` of 0."""

    terms: dict[Monomial, float]
    kind: int
    band: float = 0.0
    precision: float = DOUBLE

    @property
    def columns(self) -> list[int]:
        return sorted({j for monomial in self.terms for j, _ in monomial})

    @property
    def linear(self) -> bool:
        return all(is_linear(monomial) for monomial in self.terms)


@dataclass(frozen=True)
class Option:
    """Rows that must all hold; and choices, in each of which one option must."""

    rows: tuple[Row, ...] = ()
    choices: tuple[tuple[Option, ...], ...] = ()

    @property
    def every_row(self) -> list[Row]:
        nested = (row for choice in self.choices for option in choice for row in option.every_row)
        return [*self.rows, *nested]

    @property
    def linear(self) -> bool:
        return all(row.linear for row in self.every_row)


def is_linear(monomial: Monomial) -> bool:
    return [power for _, power in monomial] in ([], [1])


class System(NamedTuple):
    """Options, flattened. Each row and each choice of a rule is a root option of its own.

    Attributes
    ----------
    start, column, coefficient
        The rows' terms, in compressed form. A column beyond the last is a row of `powers`.
    constant, kind, band, precision, option, rule : (rows,)
    parent : (options,) int
        The choice that an option is in, or -1 for a root.
    owner, first : (choices,) and (choices + 1,) int
        The option that a choice is in, and the first of its own. Nested ones come later.
    powers : (products, columns) float
    members : (options, columns) bool
    """

    start: Array
    column: Array
    coefficient: Array
    constant: Array
    kind: Array
    band: Array
    precision: Array
    option: Array
    rule: Array
    parent: Array
    owner: Array
    first: Array
    powers: Array
    members: Array

    @classmethod
    def of(cls, rules: Sequence[Option], width: int) -> System:
        options: list[tuple[Option, int, int]] = []
        for number, rule in enumerate(rules):
            options += [(Option((row,)), number, -1) for row in rule.rows]
            options += [(Option((), (choice,)), number, -1) for choice in rule.choices]
        rows: list[tuple[Row, int, int]] = []
        owner: list[int] = []
        first = [len(options)]
        for place, (option, number, _) in enumerate(options):  # which grows as it is read
            rows += [(row, place, number) for row in option.rows]
            for choice in option.choices:
                options += [(each, number, len(owner)) for each in choice]
                owner.append(place)
                first.append(len(options))
        terms = [[term for term in row.terms.items() if term[0]] for row, *_ in rows]
        flat = [term for own in terms for term in own]
        curved = dict.fromkeys(monomial for monomial, _ in flat if not is_linear(monomial))
        places = {monomial: place for place, monomial in enumerate(curved, width)}
        powers = np.zeros((len(places), width))
        for own, monomial in zip(powers, places, strict=True):
            own[[j for j, _ in monomial]] = [power for _, power in monomial]
        members = np.zeros((len(options), width), bool)
        for marks, (option, *_) in zip(members[: first[0]], options, strict=False):
            marks[[j for row in option.every_row for j in row.columns]] = True
        return cls(
            start=np.cumsum([0, *map(len, terms)], dtype=np.int64),
            column=np.array([places.get(each, each[0][0]) for each, _ in flat], np.int64),
            coefficient=np.array([factor for _, factor in flat], float),
            constant=np.array([row.terms.get((), 0) for row, *_ in rows], float),
            kind=np.array([row.kind for row, *_ in rows], np.int64),
            band=np.array([row.band for row, *_ in rows], float),
            precision=np.array([row.precision for row, *_ in rows], float),
            option=np.array([place for _, place, _ in rows], np.int64),
            rule=np.array([number for *_, number in rows], np.int64),
            parent=np.array([choice for *_, choice in options], np.int64),
            owner=np.array(owner, np.int64),
            first=np.array(first, np.int64),
            powers=powers,
            members=members,
        )

    def at_precision(self, columns: Array) -> System:
        """With each row no more precise than its columns."""
        if columns.max(initial=0) <= DOUBLE:
            return self
        every = np.append(columns, ((self.powers != 0) * columns).max(axis=1))
        rows = np.repeat(np.arange(len(self.constant)), np.diff(self.start))
        precision = self.precision.copy()
        np.maximum.at(precision, rows, every[self.column])
        return self._replace(precision=precision)


class Point(NamedTuple):
    """Records with their free cells set, and what that took.

    Attributes
    ----------
    values : (columns, n) float
    feasible, held : (n,) bool
        Whether they pass, and whether an inequality or a choice kept them from their targets.
    finished : (n,) bool
        Whether the solver tried every branch that it needed.
    distance2, n_equations, log_volume : (n,) float
        Their squared distance from the targets in scales; and the independent equations among
        the free cells, with the volume of those equations' slopes.
    """

    values: Array
    feasible: Array
    distance2: Array
    log_volume: Array
    held: Array
    n_equations: Array
    finished: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Some records under a system. A cell that is NaN and not free leaves its rows open.

    Attributes
    ----------
    values, free : (columns, n)
    slack : (rules, n) float
        Widens a rule's rows. An infinite one switches the rule off.
    limits : (3, columns) float
        For a free cell: its least and its greatest value, and how many values lie in a unit, or 0.
    """

    system: System
    values: Array
    free: Array
    slack: Array
    limits: Array

    def take(self, records: Array) -> Problem:
        arrays = (self.values[:, records], self.free[:, records], self.slack[:, records])
        return Problem(self.system, *arrays, self.limits)

    def freeing(self, cells: Array) -> Problem:
        return replace(self, free=self.free | cells)

    def fixing(self, column: int) -> Problem:
        return replace(self, free=self.free & (np.arange(len(self.free)) != column)[:, None])

    def unrounded(self) -> Problem:
        return replace(self, limits=self.limits * [[1], [1], [0]])

    @property
    def _arguments(self) -> tuple[tuple[Array, ...], Array, Array]:
        return tuple(map(frozen, self.system)), self.values.T, self.free.T

    def _complete(self, scales: Array, *, deduce: bool) -> Point:
        values, facts = kernels.rules.complete(
            *self._arguments, scales.T, self.slack.T, self.limits, deduce
        )
        feasible, distance2, log_volume, held, n_equations, finished = facts.T
        return Point(
            values.T, feasible > 0, distance2, log_volume, held > 0, n_equations, finished > 0
        )

    def impossible(self) -> Array:
        """The records that are shown not to pass, whatever their free cells hold."""
        point = self._complete(np.ones(self.values.shape), deduce=False)
        return ~point.feasible & point.finished

    def deduced(self) -> Point:
        """With NaN in each free cell that could hold more than one value."""
        return self._complete(np.empty((0, 0)), deduce=True)

    def nearest(self, scales: Array) -> Point:
        """The point that passes, and is nearest to the values in these (columns, n) units."""
        return self._complete(scales, deduce=False)

    def sets(
        self, weights: Array, allowance: float, ceilings: Array | None = None
    ) -> tuple[Array, Array]:
        """The sets of further cells that let a record pass, and of which none can be spared.

        They weigh up to `allowance` more than the lightest, and no more than the record's ceiling.
        Returns the record of each, in order, and (columns, sets) marks.
        """
        ceilings = np.full(self.values.shape[1], np.inf) if ceilings is None else ceilings
        options = (self.limits, weights.T, float(allowance), ceilings, MAX_STEPS, MAX_SETS)
        records, found = kernels.rules.localise(*self._arguments, self.slack.T, *options)
        return records, found.T
