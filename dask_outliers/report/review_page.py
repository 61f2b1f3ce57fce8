"""The page on which a reviewer decides the suspect cells of the records that matter most."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data import annex, periods
from dask_outliers.data.labels import plain
from dask_outliers.data.moments import BLOCK_ROWS
from dask_outliers.data.reviewed import reviewed
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.engine.maps import reduce_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.model.model import Model
from dask_outliers.report import wording
from dask_outliers.report.findings import Findings
from dask_outliers.report.rendering import rendered

_N_PERIODS = 9  # of a unit, around the record's own: they fit beside its cells
_LONGEST = 300  # characters of a cell that is only shown
#: A unit's rows: the period, and the cells by column.
_History = dict[str, dict[str, dict[Hashable, Any]]]


def _exact(cell: Any) -> str:
    """A cell as the file of decisions must hold it."""
    return "" if pd.isna(cell) is True else str(plain(cell))


def _shown(cell: Any, variable: Variable | None = None, digits: int = 10) -> str:
    if pd.isna(cell) is True:
        return ""
    if variable is not None and variable.domain.kind != "category":
        return wording.number(float(cell), digits)
    return wording.text(cell, _LONGEST)


def _rows_of(rows: pd.DataFrame, roles: Roles, ids: set[str], period: str) -> list[tuple[Any, ...]]:
    names = pd.Series(periods.as_text(rows[roles.id]))
    own = reviewed(rows[names.isin(ids).to_numpy(bool)], roles.variables)
    labels = periods.as_text(own[roles.period]) if roles.period in own else [period] * len(own)
    return list(zip(names[names.isin(ids)], labels, own.to_dict("records"), strict=True))


def _history(found: Findings, frame: Frame, previous: Frame | None) -> _History:
    """The rows of the listed units, from one pass over each frame."""
    roles = found.domains.roles
    if not (roles.trends and len(found.top.rows)):
        return {}
    ids = set(periods.as_text(found.top.rows[roles.id]).dropna())
    frames = [(frame, periods.NOW)] * (roles.period is not None)
    frames += [(previous, periods.PREVIOUS)] * (previous is not None)
    history: _History = {name: {} for name in ids}
    for own, period in frames:
        names = [name for name in (*roles.identity, *roles.columns) if name in schema(own)]
        for name, label, cells in reduce_rows(
            own, names, Job(_rows_of, roles, ids, period), BLOCK_ROWS
        ):
            if not pd.isna(label):
                history[name][label] = cells
    return history


def _nearest(known: Sequence[str], own: str, dtype: Any) -> list[str]:
    """Some periods around a record's own, which is among them."""
    ordered = [label for label in periods.in_order([*known, own], dtype) if label in (*known, own)]
    start = min(ordered.index(own) - _N_PERIODS // 2, len(ordered) - _N_PERIODS)
    return ordered[max(start, 0) :][:_N_PERIODS]


def _suspect(edit: dict[Any, Any], variable: Variable, change: float) -> dict[str, Any]:
    suggested = edit["suggested" if variable.labels is None else "suggested_label"]
    digits = wording.digits_of(edit)
    ranged = variable.domain.kind != "category" and edit["lower"] < edit["upper"]
    ends = (wording.number(edit[end], min(digits, 4)) for end in ("lower", "upper"))
    return {
        "suggested": _exact(suggested),
        "proposal": _shown(suggested, variable, digits) or "blank",
        "range": " to ".join(ends) if ranged else "",
        "reason": _exact(edit["reason"]),
        "error": -change,
    }


def _records(model: Model, found: Findings, history: _History) -> list[dict[str, Any]]:
    roles = found.domains.roles
    variables = {variable.name: variable for variable in roles.variables}
    exam = found.examination
    rows = annex.without(exam.frame)
    edits: list[dict[Hashable, Any]] = [{} for _ in range(len(rows))]
    for i, edit in zip(found.edits.index, found.edits.to_dict("records"), strict=True):
        j = roles.position(edit["variable"])
        edits[i][str(j)] = _suspect(edit, roles.variables[j], found.top.changes[i, j])
    rules = [f"{rule.name}: {rule.text}" for rule in model.program.checks.rules]
    relations = zip(model.relations, model.ruleset.relations, exam.breaches, strict=True)
    learnt = [(words, own > 0) for words, relation, own in relations if relation.rule is None]
    failures = [*zip(rules, exam.truths < 0, strict=True), *learnt]
    records = []
    for i, cells in enumerate(rows.to_dict("records")):
        identity = [_exact(cells[name]) for name in roles.identity]
        unit = history.get(identity[0], {}) if identity else {}
        now = identity[1] if identity[1:] else periods.NOW
        dtype = None if roles.period is None else rows[roles.period].dtype
        labels = _nearest(list(unit), now, dtype) if set(unit) - {now} else []
        unit = unit | {now: cells}
        effect = np.abs(found.shares[i]).argmax()
        records.append(
            {
                "row": int(found.top.positions[i]) + 1,
                "identity": identity,
                "effect": wording.percent(-found.shares[i, effect], signed=True),
                "on": int(effect),
                "shown": [_shown(cell, variables.get(name)) for name, cell in cells.items()],
                "values": [_exact(exam.received[name].iloc[i]) for name in variables],
                "suspects": edits[i],
                "settled": np.flatnonzero(exam.cells.decided[:, i]).tolist(),
                "failed": [wording.text(words, _LONGEST) for words, own in failures if own[i]],
                "periods": labels,
                "now": now,
                "history": [
                    [_shown(unit[label].get(name), each) for label in labels]
                    for name, each in variables.items()
                ],
            }
        )
    return records


def review_page(
    model: Model,
    found: Findings,
    frame: Frame,
    previous: Frame | None,
    *,
    title: str,
    file: str,
    command: str,
    prefix: str,
) -> bytes:
    """The page's HTML. `command` carries out the `file` that it saves."""
    roles = found.domains.roles
    columns = list(annex.without(found.top.rows).columns)
    variables = [
        {
            "name": str(variable.name),
            "column": columns.index(variable.name),
            "labels": None if variable.labels is None else list(map(str, variable.labels)),
            "figure": "total" if found.additive[j] else "mean",
            "error": float(found.errors[j]),
            "moved": float(found.sums.moved[j]),
            "size": float(found.scale[j]),
        }
        for j, variable in enumerate(roles.variables)
    ]
    data = {
        "columns": list(map(str, columns)),
        "identity": list(map(str, roles.identity)),
        "prefix": prefix,
        "file": file,
        "variables": variables,
        "records": _records(model, found, _history(found, frame, previous)),
    }
    # The browser keeps the work under this name, so a later run on the same file finds it too.
    subject = json.dumps([title, data["columns"]])
    return rendered(
        "review",
        title=title,
        data=data | {"store": hashlib.sha256(subject.encode()).hexdigest()},
        n_suspects=int(found.counts.suspects.sum()),
        command=command,
    )
