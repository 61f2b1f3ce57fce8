"""Everything that a run writes, given a frame and its model."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_outliers.cli import arguments, tables
from dask_outliers.cli.plan import Plan, by_reason
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.fitting.given import mostly_failed
from dask_outliers.io.output import NAMES, Drafts
from dask_outliers.model.model import Model
from dask_outliers.report import description
from dask_outliers.report.findings import Gatherer
from dask_outliers.report.page import page


@dataclass(frozen=True)
class Input:
    """An opened file. `kind` is that of its outputs, and `command` repeats the run."""

    frame: Frame
    title: str
    kind: str
    notes: tuple[str, ...]
    command: str


def _finite(value: Any) -> Any:
    """JSON has no infinite numbers."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _doubts(model: Model, plan: Plan) -> list[str]:
    """The model's warnings, less those on codes if the plan, which saw more rows, has its own."""
    told = any("If it means no answer" in text for text in plan.warnings)
    own = [text for text in model.warnings if not (told and "that is a code" in text)]
    if not model.predicts:
        own.append(f"{model.method} predicts no values, so only scores are written.")
    return list(map(arguments.in_flags, own))


def write_results(
    source: Input, model: Model, plan: Plan, drafts: Drafts, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Write every output as a draft, and return the summary."""
    treatment = {name: options[name] for name in ("outliers", "fill")}
    treatment["prefix"] = options.get("prefix", "")
    reported = model.predicts and not options["no_report"]
    gatherer = Gatherer(schema(source.frame), model) if reported else None
    found, gathered = tables.write_tables(
        source.frame, model, drafts, source.kind, gatherer, **treatment
    )
    model.save(drafts.path("model.json"))
    model.rules.write(drafts.path("rules.txt"))
    cautions = [*plan.warnings, *found.cautions.warnings(model, fitted_here=bool(plan.fit))]
    tally = found.tally
    if not plan.fit:  # the fit has said this of its own file
        cautions += mostly_failed(model.program.checks, tally.shares)
    if found.counts["unsolved"]:
        cautions.append(
            f"{found.counts['unsolved']:,} records could not be made to pass the rules. They are "
            "marked in the column unsolved of the imputed file: correct them by hand."
        )
    if gatherer and gathered:
        left_out = (f"Left out {why}." for why in by_reason(plan.left_out))
        notes = (*source.notes, *plan.choices, *left_out)
        html = page(
            gatherer,
            gathered,
            title=source.title,
            command=source.command,
            notes=notes,
            cautions=cautions,
        )
        drafts.path("report.html").write_bytes(html)
    counts, roles = found.counts, model.layout.roles
    summary = {
        "input": source.title,
        "command": source.command,
        "method": model.method,
        "settings": {name: _finite(value) for name, value in model.settings.items()},
        "converged": bool(model.converged),
        "columns": model.columns,
        "kinds": model.kinds,
        "id": roles.id,
        "weights": roles.weights,
        "by": list(roles.by),
        "transforms": model.transforms,
        **description.rules(model),
        "populations": description.shares(model),
        "left_out": plan.left_out,
        "choices": plan.choices,
        "notes": list(source.notes),
        "warnings": [*cautions, *_doubts(model, plan)],
        "n_rows": counts["rows"],
        "n_outliers": counts["outliers"],
        "n_unjudged": counts["unjudged"],
    }
    if model.ruleset.given:
        summary["n_failing"] = int(tally.n_failing)
        summary["failures"] = dict(
            zip(model.program.checks.names, tally.failed.tolist(), strict=True)
        )
        summary["n_unsolved"] = counts["unsolved"]
    if model.predicts:
        changed = counts["edited"] + counts["winsorized"]
        summary |= {
            "fill": options["fill"],
            "n_edits": counts["edits"],
            "n_imputed": counts["imputed"],
            "n_changed": changed,
        }
        if options["fill"] == "donor":
            summary["n_donated"] = counts["donated"]
    summary["worst"] = [{k: _finite(v) for k, v in record.items()} for record in found.worst]
    summary["files"] = [*(name for name in NAMES if drafts.path(name).exists()), "summary.json"]
    text = json.dumps(summary, indent=2, ensure_ascii=True, default=str)
    drafts.path("summary.json").write_text(text + "\n", encoding="utf-8")
    return summary
