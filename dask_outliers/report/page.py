"""The report: one HTML file that needs no network."""

from __future__ import annotations

import base64
import os
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.moments import quotient
from dask_outliers.data.roles import Variable
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.files import file_target, write_whole
from dask_outliers.model import summary
from dask_outliers.model.model import Model
from dask_outliers.report import description, totals, wording
from dask_outliers.report.aggregates import Summary
from dask_outliers.report.findings import Findings, Gathered, Gatherer
from dask_outliers.report.rendering import rendered
from dask_outliers.report.wording import text

#: The most that is shown of each: leading records, groups, suspect cells of a record, and totals
#: before the rest are folded away.
N_LEADERS, N_GROUPS, N_CELLS, N_TOTALS = 5, 12, 3, 15
N_DOUBTS = 5  # more would push the findings off the first screen
MAX_PLOT_BYTES = 2_000_000


def _line(found: Findings, j: int) -> dict[str, Any]:
    """A variable's total or mean at each stage, what each stage changes, and its quality."""
    sums = found.sums
    per = np.ones(len(totals.STAGES)) if found.additive[j] else sums.weights[:, j]
    figures = quotient(sums.totals[:, j], per)
    # Where signs cancel, a total near 0 would make any change look vast.
    cancelled = quotient(found.scale[j] - abs(sums.totals[totals.EDITED, j]), per[totals.EDITED])
    changes = quotient(np.diff(figures), np.abs(figures[:-1]) + cancelled * (sums.size[j] > 0))
    whole = found.scale[j] + abs(sums.parts[-1, j])
    return {
        "name": text(found.domains.roles.columns[j]),
        "category": j in found.domains.roles.categories,
        "figure": _figure(found, j),
        **dict(zip(totals.STAGES, figures, strict=True)),
        **dict(zip(("by_review", "by_edits", "by_fills"), changes, strict=True)),
        "counts": sums.counts[:, j],
        "rates": quotient(sums.counts[:, j], sums.n_cells[j]),
        "parts": np.abs(sums.parts[:, j]) / whole,
    }


def _figure(found: Findings, j: int) -> str:
    return "total" if found.additive[j] else "mean"


def _totals(found: Findings) -> list[dict[str, Any]]:
    """A line for each variable, the most changed by edits first."""
    lines = [_line(found, j) for j in range(len(found.additive))]
    size = np.minimum(np.abs(np.nan_to_num([line["by_edits"] for line in lines])), 1)
    return [
        lines[j] | {"bar": size[j] / (size.max() or 1)} for j in np.argsort(-size, kind="stable")
    ]


def _most_filled(lines: list[dict[str, Any]]) -> dict[str, Any] | None:
    filled = [line for line in lines if not line["category"] and abs(line["by_fills"]) > 0]
    return max(filled, key=lambda line: abs(line["by_fills"]), default=None)


def _variables(model: Model) -> list[dict[str, Any]]:
    """A line for each variable: its kind, and its typical value in each population."""
    table = description.populations(model)
    return [
        {"name": name, "kind": kind, "typical": [] if table is None else table.iloc[:, j].tolist()}
        for j, (name, kind) in enumerate(model.kinds.items(), 1)  # after the column of shares
    ]


def _failures(model: Model, gathered: Gathered) -> list[dict[str, Any]]:
    """A line for each given rule that is checked, the most often failed first."""
    tally = gathered.tally
    n_records = gathered.counts.records.sum()
    rules = model.program.checks.rules
    return [
        {
            "rule": rules[k],
            "failed": int(tally.failed[k]),
            "share": tally.shares[k],
            "open": int(n_records - tally.failed[k] - tally.passed[k]),
        }
        for k in np.argsort(-tally.failed, kind="stable")
    ]


def _groups(found: Findings) -> list[dict[str, Any]]:
    """The groups that have suspects, those with most first."""
    counts, names = found.counts, [*found.domains.groups, "(other or missing)"]
    if not found.domains.roles.by:
        return []
    return [
        {"name": text(names[g]), "records": counts.records[g], "suspects": counts.suspects[g]}
        for g in np.argsort(-counts.suspects, kind="stable")[:N_GROUPS]
        if counts.suspects[g]
    ]


def _record_names(found: Findings) -> tuple[str, list[str]]:
    """What records are known by: the id, a named index, or the place in the file from 1."""
    rows = found.top.rows
    if names := found.domains.roles.identity:
        values = zip(*(rows[name] for name in names), strict=True)
        return text(tuple(names)), [text(value) for value in values]
    if any(level is not None for level in rows.index.names):
        return text(tuple(rows.index.names)), [text(value) for value in rows.index]
    return "Row", [str(position + 1) for position in found.top.positions]


def _entries(variable: Variable, rows: pd.DataFrame) -> list[Any]:
    """A column's labels, or its numbers as floats."""
    column = rows[variable.name]
    return (to_floats(column) if variable.labels is None else column).tolist()


