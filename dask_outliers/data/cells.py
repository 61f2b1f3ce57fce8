"""Some rows of a file, as every step after reading sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dask_outliers.data import table as tables
from dask_outliers.data.table import Table
from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, frozen

#: The states of a cell. Only a treatment marks cells as suspect.
OBSERVED, MISSING, NOT_APPLICABLE, SUSPECT = range(4)


def _stacked(columns: Sequence[Array] | Array, n_rows: int) -> Array:
    stacked = np.empty((len(columns), n_rows))
    for column, out in zip(columns, stacked, strict=True):
        twins.runs.copy_clipped(frozen(column), out)
    return stacked


def differ(one: Array, other: Array) -> Array:
    """Where two arrays differ. NaN equals NaN."""
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


@dataclass(frozen=True, eq=False)
class Cells:
    """Values on the user's scale, values on the model's scale, and a state for each cell.

    The fields hold one array for each column, and may be views of the user's frame. `amounts`,
    `values` and `state` stack them when first asked for, so that plain scoring copies nothing.

    Attributes
    ----------
    given
        The variables and then the numeric covariates, on the user's scale. NaN stands for a
        missing cell, and for any code but 0.
    outside
        For each variable, its cells that are not applicable; None if there can be none.
    columns
        Numeric covariates, category dummies and then the modelled variables, on the model's
        scale. NaN stands for a cell that the model does not see.
    groups : (n,) int
    table
        The columns that rules read, as they were reported.
    decisions : (variables, n) int
        Each cell's `annex.DECISION`, or None if a reviewer has decided none.
    """

    given: Sequence[Array] | Array
    outside: Sequence[Array | None] | Array
    columns: Sequence[Array] | Array
    groups: Array
    table: Table = field(default_factory=dict)
    decisions: Array | None = None

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def amounts(self) -> Array:
        """`given` as one array, with absurd values pulled in to HUGE."""
        return _stacked(self.given, len(self))

    @cached_property
    def values(self) -> Array:
        """`columns` as one array, with absurd values pulled in to HUGE."""
        return _stacked(self.columns, len(self))

    @cached_property
    def state(self) -> Array:
        """Shaped like `amounts`. A blank covariate is never filled, so it is not applicable."""
        state = np.empty((len(self.given), len(self)), np.int8)
        for j, column in enumerate(self.given):
            is_variable = j < len(self.outside)
            state[j] = np.isnan(column) * np.int8(MISSING if is_variable else NOT_APPLICABLE)
            if is_variable and (outside := self.outside[j]) is not None:
                state[j, outside] = NOT_APPLICABLE
        return state

    @property
    def missing(self) -> Array:
        return self.state == MISSING

    @property
    def not_applicable(self) -> Array:
        return self.state == NOT_APPLICABLE

    @cached_property
    def decided(self) -> Array:
        """Shaped like `amounts`: the cells that a reviewer has settled."""
        decided = np.zeros((len(self.given), len(self)), bool)
        if self.decisions is not None:
            decided[: len(self.decisions)] = self.decisions != 0
        return decided

    def take(self, rows: Array) -> Cells:
        return Cells(
            [column[rows] for column in self.given],
            [None if cells is None else cells[rows] for cells in self.outside],
            [column[rows] for column in self.columns],
            self.groups[rows],
            tables.take(self.table, rows),
            None if self.decisions is None else self.decisions[:, rows],
        )

    def rows_unlike(self, other: Cells) -> Array:
        """The rows in which these cells differ from another version of them."""
        if other is self:
            return np.empty(0, np.intp)
        return np.flatnonzero(differ(self.amounts, other.amounts).any(axis=0))
