"""Treating the outliers among some rows, and keeping the record of what became of each cell."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import to_floats, with_values
from dask_outliers.editing.reasons import Explained, explain
from dask_outliers.editing.scores import is_outlier
from dask_outliers.editing.suspects import Suspects, find_suspects, outlying
from dask_outliers.editing.values import Range
from dask_outliers.errors import DataError, listing
from dask_outliers.models.base import Model
from dask_outliers.models.epidemic import EpidemicModel
from dask_outliers.models.gaussian import GaussianModel
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.gaussian import from_covariates

STATUS = pd.CategoricalDtype(
    ["observed", "imputed", "edited", "winsorized", "not_applicable", "unfilled"]
)
OBSERVED, IMPUTED, EDITED, WINSORIZED, NOT_APPLICABLE, UNFILLED = range(6)
MODES = ("keep", "edit", "winsorize", "replace")
#: Shares of the way from the centre to the cutoff at which a winsorized row is tried.
_PULLS = (1, 0.9999, 0.99, 0.98, 0.96, 0.93, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5)


def predicts(model: Model) -> bool:
    """Whether the model can suggest and impute values."""
    inner = model.inner if isinstance(model, RelatedModel) else model
    if isinstance(inner, EpidemicModel):
        return not inner.estimate.singular.any()
    return inner is None or isinstance(inner, GaussianModel)


def status_names(model: Model, prefix: str) -> list[Hashable]:
    names: list[Hashable] = [f"{prefix}{name}_status" for name in model.columns]
    pairs = zip(model.columns, names, strict=True)
    if len(set(names)) < len(names):
        alike = listing(column for column, name in pairs if names.count(name) > 1)
        raise DataError(f"columns {alike} would share a status column. Rename one and fit again.")
    return names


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
        cells, self.k = model.cells(frame), model.estimate.n_covariates
        self.trusted, self.groups = cells.values, cells.groups
        self.status = np.isnan(cells.values[self.k :]) * np.int8(UNFILLED)
        self.status[cells.not_applicable] = NOT_APPLICABLE
        self._written: list[list[tuple[Array, Array]]] = [[] for _ in limits]
        self._repaired = np.zeros(self.status.shape, bool)

        if outliers in ("keep", "edit"):
            explained = explain(model, frame, limits, find_suspects(model, cells))
            if outliers == "edit":
                self._edit(explained)
            else:
                self._set_aside(explained.suspects)
        elif outliers == "replace":
            rows, _ = outlying(model, cells)
            self._mark_edited(rows, self.status[:, rows] == OBSERVED)
            self.trusted[self.k :, rows] = np.nan
        else:
            self._winsorize(*outlying(model, cells))

    def _mark_edited(self, rows: Array, cells: Array) -> None:
        self.status[:, rows] = np.where(cells, EDITED, self.status[:, rows])

    def _edit(self, explained: Explained) -> None:
        """Make the exact repairs, which predictions may then use, and open the other suspects."""
        rows = explained.suspects.rows
        self._mark_edited(rows, explained.suspects.rank > 0)
        self.trusted[:, rows] = explained.repaired
        self._repaired[:, rows] = ~np.isnan(explained.exact)
        for j, exact in enumerate(explained.exact):
            at = self._repaired[j, rows]
            self.write(j, rows[at], exact[at])

    def _set_aside(self, suspects: Suspects) -> None:
        """Hide the suspect cells of kept outliers from the predictions.

        A record with more than two is more often a true extreme than wrong in all of them, and
        says much about its missing cells. It loses them in order of rank only until it passes.
        """
        rows, rank = suspects.rows, suspects.rank
        for turn in range(1, rank.max(initial=0) + 1):
            variables = self.trusted[self.k :, rows]
            self.trusted[self.k :, rows] = np.where(rank == turn, np.nan, variables)
            judged = self.model.assess(self.trusted[:, rows], self.groups[rows])
            count = rank.max(axis=0)
            going = (count > turn) & ((count <= 2) | is_outlier(self.model, judged))
            rows, rank = rows[going], rank[:, going]

    def _winsorize(self, rows: Array, judged: dict[str, Array]) -> None:
        """Hulliger's equation 3, stopping a hair inside the cutoff so that the row then passes.

        A row that rounding or a bound puts back outside is pulled further, if that is enough.
        """
        values, groups, k = self.trusted[:, rows], self.groups[rows], self.k
        center = from_covariates(values, groups, self.model.estimate)
        cutoff = self.model.cutoffs[groups, judged["n_observed"]] * (1 - 1e-9)
        away = (values[k:] - center) * np.sqrt(cutoff / np.maximum(judged["distance2"], cutoff))
        new, left = np.empty_like(away), np.arange(len(rows))
        for share in _PULLS:
            written, trial = self._as_written(center[:, left] + share * away[:, left])
            trial = np.vstack([values[:k, left], trial])
            outside = is_outlier(self.model, self.model.assess(trial, groups[left]))
            kept = ~outside | (share == 1)
            new[:, left[kept]], self.trusted[:, rows[left[kept]]] = written[:, kept], trial[:, kept]
            if not len(left := left[outside]):
                break
        for j, name in enumerate(self.model.columns):
            changed = ~np.isnan(new[j]) & (new[j] != to_floats(self.frame[name].take(rows)))
            self.status[j, rows[changed]] = WINSORIZED
            self.write(j, rows[changed], new[j, changed])

    def _as_written(self, variables: Array) -> tuple[Array, Array]:
        """Model-scale values as their columns would hold them, and as the model would read that."""
        written, read = np.empty((2, *variables.shape))
        for j, limit in enumerate(self.limits):
            written[j] = read[j] = limit.writable(limit.transform.invert(variables[j]))
            limit.transform.apply(read[j])
        return written, read

    @property
    def open(self) -> Array:
        """The cells that still need a value."""
        return (self.status == UNFILLED) | ((self.status == EDITED) & ~self._repaired)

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
