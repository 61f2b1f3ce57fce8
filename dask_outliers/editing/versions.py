"""Versions of a failing record in which some cells are already mended, on the model's evidence.

The solver alone finds the fewest cells. It misses a second error in the same sum, and cannot know
what a cell should be that only inequalities bind.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.dtypes import holds_blanks
from dask_outliers.data.ranges import Range
from dask_outliers.editing import slips
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE, Array

#: Spreads from a prediction: a slip's repair must land within the outer two, and a cell beyond
#: the inner two is suspect.
REACHES = (-3.5, -1.5, 0.0, 1.5, 3.5)
_FORM_FACTORS = (1e-3, 1e3)
_USUAL = 3.0  # spreads from the centre of its column, beyond which a cell stands out
_HALFWAY = 1e3**0.5  # times its median: a total, which has no spread, is then nearer in thousands
_SAME_UNIT = 20.0  # columns whose factors in a rule differ by more are in different units


class Versions(NamedTuple):
    """Any number for each record. The arrays are (numeric columns, m) unless it says otherwise.

    Attributes
    ----------
    record : (m,) int
    amounts
        NaN in a gap, and in a changed cell whose value is open or that is made blank.
    changed, pinned
        The cells taken to be wrong; and those of them whose repair does not come from the rules.
    form : (m,) bool
        Whether the pinned cells are one error: a form in the wrong unit.
    """

    record: Array
    amounts: Array
    changed: Array
    pinned: Array
    form: Array

    @classmethod
    def of(cls, cells: Cells, record: Array) -> Versions:
        """Records as they were reported."""
        amounts = cells.amounts[:, record]
        marks = np.zeros((2, *amounts.shape), bool)
        return cls(record, amounts, marks[0], marks[1], np.zeros(len(record), bool))

    def take(self, which: Array) -> Versions:
        return Versions(*(field[..., which] for field in self))

    def write(self, cells: Any, values: Any) -> Versions:
        """Pin some cells to new values."""
        self.amounts[cells] = values
        self.changed[cells] = True
        self.pinned[cells] = True
        return self


def joined(parts: Sequence[Versions]) -> Versions:
    return Versions(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def with_blanks(model: Model, limits: Sequence[Range], cells: Cells, failed: Array) -> Versions:
    """Without an answer that a failed rule wants blank."""
    marks = np.zeros(cells.amounts.shape, bool)
    for rule, j in model.program.blankable:
        if rule < len(failed) and holds_blanks(limits[j].dtype):
            marks[j] |= failed[rule] & ~np.isnan(cells.amounts[j])
    variable, record = np.nonzero(marks)
    return Versions.of(cells, record).write((variable, np.arange(len(record))), np.nan)


def with_swaps(model: Model, cells: Cells, trials: Versions) -> Versions:
    """With two cells exchanged, where a trial's repair is the value that another cell holds."""
    numbers = np.setdiff1d(np.arange(len(model.columns)), model.layout.roles.categories)
    one, at = np.nonzero(trials.changed[numbers] & (trials.amounts[numbers] != 0))
    one = numbers[one]
    holds = cells.amounts[np.ix_(numbers, trials.record[at])] == trials.amounts[one, at]
    other, place = np.nonzero(holds & ~trials.changed[np.ix_(numbers, at)])
    record, one, other = np.unique([trials.record[at[place]], one[place], numbers[other]], axis=1)
    each = np.arange(len(record))
    swapped = Versions.of(cells, record).write((one, each), cells.amounts[other, record])
    return swapped.write((other, each), cells.amounts[one, record])


def with_labels(model: Model, cells: Cells, doubted: Array) -> Iterator[Versions]:
    """With each other level of a category."""
    for j in model.layout.roles.categories:
        if len(rows := np.flatnonzero(doubted[j])):
            levels = np.array(model.layout.roles.variables[j].domain.points)
            level, at = np.nonzero(levels[:, None] != cells.amounts[j, rows])
            yield Versions.of(cells, rows[at]).write(j, levels[level])


def with_slips(
    model: Model, limits: Sequence[Range], cells: Cells, doubted: Array, guesses: Array
) -> Versions:
    """With a slip undone in a cell that is far from its guess."""
    p = len(limits)
    values = np.where(np.abs(cells.amounts[:p]) < HUGE, cells.amounts[:p], np.nan)
    values[model.layout.roles.categories] = np.nan
    far = doubted[:p] & ((values < guesses[1, :p]) | (values > guesses[3, :p]))
    rows = np.flatnonzero(far.any(axis=0))
    low, high = guesses[[0, -1], :p][:, :, rows]
    suspect = far[:, rows]
    own = slips.Doubted(values[:, rows], low, high, suspect, np.zeros_like(suspect))
    repairs = slips.in_few_cells(own, list(limits))
    written = np.nonzero(~np.isnan(repairs.new))
    return Versions.of(cells, rows[repairs.row]).write(written, repairs.new[written])


def _units(model: Model) -> Iterator[Array]:
    """Sets of variables that the rules show to be in one unit."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    p = len(model.columns)
    linked = np.zeros((len(model.layout.roles.numeric),) * 2, bool)
    for _, row in model.program.given_rows():
        own = [j for j in row.columns if j < p]
        sizes = [abs(row.terms[((j, 1),)]) for j in own]
        linked[np.ix_(own, own)] |= max(sizes, default=0) < _SAME_UNIT * min(sizes, default=0)
    labels = connected_components(linked)[1]
    return (labels == label for label in np.flatnonzero(np.bincount(labels) > 1))


def outsized(model: Model, limits: Sequence[Range], cells: Cells) -> Array:
    """(numeric columns, n): 1 for a cell far above the usual values, -1 far below, and else 0."""
    sides = np.zeros(cells.amounts.shape)
    if model.predictor:
        modelled = model.layout.modelled
        center, spread = model.predictor.usual(
            cells.values, cells.groups, [limits[j] for j in modelled]
        )
        away = cells.values[-len(modelled) :] - center
        sides[modelled] = np.nan_to_num(np.sign(away)) * (np.abs(away) > _USUAL * spread)
    for j in model.ruleset.dependent:
        size = np.abs(cells.amounts[j])
        typical = abs(model.ruleset.typical[j])
        sides[j] = (size > _HALFWAY * typical) * 1.0 - (size * _HALFWAY < typical)
    return sides


def _rescaled(limits: Sequence[Range], cells: Cells, marks: Array, factor: float) -> Versions:
    """With several marked cells multiplied, in the records whose columns can hold that."""
    marks = marks & (np.abs(cells.amounts) > 0)
    rows = np.flatnonzero(marks.sum(axis=0) > 1)
    new = cells.amounts[:, rows] * factor
    for own, limit in zip(new, limits, strict=False):
        own[:] = limit.exactly(own, np.ones(len(rows), bool))
    able = ~(marks[:, rows] & np.isnan(new)).any(axis=0)
    written = marks[:, rows[able]]
    found = Versions.of(cells, rows[able]).write(written, new[:, able][written])
    return found._replace(form=~found.form)


def in_other_units(
    model: Model, limits: Sequence[Range], cells: Cells, doubted: Array, sides: Array
) -> Iterator[Versions]:
    """With a thousand taken off or put on: all the amounts of one unit, or those that stand out."""
    rows = doubted.any(axis=0)
    units = list(_units(model))
    for factor in _FORM_FACTORS:
        for marks in (*(own[:, None] for own in units), sides == np.sign(1 - factor)):
            yield _rescaled(limits, cells, marks & rows, factor)
