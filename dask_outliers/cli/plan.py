"""The arguments of `fit`: those that the user gave, and choices for the rest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dask_outliers.cli import arguments, picking
from dask_outliers.cli.clues import design, gaps, identifiers, times
from dask_outliers.cli.clues.values import observed
from dask_outliers.cli.keys import Keys
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.errors import DataError, listing

_LISTS = ("columns", "by", "covariates")
_SINGLE = ("id", "period", "weights")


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


def _given_roles(plan: Plan, known: list[str], options: Mapping[str, Any]) -> None:
    for role in _LISTS:
        plan.fit[role] = arguments.columns(options.get(role), known, f"--{role}")
    for role in _SINGLE:
        name = options.get(role)
        if name is not None and (name != "none" or name in known):
            plan.fit[role] = arguments.column(name, known, f"--{role}")


def _free(fit: Mapping[str, Any], known: Iterable[str]) -> list[str]:
    """The columns that have no role."""
    taken = [*(name for role in _LISTS for name in fit[role]), *map(fit.get, _SINGLE)]
    return [name for name in known if name not in taken]


def _pick_keys(plan: Plan, rows: pd.DataFrame, options: Mapping[str, Any]) -> Keys:
    """Fill in the id, the period and the weights, as far as the options leave them open."""
    fit, keys = plan.fit, Keys()

    def untold() -> list[str]:
        free = _free(fit | keys.roles, rows.columns)
        return [name for name in free if name not in (*fit["kinds"], *keys.left_out)]

    matched = bool(options.get("previous"))
    if "period" in fit and "id" in fit:
        keys.unit = fit["id"]
    elif "period" in fit:
        if options.get("id") is not None:
            raise DataError("--period needs a column that names each unit. Name it with --id.")
        keys.pick_unit(rows, untold(), fit["period"])
    else:
        pooled = options.get("period") or (options.get("id") and "id" not in fit)
        keys.pick_panel(rows, untold(), fit.get("id"), wanted=not pooled)
    if options.get("id") is None and "id" not in keys.roles:
        keys.pick_id(rows, untold(), matched=matched)
    if not fit["columns"]:
        keys.pick_weights(rows, untold(), wanted=options.get("weights") is None)
        weight = keys.roles.get("weights", fit.get("weights"))
        usable = weight is None or holds_numbers(rows[weight])
        parts = design.parts(rows, weight if usable else None)
        keys.left_out |= {name: parts[name] for name in untold() if name in parts}
    fit |= keys.roles
    plan.choices += keys.choices
    plan.warnings += keys.warnings
    return keys


def _doubts(plan: Plan, rows: pd.DataFrame, options: Mapping[str, Any]) -> Iterator[str]:
    """Warnings about the weights, and about the columns that are left out."""
    weight = plan.fit.get("weights")
    if weight is not None and (blank := rows[weight].isna().mean()):
        yield (
            f"{weight!r} is blank in {100 * blank:.2g}% of the rows. They are checked and filled, "
            "but count in neither the fit nor the totals. Fill it in, or pass --weights none."
        )
    text = arguments.columns(options.get("text"), list(rows.columns), "--text")
    for name, reason in plan.left_out.items():
        if reason == design.PROBABILITY and weight is None and options.get("weights") is None:
            yield (
                f"{name!r} looks like an inclusion probability, and the rows are not weighted. "
                "Add its inverse as a column and pass that as --weights, or pass --weights none."
            )
        elif reason == times.PERHAPS_DATED:
            yield (
                f"{name!r} is not checked, since its values look like dates as a spreadsheet "
                f"stores them. If they are amounts, pass --kinds {name}=amount."
            )
    wordy = (picking.TOO_MANY_LABELS, picking.FREE_TEXT)
    for name in [*plan.fit["columns"], *(n for n, why in plan.left_out.items() if why in wordy)]:
        meant = name in (*text, *plan.fit["kinds"]) or identifiers.named_like_id(name)
        if not meant and (doubt := gaps.words_among_numbers(rows[name])):
            yield doubt


def _pick_columns(
    plan: Plan, rows: pd.DataFrame, keys: Keys, missing: list[str], *, whole_files: bool
) -> None:
    """Choose among the columns that have no role. One that was given a kind is always checked."""
    fit = plan.fit
    free = _free(fit, rows.columns)
    codes = arguments.codes(missing, list(rows.columns), free, "--missing")
    untold = [name for name in free if name not in (*fit["kinds"], *keys.left_out)]
    left_out, coded = picking.pick(rows, untold, codes, whole_files=whole_files, unit=keys.unit)
    plan.left_out = keys.left_out | left_out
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
    _given_roles(plan, known, options)
    keys = _pick_keys(plan, rows, options)
    items = [item for item in arguments.split(options.get("missing")) if arguments.is_code(item)]
    if not fit["columns"]:
        _pick_columns(plan, rows, keys, items, whole_files=whole_files)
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
        name: observed(rows[name], [*missing.get(name, ()), *outside.get(name, ())])
        for name in numeric
    }
    zeros = [name for name in checked if picking.has_many_zeros(values[name])]
    if zeros and not (asked or whole_files):
        outside.update({name: [0.0] for name in zeros})
        plan.choices.append(
            f"Zeros are frequent in {listing(zeros)}, and count as true answers outside the model "
            "(--not-applicable none)."
        )
    plan.warnings += [
        *_doubts(plan, rows, options),
        *gaps.codes(values),
        *gaps.zeros(rows, values),
        *gaps.codes_among_labels(rows[fit["columns"]], items),
    ]
    given = ["auto", *arguments.split(options.get("transform"))]
    transforms = arguments.by_column(given, known, numeric, "--transform")
    fit["transform"] = {name: kinds[-1] for name, kinds in transforms.items()}
    return plan
