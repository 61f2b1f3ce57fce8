"""The arguments of `fit`: those that the user gave, and choices for the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dask_outliers.cli import arguments, picking
from dask_outliers.data import shapes
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.errors import DataError, listing


@dataclass
class Plan:
    """`fit` holds keywords. `choices` and `left_out` say what was decided for the user, and why."""

    fit: dict[str, Any] = field(default_factory=dict)
    choices: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, name: str, reason: str) -> None:
        self.left_out[name] = reason
        self.fit["columns"].remove(name)
        for by_column in ("missing_values", "not_applicable", "transform", "kinds", "reliability"):
            self.fit[by_column].pop(name, None)


def by_reason(left_out: Mapping[str, str]) -> list[str]:
    """One line for each reason, with its columns."""
    return [
        f"{listing([name for name in left_out if left_out[name] == reason], 20)}: {reason}"
        for reason in dict.fromkeys(left_out.values())
    ]


def _roles(plan: Plan, rows: pd.DataFrame, options: Mapping[str, Any]) -> list[str]:
    """Fill in the roles, and return the columns that have one."""
    known, fit = list(rows.columns), plan.fit
    for role in ("columns", "by", "covariates"):
        fit[role] = arguments.columns(options.get(role), known, f"--{role}")
    taken = [*fit["columns"], *fit["by"], *fit["covariates"]]
    for role in ("id", "weights"):
        name = options.get(role)
        if name is not None and (name != "none" or name in known):
            fit[role] = arguments.column(name, known, f"--{role}")
            taken.append(fit[role])
    told = fit["kinds"]
    if options.get("id") is None and (name := picking.find_id(rows, [*taken, *told])):
        fit["id"] = name
        taken.append(name)
        plan.choices.append(f"{name!r} names the records: it identifies each row (--id).")
    if options.get("weights") is None and not fit["columns"]:  # noqa: SIM102
        if found := picking.find_weights(rows, [*taken, *told]):
            fit["weights"] = found[0]
            taken.append(found[0])
            plan.choices.append(f"{found[0]!r} weights the rows: {found[1]} (--weights none).")
    return taken


def _unnamed_codes(values: Mapping[str, Any]) -> list[str]:
    found = {name: shapes.suspicious_codes(ordered) for name, ordered in values.items()}
    return [
        f"{code:.15g} is frequent in {listing(n for n in found if code in found[n])}, and far from "
        f"the other values. If it means no answer, pass --missing {code:.15g}."
        for code in sorted({code for codes in found.values() for code in codes})
    ]


def _codes_among_labels(rows: pd.DataFrame, items: list[str]) -> list[str]:
    """A model keeps codes for columns of numbers only."""
    labelled = [name for name, column in rows.items() if not holds_numbers(column)]
    found = {item: [name for name in labelled if rows[name].isin([item]).any()] for item in items}
    return [
        f"{item} counts as a label in {listing(names)}, since a number in --missing does not "
        "apply to text. Blank it there, or leave that column out of --columns."
        for item, names in found.items()
        if names
    ]


def _pick_columns(
    plan: Plan, rows: pd.DataFrame, free: list[str], missing: list[str], *, whole_files: bool
) -> None:
    """Choose among the columns that have no role. One that was given a kind is always checked."""
    fit = plan.fit
    codes = arguments.codes(missing, list(rows.columns), free, "--missing")
    untold = [name for name in free if name not in fit["kinds"]]
    plan.left_out, coded = picking.pick(rows, untold, codes, whole_files=whole_files)
    fit["columns"] = [name for name in free if name not in plan.left_out]
    if not fit["columns"]:
        why = "; ".join(by_reason(plan.left_out)) or "each has another role"
        raise DataError(f"no column looks like a measurement ({why}). Name some with --columns.")
    held = "measurements, counts or categories" if whole_files else "measurements"
    plan.choices.insert(0, f"The columns checked are those that hold {held} (--columns).")
    if coded:
        fit["kinds"] |= dict.fromkeys(coded, "category")
        plan.choices.append(
            f"The numbers in {listing(coded)} count as categories: named like a code (--kinds)."
        )


def make_plan(rows: pd.DataFrame, options: Mapping[str, Any], *, whole_files: bool) -> Plan:
    """Decide from a sample of the rows whatever the options leave open.

    A method for `whole_files` takes categories and spikes at 0 as they come.
    """
    plan, known = Plan(), list(rows.columns)
    fit = plan.fit
    fit["kinds"] = arguments.kinds(options.get("kinds"), known)
    fit["rules"] = options.get("rules")
    fit["reliability"] = arguments.reliability(options.get("reliability"), known)
    taken = _roles(plan, rows, options)
    items = [item for item in arguments.split(options.get("missing")) if arguments.is_code(item)]
    if not fit["columns"]:
        free = [name for name in known if name not in taken]
        _pick_columns(plan, rows, free, items, whole_files=whole_files)
    if unchecked := [name for name in fit["kinds"] if name not in fit["columns"]]:
        raise DataError(
            f"--kinds names {listing(unchecked)}, which is not among the columns that are "
            "checked. Add it to --columns and give it no other role, or drop it from --kinds."
        )
    fit["reliability"] = {n: w for n, w in fit["reliability"].items() if n in fit["columns"]}
    checked = [name for name in fit["columns"] if holds_numbers(rows[name])]
    numeric = [*checked, *(name for name in fit["covariates"] if holds_numbers(rows[name]))]
    missing = fit["missing_values"] = arguments.codes(items, known, numeric, "--missing")
    asked = arguments.split(options.get("not_applicable"))
    outside = fit["not_applicable"] = arguments.codes(
        [item for item in asked if item != "none"], known, checked, "--not-applicable"
    )
    values = {
        name: picking.observed(rows[name], [*missing.get(name, ()), *outside.get(name, ())])
        for name in numeric
    }
    zeros = [name for name in checked if picking.has_many_zeros(values[name])]
    if zeros and not (asked or whole_files):
        outside.update({name: [0.0] for name in zeros})
        plan.choices.append(
            f"Zeros are frequent in {listing(zeros)}, and count as true answers outside the model "
            "(--not-applicable none)."
        )
    plan.warnings = [*_unnamed_codes(values), *_codes_among_labels(rows[fit["columns"]], items)]
    given = ["auto", *arguments.split(options.get("transform"))]
    transforms = arguments.by_column(given, known, numeric, "--transform")
    fit["transform"] = {name: kinds[-1] for name, kinds in transforms.items()}
    return plan
