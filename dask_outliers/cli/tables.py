"""The one pass that writes the tables, and gathers the report's figures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.cli.allowances import weighable
from dask_outliers.cli.audit import Audit
from dask_outliers.cli.cautions import Cautions
from dask_outliers.data.dtypes import check_free
from dask_outliers.data.layout import chunks
from dask_outliers.editing import donors, examination, statuses
from dask_outliers.editing.balancing import Treated
from dask_outliers.editing.decisions import TYPED
from dask_outliers.editing.examination import Columns, Examination
from dask_outliers.editing.review import Review
from dask_outliers.engine.maps import assembled, reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.io.formats import Formats
from dask_outliers.io.output import Drafts
from dask_outliers.io.parted import PartedTable
from dask_outliers.io.restoring import Source, as_read
from dask_outliers.io.stored import Origin
from dask_outliers.model.model import Model
from dask_outliers.numerics.merging import merge
from dask_outliers.report.findings import Gathered, Gatherer
from dask_outliers.rules.checking import Tally
from dask_outliers.verbs import changes, edits, imputation, scores

_PART_ROWS = 1 << 16  # in a part of an output: bounds the memory of a task
_N_WORST = 10  # fit on a screen with the rest of the summary
FILLS = (*examination.FILLS, "donor")


@dataclass(frozen=True)
class Findings:
    """Counts of records and cells, and the worst records, each with its most suspect cell."""

    counts: Counter[str]
    worst: list[dict[str, Any]]
    cautions: Cautions
    tally: Tally

    def merge(self, others: Sequence[Findings]) -> Findings:
        worst = [record for part in (self, *others) for record in part.worst]
        worst.sort(key=lambda record: (-record["outlier_score"], record["row"]))
        counts = sum((part.counts for part in others), self.counts)
        cautions = self.cautions.merge([part.cautions for part in others])
        return Findings(
            counts, worst[:_N_WORST], cautions, merge([x.tally for x in (self, *others)])
        )


def _as_written(cell: dict[Any, Any], prefix: str) -> dict[str, Any]:
    """A row of the edits, with a category's labels where the others have numbers."""
    labelled = pd.notna(cell.get(f"{prefix}suggested_label"))
    old, new = ("label", "suggested_label") if labelled else ("value", "suggested")
    fields = {"variable": "variable", "value": old, "suggested": new, "reason": "reason"}
    return {field: cell[prefix + name] for field, name in fields.items()}


@dataclass(frozen=True)
class _Verbs:
    model: Model
    outliers: str
    fill: str
    prefix: str
    donation: donors.Donation | None
    audit: Audit
    origin: Origin

    def _as_read(self, rows: pd.DataFrame) -> dict[Hashable, Source]:
        return as_read(rows, self.origin, self.model.layout.roles.fitted)

    def sources(
        self, rows: pd.DataFrame, tables: dict[str, pd.DataFrame]
    ) -> dict[str, dict[Hashable, Source]]:
        """For each table, the input's columns that it has, as they were read."""
        own = self._as_read(rows)
        found = {"scores": own}
        if "imputed" not in tables:
            return found
        found["imputed"] = dict(own)
        for name, status in zip(
            self.model.columns, statuses.names(self.model.columns, self.prefix), strict=True
        ):
            if name in own:
                changed = changes.is_listed(tables["imputed"][status].cat.codes.to_numpy())
                found["imputed"][name] = own[name]._replace(changed=changed)
        for name in ("edits", "changes"):
            keys = (key for key in self.model.layout.roles.identity if key in own)
            cells = {key: own[key].cells.loc[tables[name].index] for key in keys}
            found[name] = {key: own[key]._replace(cells=cells[key]) for key in cells}
        return found

    def filled(self, exam: Examination) -> Treated | None:
        """The treatment that the imputed file gets, unless that takes donors."""
        return None if self.donation else exam.treated(self.outliers, self.fill)

    def _numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        name = f"{self.prefix}row"
        table.insert(0, f"{name}_number" if name in table else name, table.index.to_numpy())
        return table

    def _to_decide(self, table: pd.DataFrame) -> pd.DataFrame:
        """The edits, with empty columns for a reviewer."""
        names = [self.prefix + name for name in TYPED]
        check_free(table, names)
        return table.assign(**dict.fromkeys(names, pd.Series(None, table.index, "string").array))

    def _imputed(self, exam: Examination) -> Columns:
        if self.donation is None:
            return imputation.columns(exam, exam.treated(self.outliers, self.fill), self.prefix)
        return imputation.donated(
            exam, outliers=self.outliers, prefix=self.prefix, donation=self.donation
        )

    def tables(self, rows: pd.DataFrame, exams: list[Examination]) -> dict[str, pd.DataFrame]:
        """The tables of some rows, from the examinations of their blocks."""
        prefix = self.prefix
        pieces = [scores.columns(exam, prefix=prefix) for exam in exams]
        check_free(rows, list(pieces[0]))
        tables = {"scores": assembled(rows, pieces)}
        if self.model.predicts:
            check_free(rows, imputation.added_names(self.model, prefix))
            # Imputing comes first, so that the edits find its suspects.
            pieces = [self._imputed(exam) for exam in exams]
            table = assembled(None, [edits.columns(exam, prefix=prefix) for exam in exams])
            imputed = assembled(rows, pieces)
            changed = self.audit.table(rows, self._as_read(rows), exams, imputed, table)
            tables["edits"] = self._numbered(self._to_decide(table))
            tables["imputed"] = imputed
            tables["changes"] = self._numbered(changed)
        return tables

    def examined(self, rows: pd.DataFrame, offset: int) -> tuple[pd.DataFrame, list[Examination]]:
        """The rows under their numbers in the file, from 1; and an examination of each block."""
        rows = rows.set_axis(pd.RangeIndex(offset + 1, offset + 1 + len(rows)))
        blocks = chunks(
            weighable(rows, self.model.layout.roles.weights), self.model.layout.block_rows
        )
        return rows, [Examination(self.model, block, offset + at) for at, block in blocks]

    def findings(self, tables: dict[str, pd.DataFrame], exams: list[Examination]) -> Findings:
        scored = tables["scores"]
        prefix = self.prefix
        roles = self.model.layout.roles
        flags = scored[f"{prefix}outlier"]
        counts = Counter(
            rows=len(flags), outliers=int(flags.sum()), unjudged=int(flags.isna().sum())
        )
        top = scored[f"{prefix}outlier_score"][flags.fillna(False)].nlargest(_N_WORST)
        worst = {row: {"row": row, "outlier_score": score} for row, score in top.items()}
        for role, column in {"id": roles.id, "period": roles.period}.items():
            for row, record in worst.items() if column in scored else ():
                name = scored[column].loc[row]
                record[role] = None if pd.isna(name) else str(name).removesuffix(".0")
        if (table := tables.get("edits")) is not None:
            counts["edits"] = len(table)
            old, new, status = (tables["changes"][prefix + x] for x in ("old", "new", "status"))
            moved = (status != "imputed") & old.notna() & (old != new).fillna(True)
            counts["changed"] = int(moved.sum())
            first = table[np.isin(table.index, top.index) & (table[f"{prefix}rank"] == 1)]
            for row, cell in zip(first.index, first.to_dict("records"), strict=True):
                worst[row] |= _as_written(cell, prefix)
            for name in self.model.columns:
                found = tables["imputed"][f"{prefix}{name}_status"].value_counts()
                counts.update({status: int(count) for status, count in found.items()})
            if self.model.ruleset.given:
                counts["unsolved"] = int(tables["imputed"][f"{prefix}unsolved"].sum())
            if self.donation:
                counts["donated"] = int(tables["imputed"][f"{prefix}donor"].count())
        cautions = Cautions.of(scored, tables.get("imputed"), self.model, prefix)
        return Findings(
            counts, list(worst.values()), cautions, merge([Tally.of(x.truths) for x in exams])
        )


