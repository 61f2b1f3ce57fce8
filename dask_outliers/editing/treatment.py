"""Treating the outliers among some rows, and keeping the record of what became of each cell."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import to_floats, with_values
from dask_outliers.editing.suspects import find_suspects, outlying
from dask_outliers.editing.values import Range
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.gaussian import from_covariates

STATUS = pd.CategoricalDtype(
    ["observed", "imputed", "edited", "winsorized", "not_applicable", "unfilled"]
)
OBSERVED, IMPUTED, EDITED, WINSORIZED, NOT_APPLICABLE, UNFILLED = range(6)
MODES = ("keep", "edit", "winsorize", "replace")


def status_names(model: GaussianModel, prefix: str) -> list[Hashable]:
    return [f"{prefix}{name}_status" for name in model.columns]


class Treatment:
    """Some rows on their way to being completed.

    Attributes
    ----------
    trusted : (d, n) float
        What predictions may use, on the model's scale; NaN elsewhere.
    status : (variables, n) int8
        A cell that still needs a value is UNFILLED if it was missing, and EDITED if not.
    """

    def __init__(
        self, model: GaussianModel, frame: pd.DataFrame, limits: list[Range], outliers: str
    ) -> None:
        self.model, self.frame, self.limits = model, frame, limits
        cells, self.k = model.layout.cells(frame), model.layout.n_covariates
        self.trusted, self.groups = cells.values, cells.groups
        self.status = np.isnan(cells.values[self.k :]) * np.int8(UNFILLED)
        self.status[cells.not_applicable] = NOT_APPLICABLE
        self._written: list[list[tuple[Array, Array]]] = [[] for _ in limits]

        if outliers in ("keep", "edit"):
            suspects = find_suspects(model, cells)
            self.trusted[:, suspects.rows] = suspects.trusted
            if outliers == "edit":
                self._mark_edited(suspects.rows, suspects.rank > 0)
        elif outliers == "replace":
            rows, _ = outlying(model, cells)
            self._mark_edited(rows, self.status[:, rows] == OBSERVED)
            self.trusted[self.k :, rows] = np.nan
        else:
            self._winsorize(*outlying(model, cells))

    def _mark_edited(self, rows: Array, cells: Array) -> None:
        self.status[:, rows] = np.where(cells, EDITED, self.status[:, rows])

    def _winsorize(self, rows: Array, judged: dict[str, Array]) -> None:
        """Hulliger's equation 3, stopping a hair inside the cutoff so that the row then passes."""
        values, groups = self.trusted[:, rows], self.groups[rows]
        center = from_covariates(values, groups, self.model.estimate)
        cutoff = self.model.cutoffs[groups, judged["n_observed"]] * (1 - 1e-9)
        shrink = np.sqrt(cutoff / np.maximum(judged["distance2"], cutoff))
        self.trusted[self.k :, rows] = pulled = center + (values[self.k :] - center) * shrink
        for j, (name, limit) in enumerate(zip(self.model.columns, self.limits, strict=True)):
            seen = ~np.isnan(pulled[j])
            new = limit.writable(limit.transform.invert(pulled[j, seen]))
            changed = new != to_floats(self.frame[name].take(rows[seen]))
            self.status[j, rows[seen][changed]] = WINSORIZED
            self.write(j, rows[seen][changed], new[changed])

    @property
    def open(self) -> Array:
        """The cells that still need a value."""
        return (self.status == UNFILLED) | (self.status == EDITED)

    def write(self, j: int, rows: Array, values: Array) -> None:
        """Give cells of variable `j` their new values, on the user's scale."""
        self._written[j].append((rows, self.limits[j].writable(values)))
        self.status[j, rows[self.status[j, rows] == UNFILLED]] = IMPUTED

    def columns(self, prefix: str) -> dict[Hashable, Any]:
        """The variables with what was written to them, and their status columns."""
        columns: dict[Hashable, Any] = {}
        for name, written in zip(self.model.columns, self._written, strict=True):
            rows, values = (np.concatenate(part) for part in zip(*written, strict=True))
            columns[name] = with_values(self.frame[name], rows, values)
        for name, codes in zip(status_names(self.model, prefix), self.status, strict=True):
            columns[name] = pd.Categorical.from_codes(codes, dtype=STATUS, validate=False)
        return columns
