"""The one pass that writes scores, edits and imputed data, and gathers the report's figures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.accessors import Outliers
from dask_outliers.cli.cautions import Cautions
from dask_outliers.editing.treatment import predicts
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.io.output import Drafts, PartedTable
from dask_outliers.models.base import Model
from dask_outliers.numerics.reuse import remembering
from dask_outliers.report.findings import Gathered, Gatherer

_PART_ROWS = 50_000  # few enough that a verb runs in its task's own thread
_N_WORST = 10


@dataclass(frozen=True)
class Findings:
    """Counts of records and cells, and the worst records, each with its most suspect cell."""

    counts: Counter[str]
    worst: list[dict[str, Any]]
    cautions: Cautions

    def merge(self, others: Sequence[Findings]) -> Findings:
        worst = [record for part in (self, *others) for record in part.worst]
        worst.sort(key=lambda record: (-record["outlier_score"], record["row"]))
        counts = sum((part.counts for part in others), self.counts)
        return Findings(counts, worst[:_N_WORST], self.cautions.merge([p.cautions for p in others]))


@dataclass(frozen=True)
class _Verbs:
    model: Model
    outliers: str
    prefix: str

    def tables(self, rows: pd.DataFrame, offset: int) -> dict[str, pd.DataFrame]:
        """The tables of some rows, indexed by the record's number in the file, from 1."""
        model, prefix = self.model, self.prefix
        verbs = Outliers(rows.set_axis(pd.RangeIndex(offset + 1, offset + 1 + len(rows))))
        tables = {"scores": verbs.score(model, prefix=prefix)}
        if predicts(model):
            edits = tables["edits"] = verbs.suggest_edits(model, prefix=prefix)
            name = f"{prefix}row"
            edits.insert(0, f"{name}_number" if name in edits else name, edits.index.to_numpy())
            tables["imputed"] = verbs.impute(model, outliers=self.outliers, prefix=prefix)
        return tables

    def findings(self, tables: dict[str, pd.DataFrame]) -> Findings:
        scores, prefix, id_name = tables["scores"], self.prefix, self.model.layout.roles.id
        flags = scores[f"{prefix}outlier"]
        counts = Counter(
            rows=len(flags), outliers=int(flags.sum()), unjudged=int(flags.isna().sum())
        )
        top = scores[f"{prefix}outlier_score"][flags.fillna(False)].nlargest(_N_WORST)
        worst = {row: {"row": row, "outlier_score": score} for row, score in top.items()}
        if id_name in scores:
            for row, record in worst.items():
                name = scores[id_name].loc[row]
                record["id"] = None if pd.isna(name) else str(name).removesuffix(".0")
        if (edits := tables.get("edits")) is not None:
            counts["edits"] = len(edits)
            fields = ("variable", "value", "suggested", "reason")
            first = edits[np.isin(edits.index, top.index) & (edits[f"{prefix}rank"] == 1)]
            for row, *values in first[[prefix + field for field in fields]].itertuples():
                worst[row].update(zip(fields, values, strict=True))
            for name in self.model.columns:
                statuses = tables["imputed"][f"{prefix}{name}_status"].value_counts()
                counts.update({status: int(count) for status, count in statuses.items()})
        cautions = Cautions.of(scores, tables.get("imputed"), self.model, prefix)
        return Findings(counts, list(worst.values()), cautions)


def _write(
    rows: pd.DataFrame,
    offset: int,
    verbs: _Verbs,
    files: dict[str, PartedTable],
    gatherer: Gatherer | None,
) -> tuple[Findings, Gathered | tuple[()]]:
    with remembering():
        tables = verbs.tables(rows, offset)
        gathered = gatherer.of(rows, offset) if gatherer else ()
    for name, table in tables.items():
        files[name].write(table, offset)
    return verbs.findings(tables), gathered


def write_tables(
    frame: Frame,
    model: Model,
    drafts: Drafts,
    kind: str,
    gatherer: Gatherer | None = None,
    *,
    outliers: str,
    prefix: str,
) -> tuple[Findings, Gathered | tuple[()]]:
    """Write the tables as "csv" or "parquet". Returns also what a `gatherer` finds."""
    verbs = _Verbs(model, outliers, prefix)
    files = {
        name: PartedTable(drafts.path(f"{name}.{kind}"), kind, empty)
        for name, empty in verbs.tables(schema(frame).iloc[:0], 0).items()
    }
    for file in files.values():
        file.start()
    found = reduce_placed_rows(frame, Job(_write, verbs, files, gatherer), _PART_ROWS)
    for file in files.values():
        file.finish()
    return found
