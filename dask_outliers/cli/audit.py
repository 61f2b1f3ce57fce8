"""The table of changes as a run writes it, with the reason for each and the reviewer's note."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.reviewed import decisions_in
from dask_outliers.editing import statuses
from dask_outliers.editing.decisions import Decision
from dask_outliers.editing.examination import Examination
from dask_outliers.engine.maps import assembled
from dask_outliers.io.output import as_text
from dask_outliers.numerics.arrays import Array
from dask_outliers.verbs import changes

_FILLS = {"donor": "missing: taken from a donor"}
_BY_MODE = {"replace": "suspect record, replaced", "winsorize": "suspect record, pulled in"}


@dataclass(frozen=True)
class Audit:
    """`reasons` and `notes` are those of the decisions, after a blank for a cell that has none."""

    kind: str
    outliers: str
    fill: str
    prefix: str
    reasons: Array
    notes: Array

    @classmethod
    def of(
        cls, decisions: Sequence[Decision], kind: str, outliers: str, fill: str, prefix: str
    ) -> Audit:
        reasons = [None, *(each.reason or "set by the reviewer" for each in decisions)]
        notes = [None, *(each.note or None for each in decisions)]
        return cls(kind, outliers, fill, prefix, np.array(reasons), np.array(notes))

    def _reasons(self, exams: list[Examination], status: Array, edits: pd.DataFrame) -> Array:
        """(variables, n), for the cells that a treatment changed."""
        names = exams[0].model.columns
        reasons = np.empty(status.shape, object)
        imputed = status == statuses.IMPUTED
        reasons[imputed] = _FILLS.get(self.fill, "missing: predicted")
        known = np.hstack([~exam.deduced.missing[: len(names)] for exam in exams])
        reasons[imputed & known] = "missing: follows from the rules"
        treated = statuses.changed(status) & ~imputed
        reasons[treated] = _BY_MODE.get(self.outliers, "follows from the record's other changes")
        if self.outliers == "edit":
            variable = pd.Index(names).get_indexer(edits[f"{self.prefix}variable"])
            row = edits.index.to_numpy() - exams[0].offset - 1
            own = edits[f"{self.prefix}reason"].to_numpy(object, na_value=None)
            kept = treated[variable, row] & pd.notna(own)
            reasons[variable[kept], row[kept]] = own[kept]
        return reasons

    def table(
        self,
        rows: pd.DataFrame,
        exams: list[Examination],
        imputed: pd.DataFrame,
        edits: pd.DataFrame,
    ) -> pd.DataFrame:
        """Of some rows under their numbers in the file, and their other tables."""
        roles = exams[0].model.layout.roles
        prefix = self.prefix
        status = np.array([imputed[x].cat.codes for x in statuses.names(roles.columns, prefix)])
        floats = all(rows[name].dtype.kind == "f" for name in roles.columns)
        labels = any(variable.labels is not None for variable in roles.variables)
        form = as_text if labels or (self.kind == "csv" and not floats) else changes.as_numbers
        new = [imputed[name] for name in roles.columns]
        found = changes.columns(rows, new, status, roles, form, prefix)
        row, variable = changes.listed(status)
        decisions = decisions_in(rows, roles.variables)
        number = np.zeros(len(row), int) if decisions is None else decisions[variable, row]
        reasons = self._reasons(exams, status, edits)[variable, row]
        own = {
            f"{prefix}reason": np.where(number > 0, self.reasons[number], reasons),
            f"{prefix}note": self.notes[number],
        }
        check_free(pd.DataFrame(columns=roles.identity), list(own))
        return assembled(None, [found | {k: pd.array(v, dtype="string") for k, v in own.items()}])
