"""Which cells of the outlying rows are suspect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.data.layout import Cells
from dask_outliers.editing.scores import is_outlier
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.numerics.arrays import Array


class Suspects(NamedTuple):
    """The outlying rows among some cells.

    Attributes
    ----------
    rows : (m,) int
    judged : their score columns
    rank : (variables, m) int
        1 for the most suspect cell of a row, 2 for the next; 0 for a cell that is trusted.
    rival : (m,) int
        A variable that explains the row about as well as the first, or -1.
    trusted : (d, m) float
        The rows with NaN in their suspect cells.
    values, groups
        The rows as they stand, and their groups.
    """

    rows: Array
    judged: dict[str, Array]
    rank: Array
    rival: Array
    trusted: Array
    values: Array
    groups: Array


def outlying(model: GaussianModel, cells: Cells) -> tuple[Array, dict[str, Array]]:
    """The positions of the outliers, and their score columns."""
    judged = model.assess(cells.values, cells.groups)
    rows = np.flatnonzero(is_outlier(model, judged))
    return rows, {name: values[rows] for name, values in judged.items()}


def find_suspects(model: GaussianModel, cells: Cells) -> Suspects:
    rows, judged = outlying(model, cells)
    values, groups = cells.values.take(rows, axis=1), cells.groups[rows]
    rank, rival = model.suspect_cells(values, groups)
    trusted = values.copy()
    trusted[model.estimate.n_covariates :][rank > 0] = np.nan
    return Suspects(rows, judged, rank, rival, trusted, values, groups)
