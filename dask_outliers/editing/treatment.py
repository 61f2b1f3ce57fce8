"""Treating the outliers among some rows, and filling the cells that are open."""

from __future__ import annotations

from typing import Self

import numpy as np

from dask_outliers.data.cells import MISSING, NOT_APPLICABLE, OBSERVED, SUSPECT
from dask_outliers.editing.standing import Standing
from dask_outliers.numerics.arrays import Array, hidden

MODES = ("keep", "edit", "winsorize", "replace")
#: Shares of the way from the centre to the cutoff at which a winsorized row is tried.
_PULLS = (1, 0.9999, 0.99, 0.98, 0.96, 0.93, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5)


class Treatment:
    """The modelled variables of some rows, on their way to being completed.

    Attributes
    ----------
    trusted : (d, n) float
        What predictions may use, on the model's scale; NaN elsewhere.
    state : (modelled variables, n) int8
        A cell that is to be replaced is SUSPECT.
    new : (modelled variables, n) float
        What has been written, on the user's scale; NaN elsewhere.
    """

    def __init__(self, standing: Standing, outliers: str) -> None:
        self.standing = standing
        self.outliers = outliers
        self.model = standing.model
        self.limits = standing.modelled_limits
        self.groups = standing.cells.groups
        self.trusted = standing.cells.values.copy()
        self.state = standing.cells.state[self.model.layout.modelled]
        self.new = np.full(self.state.shape, np.nan)
        if standing.mended.any():
            modelled = self.model.layout.modelled
            blamed = (standing.blamed[modelled] > 0) & standing.mended & (outliers != "replace")
            self.state[blamed & (self.state == MISSING)] = SUSPECT
            self.state[standing.blanked[modelled]] = NOT_APPLICABLE
        if len(rows := np.flatnonzero(standing.flagged)):
            steps = (self._set_aside, self._edit, self._winsorize, self._replace)
            steps[MODES.index(outliers)](rows)
        if standing.cells.decisions is not None:
            self._trust_decided()

    def _trust_decided(self) -> None:
        """A decided cell informs the fills of its record, however odd it is."""
        cells = self.standing.cells
        for place, j in enumerate(self.model.layout.modelled):
            rows = np.flatnonzero(cells.decided[j] & (cells.state[j] == OBSERVED))
            variable = self.model.layout.roles.variables[j]
            rows = rows[cells.amounts[j, rows] > variable.transform.floor]
            self.trusted[place - len(self.limits), rows] = self.limits[place].read(
                cells.amounts[j, rows]
            )

    def _set_aside(self, rows: Array) -> None:
        """Hide the suspect cells of kept outliers from the predictions.

        A record with more than two is more often a true extreme than wrong in all of them, and
        says much about its missing cells. It loses them in order of rank only until it passes.
        """
        rank = self.standing.suspects.rank
        gapped = (self.state[:, rows] == MISSING) | (self.state[:, rows] == SUSPECT)
        at_once = ((rank > 0).sum(axis=0) <= 2) | ~gapped.any(axis=0)
        self.trusted[:, rows] = hidden(self.trusted[:, rows], (rank > 0) & at_once)
        rows, rank = rows[~at_once], rank[:, ~at_once]
        for turn in range(1, rank.max(initial=0) + 1):
            self.trusted[:, rows] = hidden(self.trusted[:, rows], rank == turn)
            more = rank.max(axis=0) > turn
            rows, rank = rows[more], rank[:, more]
            if not len(rows):
                break
            flagged = self.model.flags(self.model.detect(self.trusted[:, rows], self.groups[rows]))
            rows, rank = rows[flagged], rank[:, flagged]

    def _edit(self, rows: Array) -> None:
        """Make the exact repairs, which predictions may then use, and open the other suspects."""
        suspects = self.standing.suspects
        self._mark(rows, suspects.rank > 0)
        self.trusted[:, rows] = suspects.repaired
        self.new[:, rows] = self._writable(suspects.exact)

    def _replace(self, rows: Array) -> None:
        decided = self.standing.cells.decided[self.model.layout.modelled]
        observed = (self.state[:, rows] == OBSERVED) & ~decided[:, rows]
        self._mark(rows, observed)
        self.trusted[:, rows] = hidden(self.trusted[:, rows], observed)

    def _winsorize(self, rows: Array) -> None:
        """Pull rows in to the cutoff.

        A row that rounding or a bound puts back outside is pulled further, if that is enough.
        """
        model = self.model
        k = model.estimate.n_covariates
        values = self.trusted[:, rows]
        groups = self.groups[rows]

        def edited() -> Array:
            return model.predicting.centers(self.standing.suspects.repaired, groups, self.limits)

        center, away = model.detector.inward(model, values, groups, edited)
        new = np.empty_like(away)
        left = np.arange(len(rows))
        for share in _PULLS:
            pulled = zip(self.limits, center[:, left] + share * away[:, left], strict=True)
            written = self._writable(
                np.array([x.domain.nearest(x.transform.invert(row)) for x, row in pulled])
            )
            trial = np.vstack(
                [values[:k, left], *map(lambda x, row: x.read(row), self.limits, written)]
            )
            outside = model.flags(model.detect(trial, groups[left]))
            kept = ~outside | (share == 1)
            new[:, left[kept]] = written[:, kept]
            self.trusted[:, rows[left[kept]]] = trial[:, kept]
            if not len(left := left[outside]):
                break
        changed = ~np.isnan(new) & (center != values[k:])
        changed &= new != self.standing.cells.take(rows).amounts[model.layout.modelled]
        self._mark(rows, changed)
        self.new[:, rows] = np.where(changed, new, np.nan)

    def _mark(self, rows: Array, cells: Array) -> None:
        self.state[:, rows] = np.where(cells, SUSPECT, self.state[:, rows])

    def _writable(self, values: Array) -> Array:
        return np.array([x.writable(row) for x, row in zip(self.limits, values, strict=True)])

    @property
    def open(self) -> Array:
        """The cells that still need a value."""
        return ((self.state == MISSING) | (self.state == SUSPECT)) & np.isnan(self.new)

    def write(self, cells: Array, values: Array, *, means: bool = False) -> Self:
        """Give some cells the nearest values that their columns can hold.

        `means` may lie between the levels of a scale, and need not be whole, so that totals hold.
        """
        for j, limit in enumerate(self.limits):
            rows = np.flatnonzero(cells[j])
            own = values[j, rows]
            self.new[j, rows] = limit.writable(own if means else limit.domain.nearest(own))
        return self

    def with_medians(self) -> Self:
        """A suspect cell gets its median: the value that the table of edits suggests."""
        suspect = self.open & (self.state == SUSPECT)
        if (predictor := self.model.predictor) and suspect.any():
            medians = predictor.quantiles(self.trusted, self.groups, suspect, self.limits, [0.5])
            self.write(suspect, medians[0])
        return self

    def with_means(self) -> Self:
        """A missing cell gets its mean, which keeps totals; a suspect one its median."""
        if predictor := self.model.predictor:
            missing = self.open & (self.state == MISSING)
            means = predictor.means(self.trusted, self.groups, missing, self.limits)
            self.write(missing, means, means=True)
        return self.with_medians()

    def trust(self, cells: Array, values: Array) -> Self:
        """`write`, and let later predictions use the values."""
        self.write(cells, values)
        for j, limit in enumerate(self.limits):
            self.trusted[j - len(self.limits), cells[j]] = limit.read(self.new[j, cells[j]])
        return self
