"""The cells as the rules leave them, and what the detector makes of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_outliers.data.cells import Cells
from dask_outliers.data.ranges import Range
from dask_outliers.editing.reasons import explain
from dask_outliers.editing.suspects import Suspects
from dask_outliers.model.detectors.base import LEADS, Scores
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array

#: What the rules make of a row. One that FAILS is left to the detector: no change could be found
#: that its rules show to be needed. For one that is UNSOLVED the search found no way to pass.
PASSES, FAILS, MENDED, UNSOLVED = range(4)


@dataclass(frozen=True, eq=False)
class Standing:
    """Without rules, `cells` are those reported and nothing is blamed.

    Attributes
    ----------
    limits
        For each variable.
    reported, cells
        The rows as they came, and as they stand.
    detected
        The detector's scores of `cells`.
    blamed : (numeric columns, n) int
        The order in which the rules blamed cells; 0 for the others.
    rival : (n,) int
        A variable whose repair mends the row about as well as that of the first, or -1.
    blanked : (numeric columns, n) bool
        The blamed cells that are to be blank.
    outcome : (n,) int8
        One of PASSES, FAILS, MENDED and UNSOLVED.
    earlier
        A standing whose suspects hold for these rows of it, wherever their cells are the same.
    """

    model: Model
    limits: list[Range]
    reported: Cells
    cells: Cells
    detected: Scores
    blamed: Array
    rival: Array
    blanked: Array
    outcome: Array
    earlier: tuple[Standing, Array] | None = None

    @property
    def modelled_limits(self) -> list[Range]:
        return [self.limits[j] for j in self.model.layout.modelled]

    @property
    def failing(self) -> Array:
        return self.outcome != PASSES

    @property
    def mended(self) -> Array:
        return self.outcome == MENDED

    @property
    def vouched(self) -> Array:
        """The mended rows whose other cells the given rules confirm, whatever the detector says."""
        return self.mended & bool(self.model.program.checks)

    @property
    def unsolved(self) -> Array:
        return self.outcome == UNSOLVED

    @cached_property
    def flagged(self) -> Array:
        return self.model.flags(self.detected)

    @cached_property
    def suspects(self) -> Suspects:
        """The suspect cells of the flagged rows, with the slips that explain them."""
        if self.earlier is None:
            return self._explained(np.flatnonzero(self.flagged))
        earlier, rows = self.earlier
        changed = self.cells.rows_unlike(earlier.cells.take(rows))
        kept = earlier.suspects.among(rows).without(changed)
        fresh = changed[self.flagged[changed]]
        return kept.joined(self._explained(fresh)) if len(fresh) else kept

    def leads(self, rows: Array) -> Array | None:
        """What the detector has found out about some flagged rows, if it keeps that."""
        return self.detected[LEADS][rows] if LEADS in self.detected else None

    def _explained(self, rows: Array) -> Suspects:
        found = explain(self.model, self.cells.take(rows), self.modelled_limits, self.leads(rows))
        return found._replace(rows=rows)

    def revised(self, amounts: Array, blamed: Array) -> Standing:
        """With other amounts. Only the rows that change are scored and explained anew."""
        cells = self.model.layout.revised(self.reported, amounts)
        detected = self.detected
        if len(changed := cells.rows_unlike(self.cells)):
            fresh = self.model.detect(
                cells.values.take(changed, axis=1), cells.groups[changed], leads=True
            )
            detected = {name: column.copy() for name, column in detected.items()}
            for name, column in detected.items():
                column[changed] = fresh[name]
        earlier = (self, np.arange(len(cells)))
        return replace(self, cells=cells, detected=detected, blamed=blamed, earlier=earlier)

    def take(self, rows: Array) -> Standing:
        return replace(
            self,
            reported=self.reported.take(rows),
            cells=self.cells.take(rows),
            detected={name: column[rows] for name, column in self.detected.items()},
            blamed=self.blamed[:, rows],
            rival=self.rival[rows],
            blanked=self.blanked[:, rows],
            outcome=self.outcome[rows],
            earlier=(self, rows),
        )
