"""Numbers, names and the call that repeats a fit, as the report prints them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import pandas as pd

from dask_outliers.model.model import Model
from dask_outliers.rules.collection import as_public

NOTHING, _MINUS = "\N{EN DASH}", "\N{MINUS SIGN}"


def text(value: Any, limit: int = 60) -> str:
    """A user's label, cut to a length that bounds the page."""
    if isinstance(value, tuple):
        value = ", ".join(text(part) for part in value)
    elif pd.isna(value) is True:
        value = "(missing)"
    elif isinstance(value, float) and value.is_integer():
        value = int(value)
    words = str(value)
    return words if len(words) <= limit else words[: limit - 1] + "\N{HORIZONTAL ELLIPSIS}"


def number(value: float, digits: int = 7) -> str:
    """All the digits before the point, and those after it up to `digits` in all."""
    if math.isnan(value):
        return NOTHING
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def entry(shown: Any, digits: int = 7) -> str:
    """A cell: a number, or a category's label."""
    if isinstance(shown, float):
        return number(shown, digits)
    return NOTHING if pd.isna(shown) else text(shown)


def digits_of(cell: dict[Any, Any]) -> int:
    """The digits of a suggestion that its range supports, or all of an exact repair."""
    if not 0 < (width := cell["upper"] - cell["lower"]) < math.inf:
        return 7
    size = abs(cell["suggested"])
    if not math.isfinite(size) or f"{size:.7g}" == f"{size:.12g}":
        return 7
    return min(3 + int(math.log10(max(size / width, 10))), 12)


def percent(share: float, *, signed: bool = False) -> str:
    """A share, never rounded to none or to all."""
    if math.isnan(share):
        return NOTHING
    size, sign = 100 * abs(share), _MINUS if share < 0 else "+" if signed and share else ""
    if 0 < size < 0.005:
        return "<0.01%"
    if 99.95 <= size < 100 - 1e-7:
        return f"{sign}99.9%"
    return f"{sign}{size:.2f}%" if 0 < size < 1 else f"{sign}{number(round(size, 1), 3)}%"


def count(n: float, noun: str) -> str:
    return f"{n:,.0f} {noun}{'' if n == 1 else 's'}"


def _by_column(values: dict[Hashable, Any]) -> Any:
    """An option of `fit`: one value if all columns share it, or else a mapping."""
    first = next(iter(values.values()), None)
    if all(value == first for value in values.values()):
        return first
    return {name: value for name, value in values.items() if value}


def _literal(value: Any) -> str:
    """`repr`, but for the floats that Python has no literal for."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_literal(own)}" for key, own in value.items()) + "}"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def python_call(model: Model) -> str:
    """The code that fits this model again and writes its report."""
    roles = model.layout.roles
    numeric = [variable for variable in roles.numeric if variable.labels is None]
    transforms = {
        v.name: "auto" if v.auto or v.transform.scale != 1 else v.transform.name
        for v in numeric
        if v.kind != "category"
    }
    outside = {v.name: [c for c in v.not_applicable if c != v.set_aside] for v in numeric}
    options = {
        "columns": roles.columns,
        "weights": roles.weights,
        "by": list(roles.by),
        "covariates": roles.covariate_names,
        "transform": _by_column({k: None if v == "none" else v for k, v in transforms.items()}),
        "kinds": {v.name: v.kind for v in roles.variables if v.kind and v.labels is None},
        "missing_values": _by_column({v.name: list(v.missing_values) for v in numeric}),
        "not_applicable": _by_column(outside),
        "rules": list(as_public(model.ruleset.given)),
        "reliability": {
            n: w for n, w in zip(roles.columns, model.ruleset.reliability, strict=False) if w != 1
        },
        "id": roles.id,
        "period": roles.period,
        "seed": model.seed,
    }
    given = {name: value for name, value in options.items() if value not in (None, [], {})}
    lines = [f"    {name}={_literal(value)}," for name, value in (given | model.settings).items()]
    previous = ["previous=previous"] * bool(roles.trends and roles.period is None)
    lines += [f"    {each}," for each in previous]
    return "\n".join(
        [
            "model = df.outliers.fit(",
            f"    {model.method!r},",
            *lines,
            f").with_threshold({_literal(float(model.threshold))})",
            f"df.outliers.report({', '.join(['model', repr('report.html'), *previous])})",
        ]
    )