def _records(found: Findings, names: list[str]) -> list[dict[str, Any]]:
    roles = found.domains.roles
    rows = found.examination.frame
    values = [_entries(variable, rows) for variable in roles.variables]
    weights = np.ones(len(rows)) if roles.weights is None else to_floats(rows[roles.weights])
    keys = [rows[name].tolist() for name in roles.by]
    cells: list[list[dict[str, Any]]] = [[] for _ in names]
    for i, cell in zip(found.edits.index, found.edits.to_dict("records"), strict=True):
        if not pd.isna(cell["variable"]):
            column = roles.columns.index(cell["variable"])
            if roles.variables[column].labels is not None:
                cell.update(value=cell["label"], suggested=cell["suggested_label"])
            if column in roles.categories:  # which have no range
                cell.update(lower=np.nan, upper=np.nan)
            cells[i].append(cell | {"column": column, "digits": wording.digits_of(cell)})
    records = []
    for i, j in enumerate(np.abs(found.shares).argmax(axis=1)):
        own = sorted(cells[i], key=lambda cell: -abs(found.shares[i, cell["column"]]))
        records.append(
            {
                "name": names[i],
                "group": text(tuple(key[i] for key in keys)),
                "weight": weights[i],
                "score": found.top.scores[i],
                "effect": -found.shares[i, j],
                "total": text(roles.columns[j]),
                "figure": _figure(found, j),
                "cells": own,
                "marked": [cell["column"] for cell in own],
                "amounts": [column[i] for column in values],
            }
        )
    return records


def _pictures(aggregates: Summary, model: Model) -> tuple[dict[str, str], list[str]]:
    """The plots as data addresses, and the titles of those that would make the page too large."""
    from dask_outliers.report import plots, style

    pictures, left_out, room = {}, [], MAX_PLOT_BYTES
    for title, figure in plots.overview(aggregates, model).items():
        encoded = base64.b64encode(style.png(figure, dpi=130)).decode()
        if len(encoded) > room:
            left_out.append(title)
        else:
            pictures[title], room = f"data:image/png;base64,{encoded}", room - len(encoded)
    return pictures, left_out


def _doubts(model: Model, found: Findings) -> list[str]:
    doubts = []
    weights = model.layout.roles.weights
    if not model.converged and not any("converge" in doubt for doubt in model.warnings):
        doubts.append("The fit did not converge, so the flags may change with more iterations.")
    if weights is not None and found.domains.roles.weights is None:
        doubts.append(f"This file has no column {weights!r}, so its totals are not weighted.")
    return doubts


def report(
    frame: Frame, model: Model, path: str | os.PathLike[str], *, title: str | None = None
) -> None:
    """Write the report whole, from one pass, or leave what was at `path` as it was."""
    target = file_target(path)
    gatherer = Gatherer(schema(frame), model)
    gathered = gatherer.over(frame)
    found = gatherer.findings(gathered)
    write_whole(target, page(model, gathered, found, title=title, doubts=model.warnings))


def page(
    model: Model,
    gathered: Gathered,
    found: Findings,
    *,
    title: str | None,
    doubts: Sequence[str],
    command: str | None = None,
    notes: Sequence[str] = (),
    written: str = "",
) -> bytes:
    """The report's HTML.

    `command` repeats the run, and is shown in place of the Python call. `notes` are sentences on
    how the file was read and its columns were chosen, and `written` says what the imputed file
    holds.
    """
    lines = _totals(found)
    pictures, left_out = _pictures(gathered.summary, model)
    known_by, names = _record_names(found)
    facts = {"method": model.method, **summary.facts(model)}
    rules = description.rules(model)
    told = ("warnings", "populations", "rules", *rules)  # in sections of their own
    return rendered(
        "report",
        title=title or "Outlier report",
        today=date.today().isoformat(),
        roles=found.domains.roles,
        n={name: int(counts.sum()) for name, counts in found.counts._asdict().items()},
        lines=lines,
        most_filled=_most_filled(lines),
        written=written,
        variables=_variables(model),
        shares=description.shares(model),
        groups=_groups(found),
        known_by=known_by,
        records=_records(found, names),
        settled=found.settled,
        limits={"leaders": N_LEADERS, "cells": N_CELLS, "totals": N_TOTALS, "doubts": N_DOUBTS},
        pictures=pictures,
        left_out=left_out,
        doubts=[*doubts, *_doubts(model, found)],
        rules=rules,
        failures=_failures(model, gathered),
        n_failing=int(gathered.tally.n_failing),
        n_unsolved=int(gathered.n_unsolved),
        notes=list(notes),
        facts={name: fact for name, fact in facts.items() if name not in told},
        threshold=model.threshold,
        command=command or wording.python_call(model),
    )
