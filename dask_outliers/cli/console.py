"""What the commands print. Text from a user's file is never markup, and never moves the cursor."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from dask_outliers.cli.plan import by_reason
from dask_outliers.data.domains import KINDS
from dask_outliers.errors import listing, whole_percent
from dask_outliers.methods.registry import AUTO, METHODS

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_PIPE_WIDTH = 200
_MOST_RULES = 5  # fit on a line


def _plain(text: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(" ", str(text)), style)


def say(text: str, style: str = "", *, error: bool = False) -> None:
    console = Console(stderr=error)
    encodable = text.encode(console.encoding, "replace").decode(console.encoding)
    console.print(_plain(encodable, style), soft_wrap=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.5g}"
    return "" if value is None else str(value)


def _show_worst(records: list[dict[str, Any]]) -> None:
    fields = ["id" if "id" in records[0] else "row"]
    fields += ["period"] * ("period" in records[0])
    suspect = any("variable" in record for record in records)
    fields += ["variable", "value", "suggested", "reason"] if suspect else ["outlier_score"]
    table, console = Table(box=None), Console()
    for name in fields:
        table.add_column(name, justify="right" if name in ("value", "suggested") else "left")
    for record in records:
        table.add_row(*(_plain(_cell(record.get(name))) for name in fields))
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    with console.capture() as captured:
        console.print(table)
    for line in Text.from_ansi(captured.get()).plain.splitlines():
        say(line.rstrip())


def _kinds(kinds: Mapping[str, str]) -> list[str]:
    """One line for each kind, with its columns."""
    members = {kind: [name for name in kinds if kinds[name] == kind] for kind in KINDS}
    return [f"Kind {kind}: {listing(names, 20)}" for kind, names in members.items() if names]


def show_summary(summary: Mapping[str, Any], out: str) -> None:
    for note in summary["notes"]:
        if note not in summary["warnings"]:
            say(note, "dim")
    say(f"Checked with {summary['method']}: {listing(summary['columns'], 30)}")
    for line in [
        *_kinds(summary["kinds"]),
        *summary["choices"],
        *(f"Left out {why}" for why in by_reason(summary["left_out"])),
    ]:
        say(f"  {line}")
    if len(shares := summary["populations"]) > 1:
        sizes = ", ".join(map(whole_percent, shares))
        say(f"The file has {len(shares)} separate populations, with {sizes} of the records.")
    n_rows, n_outliers = summary["n_rows"], summary["n_outliers"]
    share = n_outliers / max(n_rows, 1)
    say(f"\n{n_outliers:,} of {n_rows:,} records are suspect ({share:.1%}).", "bold")
    if summary["worst"]:
        say("The worst, worst first:")
        _show_worst(summary["worst"])
    if summary.get("n_failing"):
        failures = sorted(summary["failures"].items(), key=lambda pair: -pair[1])
        most = ", ".join(f"{name} ({count:,})" for name, count in failures[:_MOST_RULES] if count)
        say(f"{summary['n_failing']:,} records fail a rule. Most often failed: {most}.")
    elif "n_failing" in summary:
        say("No record fails a rule.")
    if summary["n_unjudged"]:
        say(f"{summary['n_unjudged']:,} records have no value to judge.")
    if "decisions" in summary:
        counts = ", ".join(f"{count:,} {word}" for word, count in summary["decisions"].items())
        say(f"Decisions carried out: {counts}.")
    if "n_edits" in summary:
        say(
            f"{summary['n_edits']:,} cells have a suggested value. The imputed file fills "
            f"{summary['n_imputed']:,} gaps and changes {summary['n_changed']:,} observed values."
        )
    if "n_donated" in summary:
        say(f"{summary['n_donated']:,} records took values from a donor.")
    for warning in summary["warnings"]:
        say(f"Warning: {warning}", "yellow")
    say(f"\nWritten to {out}: {', '.join(summary['files'])}")


def show_methods() -> None:
    for name, method in METHODS.items():
        say(f"{name} (the default)" if name == AUTO else name, "bold")
        say("  " + " ".join((inspect.getdoc(method) or "").partition("\n\n")[0].split()))
        settings = {f.name: getattr(method(), f.name) for f in dataclasses.fields(method)}
        say("  " + "  ".join(f"--{k.replace('_', '-')} {v}" for k, v in settings.items()), "dim")
