"""The table of changes as a run writes it, with the reason for each and the reviewer's note."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.reviewed import decisions_in
from dask_outliers.editing import statuses
from dask_outliers.editing.decisions import Decision
from dask_outliers.editing.examination import Examination
from dask_outliers.engine.maps import assembled
from dask_outliers.io.cells import DTYPES, pc
from dask_outliers.io.formats import Format
from dask_outliers.io.restoring import Source, arrow, spelt
from dask_outliers.io.stored import TAGGED, TEXT, VALUES
from dask_outliers.numerics.arrays import Array
from dask_outliers.verbs import changes

_FILLS = {"donor": "missing: taken from a donor"}
_BY_MODE = {"replace": "suspect record, replaced", "winsorize": "suspect record, pulled in"}


def _as_text(cells: pd.Series) -> pd.Series:
    text = spelt(arrow(cells)).cast(pa.string())
    return pc.if_else(pc.equal(text, ""), None, text).to_pandas(types_mapper=DTYPES.get)


@dataclass(frozen=True)
class Audit:
    """`reasons` and `notes` are those of the decisions, after a blank for a cell that has none."""

    format: Format
    outliers: str
    fill: str
    prefix: str
    reasons: Array
    notes: Array

    @classmethod
    def of(
        cls, decisions: Sequence[Decision], target: Format, outliers: str, fill: str, prefix: str
    ) -> Audit:
        reasons = [None, *(each.reason or "set by the reviewer" for each in decisions)]
        notes = [None, *(each.note or None for each in decisions)]
        return cls(target, outliers, fill, prefix, np.array(reasons), np.array(notes))

    def _as_it_came(self, column: pd.Series, source: Source | None) -> pd.Series:
        """With the words and declared codes that the reader took for missing."""
        if source is None or not source.serves(self.format):
            return column
        if source.heading.holds == TAGGED and self.format.name == "csv":
            return source.cells.str.slice(1)
        return source.cells if source.heading.holds in (TEXT, VALUES) else column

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
        sources: Mapping[Hashable, Source],
        exams: list[Examination],
        imputed: pd.DataFrame,
        edits: pd.DataFrame,
    ) -> pd.DataFrame:
        """Of some rows under their numbers in the file, and their other tables."""
        roles = exams[0].model.layout.roles
        prefix = self.prefix
        status = np.array([imputed[x].cat.codes for x in statuses.names(roles.columns, prefix)])
        labels = any(variable.labels is not None for variable in roles.variables)
        exact = all(rows[name].dtype.kind in "iuf" for name in roles.columns) and not labels
        form = changes.as_numbers if exact and self.format.name != "csv" else _as_text
        old = [self._as_it_came(rows[name], sources.get(name)) for name in roles.columns]
        new = [imputed[name] for name in roles.columns]
        found = changes.columns(rows, old, new, status, roles, form, prefix)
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
