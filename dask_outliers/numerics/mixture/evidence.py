"""The ways in which a row may have come about, other than as an ordinary one.

Each explanation has a likelihood relative to that of the row as it stands, and a rate. The two
are kept apart, so that EM can estimate the rates without weighing the rows again.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture.classes import Classes, Survey
from dask_outliers.numerics.mixture.margins import Coded, Coding

_UNITS = (*slips.KNOWN_UNITS, *(1 / unit for unit in slips.KNOWN_UNITS))
#: What a slip multiplies a value by. Model files hold a rate for each, in this order.
FACTORS = np.array([*slips.FACTORS, *_UNITS])
N_POWERS = len(slips.FACTORS) - 1
#: Any other factor has a size, the absolute value of its log. The density of the log of that is
#: linear between knots, which run from an error of a tenth to one of a millionfold.
LEAST_SIZE = 0.1
SIZE_STEP = 0.6
N_SIZES = 9
#: The forms of an error in one cell: slips, sizes, an added amount, and a wrong level.
SIZE = len(FACTORS)
UNITS = slice(len(slips.FACTORS), SIZE)
ADDED, LEVEL, N_FORMS = range(SIZE + N_SIZES, SIZE + N_SIZES + 3)
#: The errors in several cells.
PAIR, SWAP, FORM, ROW, N_JOINT = range(5)
#: How slowly a column's tail of true extremes may fall, in conditional scales: a little slower
#: than the classes' own tails, as for bodies, or much slower, as for money.
TAILS = np.array([0.45, 0.9])
#: The log of a ratio that rules an explanation out. It is finite, so that sums of such stay so.
NEVER = -1e4
#: The log ratio for a value that its column cannot hold: it outweighs any rate.
STRAY = 25.0


class Singles(NamedTuple):
    """Doubtful cells, and the logs of the likelihood ratios of their explanations.

    Attributes
    ----------
    row, variable, side : (m,) int
        `side` is 1 for a cell above its prediction, and 0 for one below.
    forms : (m, N_FORMS) float
    extreme : (m, tails) float
        That it is true, and in the column's own tail.
    """

    row: Array
    variable: Array
    side: Array
    forms: Array
    extreme: Array

    @classmethod
    def of_levels(cls, row: Array, variable: int, ratio: Array) -> Singles:
        """Cells whose only explanation is that they are wrong, at the fixed rate of levels."""
        forms = np.full((len(row), N_FORMS), NEVER)
        forms[:, LEVEL] = ratio
        extreme = np.full((len(row), len(TAILS)), NEVER)
        return cls(row, np.full(len(row), variable), np.zeros_like(row), forms, extreme)


class Joint(NamedTuple):
    """Errors in several cells: (m,) rows, kinds and log ratios, and (m, variables) cells.

    `spared` are the cells that a form in the wrong unit would show in, and that it leaves alone.
    `factor` is what multiplied all the cells, or 0.
    """

    row: Array
    kind: Array
    ratio: Array
    cells: Array
    spared: Array
    factor: Array

    @classmethod
    def of(cls, row: Array, kind: int, ratio: Array, cells: Array) -> Joint:
        """Errors of one kind that have no exact repair."""
        return cls(row, np.full(len(row), kind), ratio, cells, np.zeros_like(cells), 0.0 * row)


class Evidence(NamedTuple):
    """All that is weighed of some rows.

    Attributes
    ----------
    distance2, degrees : (n,)
        The squared distance within the row's classes, and its number of continuous variables.
    away, seen : (n, variables)
        Each cell's distance from its prediction, and whether it has a value.
    excess : (n,) float
        What a row's log odds gain for values too remote to compute with, so that they still rank.
    """

    singles: Singles
    joint: Joint
    distance2: Array
    degrees: Array
    away: Array
    seen: Array
    excess: Array


_Table = TypeVar("_Table", Singles, Joint)


def joined(first: _Table, others: Iterable[_Table]) -> _Table:
    return type(first)(*(np.concatenate(field) for field in zip(first, *others, strict=True)))


def log_or_never(x: Array) -> Array:
    return np.log(x, where=x > 0, out=np.full(np.shape(x), NEVER))


def log_ramp(x: Array, start: float, stop: float) -> Array:
    """The log of a smooth rise from 0 to 1."""
    u = np.clip((x - start) / (stop - start), 0, 1)
    return log_or_never(u * u * (3 - 2 * u))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows under examination. `values` are (columns, n), on the user's scale."""

    coding: Coding
    classes: Classes
    values: Array
    coded: Coded

    @classmethod
    def of(cls, coding: Coding, classes: Classes, values: Array, groups: Array) -> Rows:
        return cls(coding, classes, values, coding.code(values, groups))

    def take(self, rows: Array) -> Rows:
        return replace(self, values=self.values.take(rows, axis=1), coded=self.coded.take(rows))

    def by_column(self, method: str, columns: Array, arguments: Array) -> Array:
        """A method of the margins, for each column with its arguments."""
        found = np.empty(arguments.shape)
        for j in np.flatnonzero(np.bincount(columns)):
            at = np.flatnonzero(columns == j)
            found[at] = getattr(self.coding.margins[j], method)(arguments[at])
        return found

    def without(self, rows: Array, *columns: Array) -> Coded:
        """Some rows, with the continuous parts of some cells hidden."""
        coded = self.coded.take(rows)
        for column in columns:
            coded.points[np.arange(len(rows)), self.coding.place[column]] = np.nan
        return coded

    def away(self, survey: Survey) -> Array:
        """(n, variables) distances from the predictions; 0 for a cell with no continuous part."""
        away = np.zeros((len(self.coding.margins), len(survey.away2)))
        away[self.coding.continuous] = np.sqrt(survey.away2).T
        return away[self.coding.n_trusted :].T