def _write(
    rows: pd.DataFrame,
    offset: int,
    verbs: _Verbs,
    files: dict[str, PartedTable],
    gatherer: Gatherer | None,
) -> tuple[Findings, Gathered | tuple[()]]:
    rows, exams = verbs.examined(rows, offset)
    tables = verbs.tables(rows, exams)
    gathered = merge([gatherer.of(exam, verbs.filled(exam)) for exam in exams]) if gatherer else ()
    for name, sources in verbs.sources(rows, tables).items():
        files[name].write(tables[name], offset, sources)
    return verbs.findings(tables, exams), gathered


def _donation(frame: Frame, model: Model, outliers: str, prefix: str) -> donors.Donation:
    """The file's donors, from a pass of their own: a record's nearest may come after it."""
    check_free(schema(frame), [f"{prefix}donor"])
    matching = donors.Matching(model, model.ranges(schema(frame)), outliers, model.seed)
    frame = weighable(frame, model.layout.roles.weights)
    found = donors.gather(frame, frame, matching, "donor", None, None)
    if model.layout.roles.id is None:  # the command line counts rows from 1
        return replace(found, names=found.names + 1)
    return found


def write_tables(
    review: Review,
    model: Model,
    drafts: Drafts,
    origin: Origin,
    formats: Formats,
    gatherer: Gatherer | None = None,
    *,
    outliers: str,
    fill: str,
    prefix: str,
) -> tuple[Findings, Gathered | tuple[()]]:
    """Write the tables. Returns also what a `gatherer` finds."""
    frame = review.frame
    model.layout.roles.check(schema(frame), with_id=model.predicts)
    by_donors = fill == "donor" and model.predicts
    donation = _donation(frame, model, outliers, prefix) if by_donors else None
    audit = Audit.of(review.decisions, formats.others, outliers, fill, prefix)
    verbs = _Verbs(model, outliers, fill, prefix, donation, audit, origin)
    rows, exams = verbs.examined(schema(frame).iloc[:0], 0)
    empty = verbs.tables(rows, exams)
    drafts.claim(name + formats.of(name).suffix for name in empty)
    files = {}
    for name, sources in verbs.sources(rows, empty).items():
        form = formats.of(name)
        form.check(empty[name], 0)
        place = drafts.path(name + form.suffix)
        files[name] = PartedTable.start(place, form, origin, empty[name], sources)
    found = reduce_placed_rows(frame, Job(_write, verbs, files, gatherer), _PART_ROWS)
    for file in files.values():
        file.finish()
    return found
