"""The report: one HTML file that needs no network."""

from __future__ import annotations

import base64
import hashlib
import io
import os
from collections.abc import Sequence
from datetime import date
from importlib import metadata, resources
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
from dask_outliers.report import description, wording
from dask_outliers.report.aggregates import Summary
from dask_outliers.report.findings import Findings, Gathered, Gatherer
from dask_outliers.report.wording import text

#: The most that is shown of each: leading records, groups, suspect cells of a record, and totals
#: before the rest are folded away.
N_LEADERS, N_GROUPS, N_CELLS, N_TOTALS = 5, 12, 3, 15
MAX_PLOT_BYTES = 2_000_000


def _totals(found: Findings) -> list[dict[str, Any]]:
    """A line for each variable, the most changed first."""
    sums, names = found.sums, found.domains.roles.columns
    change = quotient(sums.edited - sums.reported, np.abs(sums.reported))
    size = np.minimum(np.abs(np.nan_to_num(change)), 1)
    return [
        {name: values[j] for name, values in sums._asdict().items()}
        | {"category": j in found.domains.roles.categories}
        | {"name": text(names[j]), "change": change[j], "bar": size[j] / (size.max() or 1)}
        for j in np.argsort(-size, kind="stable")
    ]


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
    rows, name = found.top.rows, found.domains.roles.id
    if name is not None:
        return text(name), [text(value) for value in rows[name]]
    if any(level is not None for level in rows.index.names):
        return text(tuple(rows.index.names)), [text(value) for value in rows.index]
    return "Row", [str(position + 1) for position in found.top.positions]


def _digits(cell: dict[Any, Any]) -> int:
    """The digits of a suggestion that its range supports, or all of an exact repair."""
    if not 0 < (width := cell["upper"] - cell["lower"]) < np.inf:
        return 7
    size = abs(cell["suggested"])
    if not np.isfinite(size) or f"{size:.7g}" == f"{size:.12g}":
        return 7
    return min(3 + int(np.log10(max(size / width, 10))), 12)


def _entries(variable: Variable, rows: pd.DataFrame) -> list[Any]:
    """A column's labels, or its numbers as floats."""
    column = rows[variable.name]
    return (to_floats(column) if variable.labels is None else column).tolist()


def _records(found: Findings, names: list[str]) -> list[dict[str, Any]]:
    roles, rows = found.domains.roles, found.top.rows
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
            cells[i].append(cell | {"column": column, "digits": _digits(cell)})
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
                "cells": own,
                "marked": [cell["column"] for cell in own],
                "amounts": [column[i] for column in values],
            }
        )
    return records


def _pictures(aggregates: Summary, model: Model) -> tuple[dict[str, str], list[str]]:
    """The plots as data addresses, and the titles of those that would make the page too large."""
    from dask_outliers.report import plots

    pictures, left_out, room = {}, [], MAX_PLOT_BYTES
    for title, figure in plots.overview(aggregates, model).items():
        figure.savefig(png := io.BytesIO(), format="png", dpi=130)
        encoded = base64.b64encode(png.getvalue()).decode()
        if len(encoded) > room:
            left_out.append(title)
        else:
            pictures[title], room = f"data:image/png;base64,{encoded}", room - len(encoded)
    return pictures, left_out


def _doubts(model: Model, found: Findings) -> list[str]:
    doubts, weights = list(model.warnings), model.layout.roles.weights
    if not model.converged and not any("converge" in doubt for doubt in doubts):
        doubts.append("The fit did not converge, so the flags may change with more iterations.")
    if weights is not None and found.domains.roles.weights is None:
        doubts.append(f"This file has no column {weights!r}, so its totals are not weighted.")
    return doubts


def _render(**context: Any) -> str:
    import jinja2

    folder = resources.files(__package__) / "templates"
    page, style, script = (
        (folder / f"report.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        name: getattr(wording, name) for name in ("text", "number", "entry", "percent", "count")
    }
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.from_string(page).render(context, style=style, script=script, digest=digest)


def report(
    frame: Frame, model: Model, path: str | os.PathLike[str], *, title: str | None = None
) -> None:
    """Write the report whole, from one pass, or leave what was at `path` as it was."""
    target, gatherer = file_target(path), Gatherer(schema(frame), model)
    write_whole(target, page(gatherer, gatherer.over(frame), title=title))


def page(
    gatherer: Gatherer,
    gathered: Gathered,
    *,
    title: str | None,
    command: str | None = None,
    notes: Sequence[str] = (),
    cautions: Sequence[str] = (),
) -> bytes:
    """The report's HTML.

    `command` repeats the run, and is shown in place of the Python call. `notes` are sentences on
    how the file was read and its columns were chosen, and `cautions` join the model's warnings.
    """
    model, found = gatherer.model, gatherer.findings(gathered)
    pictures, left_out = _pictures(gathered.summary, model)
    known_by, names = _record_names(found)
    facts = {"method": model.method, **summary.facts(model)}
    rules = description.rules(model)
    told = ("warnings", "populations", "rules", *rules)  # in sections of their own
    content = _render(
        title=title or "Outlier report",
        today=date.today().isoformat(),
        version=metadata.version("dask-outliers"),
        roles=found.domains.roles,
        n={name: int(counts.sum()) for name, counts in found.counts._asdict().items()},
        lines=_totals(found),
        variables=_variables(model),
        shares=description.shares(model),
        groups=_groups(found),
        known_by=known_by,
        records=_records(found, names),
        settled=found.settled,
        limits={"leaders": N_LEADERS, "cells": N_CELLS, "totals": N_TOTALS},
        pictures=pictures,
        left_out=left_out,
        doubts=[*cautions, *_doubts(model, found)],
        rules=rules,
        failures=_failures(model, gathered),
        n_failing=int(gathered.tally.n_failing),
        n_unsolved=int(gathered.n_unsolved),
        notes=list(notes),
        facts={name: fact for name, fact in facts.items() if name not in told},
        threshold=model.threshold,
        command=command or wording.python_call(model),
    )
    return content.encode("utf-8", "replace")
