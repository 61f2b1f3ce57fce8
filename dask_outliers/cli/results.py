"""Everything that a run writes, given a frame and its model."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dask_outliers.cli import allowances, arguments, tables
from dask_outliers.cli.plan import Plan, by_reason
from dask_outliers.editing.decisions import WORDS
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.fitting.given import mostly_failed
from dask_outliers.io.formats import Formats
from dask_outliers.io.output import SUMMARY, Drafts
from dask_outliers.io.stored import Origin
from dask_outliers.model.model import Model
from dask_outliers.report import description
from dask_outliers.report.findings import Gatherer
from dask_outliers.report.page import page
from dask_outliers.report.review_page import review_page
from dask_outliers.verbs.context import in_context

_TREATED = {
    "keep": "none of the suggested edits",
    "edit": "all the suggested edits",
    "winsorize": "the suspect records pulled in, in place of the suggested edits",
    "replace": "the suspect records predicted anew, in place of the suggested edits",
}


@dataclass(frozen=True)
class Input:
    """An opened file, with last period's and the rounds of `decisions` on it.

    `whole` is the `frame` with its cells as read in the annex. `command` repeats the run, and
    `sequel` carries out its review.
    """

    frame: Frame
    whole: Frame
    n_rows: int
    title: str
    origin: Origin
    formats: Formats
    command: str
    sequel: str
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    previous: Frame | None = None
    decisions: tuple[pd.DataFrame, ...] = ()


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


def _written(counts: Mapping[str, int], outliers: str) -> str:
    """What the imputed file holds, for a reader who sees only the report."""
    reviewed = f"the {counts['reviewed']:,} values from the review, " * bool(counts["reviewed"])
    return f"The imputed file holds {reviewed}the filled gaps, and {_TREATED[outliers]}."


def write_results(
    source: Input, model: Model, plan: Plan, drafts: Drafts, options: Mapping[str, Any]
) -> dict[str, Any]:
    """Write every output as a draft, and return the summary."""
    treatment = {name: options[name] for name in ("outliers", "fill")}
    treatment["prefix"] = options.get("prefix", "")
    reported = model.predicts and not options["no_report"]
    review = in_context(source.whole, model, source.previous, source.decisions)
    if not treatment["prefix"]:
        treatment["prefix"], said = allowances.free_prefix(review.frame, model, options["fill"])
        plan.choices += said
    gatherer = Gatherer(schema(source.frame), model) if reported else None
    found, gathered = tables.write_tables(
        review, model, drafts, source.origin, source.formats, gatherer, **treatment
    )
    model.save(drafts.path("model.json"))
    model.rules.write(drafts.path("rules.txt"))
    cautions = [*source.doubts, *map(arguments.in_flags, review.doubts), *plan.warnings]
    cautions += found.cautions.warnings(model, fitted_here=bool(plan.fit))
    tally = found.tally
    if not plan.fit:  # the fit has said this of its own file
        cautions += mostly_failed(model.program.checks, tally.shares)
    if found.counts["unsolved"]:
        cautions.append(
            f"{found.counts['unsolved']:,} records could not be made to pass the rules. They are "
            "marked in the column unsolved of the imputed file: correct them by hand."
        )
    doubts = list(dict.fromkeys([*cautions, *_doubts(model, plan)]))
    if gatherer and gathered:
        left_out = (f"Left out {why}." for why in by_reason(plan.left_out))
        figures = gatherer.findings(gathered)
        report = page(
            model,
            gathered,
            figures,
            title=source.title,
            doubts=doubts,
            command=source.command,
            notes=(*source.notes, *plan.choices, *left_out),
            written=_written(found.counts, options["outliers"]),
        )
        drafts.path("report.html").write_bytes(report)
        to_review = review_page(
            model,
            figures,
            review.frame,
            source.previous,
            title=source.title,
            file=arguments.next_decisions(options),
            command=source.sequel,
            prefix=treatment["prefix"],
        )
        drafts.path("review.html").write_bytes(to_review)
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
        "period": roles.period,
        "weights": roles.weights,
        "by": list(roles.by),
        "transforms": model.transforms,
        **description.rules(model),
        "populations": description.shares(model),
        "left_out": plan.left_out,
        "choices": plan.choices,
        "notes": [*source.notes, *source.doubts],
        "warnings": doubts,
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
        summary |= {
            "fill": options["fill"],
            "n_edits": counts["edits"],
            "n_imputed": counts["imputed"],
            "n_changed": counts["changed"],
        }
        if options["fill"] == "donor":
            summary["n_donated"] = counts["donated"]
    if source.decisions:
        words = [decision.word for decision in review.decisions]
        summary["decisions"] = {word: words.count(word) for word in WORDS}
    summary["worst"] = [{k: _finite(v) for k, v in record.items()} for record in found.worst]
    summary["files"] = [*drafts.ready, SUMMARY]
    text = json.dumps(summary, indent=2, ensure_ascii=True, default=str)
    drafts.path(SUMMARY).write_bytes(f"{text}\n".encode())
    return summary
