"""From the words of a command line to the values that the library takes."""

from __future__ import annotations

import ast
import dataclasses
import math
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from dask_outliers.data.domains import KINDS
from dask_outliers.errors import DataError, nearest
from dask_outliers.methods import registry
from dask_outliers.methods.base import Method
from dask_outliers.rules import syntax
from dask_outliers.rules.collection import Rule, Rules, as_public, as_rules

#: The options that say how a file is written.
DIALECT = ("encoding", "sep", "decimal", "thousands", "header", "sheet")
_READING = (*DIALECT, "text")
_RULES = ("rules", "bounds", "reliability")
_FLAGS = {"missing_values": "missing"}
#: The reader spells an option both ways.
_BOTH = re.compile(r"""\w+=(?:'[^']*'|"[^"]*"|\d+) \((--\w+ (?:'[^']*'|[^\s()]+))\)""")
_KEYWORD = re.compile(
    r"(?<![\w'-])(missing_values|not_applicable|columns|weights|by|covariates|transform|id|prefix"
    r"|period|previous|decisions|format"
    r"|kinds|rules|reliability|fill|outliers|max_iter|seed|missing|encoding|sep|decimal|thousands|header|sheet|text)"
    r"=(?:\[(.*?)\]|(?=(\S?)))"
)


def in_flags(message: str) -> str:
    """A message of the library, with its keywords spelt as options."""

    def flag(match: re.Match[str]) -> str:
        name, listed, following = match.groups()
        gap = " " if listed or re.match(r"[\w'\"]", following or "") else ""
        return f"--{_FLAGS.get(name, name).replace('_', '-')}{gap}{listed or ''}"

    return _KEYWORD.sub(flag, _BOTH.sub(r"\1", message))


def spelt(name: str, known: Iterable[str]) -> str | None:
    """The file's spelling of a column's name, whatever its case and padding."""
    alike = [other for other in known if other.strip().casefold() == name.strip().casefold()]
    return name if name in alike else next(iter(alike), None)


def column(name: str, known: Sequence[str], flag: str) -> str:
    if (found := spelt(name, known)) is None:
        raise DataError(f"{flag}: the file has no column {name!r}. {nearest(name, known)}")
    return found


def split(given: Sequence[str] | None, whole: Sequence[str] = ()) -> list[str]:
    """The items of a repeated, comma-separated option. Names in `whole` keep their commas."""
    lists = ([word] if spelt(word, whole) else word.split(",") for word in given or ())
    return [item.strip() for items in lists for item in items if item.strip()]


def columns(given: Sequence[str] | None, known: Sequence[str], flag: str) -> list[str]:
    return [column(name, known, flag) for name in split(given, known)]


def number(word: str) -> float | None:
    try:
        return value if math.isfinite(value := float(word)) else None
    except ValueError:
        return None


def by_column(
    items: Sequence[str], known: Sequence[str], default_for: Sequence[str], flag: str
) -> dict[str, list[str]]:
    """Items such as `-9` and `wages=-9` by column, those for all columns first."""
    values: dict[str, list[str]] = {}
    for item in sorted(items, key=lambda item: "=" in item):
        name, _, value = item.rpartition("=")
        for target in [column(name, known, flag)] if name else default_for:
            values.setdefault(target, []).append(value)
    return values


def codes(
    items: Sequence[str], known: Sequence[str], default_for: Sequence[str], flag: str
) -> dict[str, list[float]]:
    for item in items:
        if number(item.rpartition("=")[2]) is None:
            raise DataError(f"{flag} takes numbers, such as 0 or wages=0, not {item!r}.")
    found = by_column(items, known, default_for, flag)
    return {name: [float(value) for value in values] for name, values in found.items()}


def kinds(given: Sequence[str] | None, known: Sequence[str]) -> dict[str, str]:
    """Items such as `rooms=count` by column."""
    found = {}
    for item in split(given):
        name, _, kind = item.rpartition("=")
        if not name:
            raise DataError(f"--kinds takes a column and its kind, as rooms=count, not {item!r}.")
        if (kind := kind.strip().lower()) not in KINDS:
            raise DataError(f"--kinds: there is no kind {kind!r}. {nearest(kind, KINDS)}")
        found[column(name, known, "--kinds")] = kind
    return found


def reliability(given: Sequence[str] | None, known: Sequence[str]) -> dict[str, float]:
    """Items such as `staff=2` by column."""
    found = {}
    for item in split(given):
        name, _, word = item.rpartition("=")
        weight = math.inf if word.strip().lower() == "inf" else number(word)
        if not name or weight is None:
            raise DataError(f"--reliability takes a column and a weight, as staff=2, not {item!r}.")
        found[column(name, known, "--reliability")] = weight
    return found


def _bounds(item: str) -> Iterator[Rule]:
    name, _, ends = (part.strip() for part in item.rpartition("="))
    words = ends.split(":")
    numbers = all(number(word) is not None for word in words if word)
    if not (name and len(words) == 2 and any(words) and numbers):
        raise DataError(f"--bounds takes a column and its limits, as age=0:120, not {item!r}.")
    for word, sign, end in zip(("min", "max"), (">=", "<="), words, strict=True):
        if end:
            node = syntax.apply(sign, syntax.column(name), syntax.value(float(end)))
            yield Rule(f"{name}_{word}", syntax.text(node), "--bounds")


def rules(file: str | None, bounds: Sequence[str] | None) -> Rules:
    """Those of --rules and --bounds. The limits of a column replace any of the same name."""
    limits = {rule.name: rule for item in split(bounds) for rule in _bounds(item)}
    own = as_rules(file)
    if file is not None and not own:
        raise DataError(f"--rules: {file!r} holds no rule. Write one on each line, as age >= 0.")
    return as_public([*(rule for rule in own if rule.name not in limits), *limits.values()])


def next_decisions(options: Mapping[str, Any]) -> str:
    """A name for the next round's file of decisions, which no earlier round's has."""
    taken = {Path(file).name for file in options.get("decisions", ())}
    names = ["decisions.csv", *(f"decisions-{number + 2}.csv" for number in range(len(taken)))]
    return next(name for name in names if name not in taken)


def sequel(options: Mapping[str, Any]) -> str:
    """The command that carries out the decisions on a run with these options."""
    out = options["out"].rstrip("/\\")
    words = [options["file"], "--model", options.get("model") or f"{out}/model.json"]
    for file in [*options.get("decisions", ()), next_decisions(options)]:
        words += ["--decisions", file]
    # What a fit was told is in its model.
    fitted = "model" not in options
    for name in (*_READING, "previous", "prefix", "format", *(() if fitted else _RULES)):
        given = options.get(name) or ()
        for value in given if isinstance(given, list | tuple) else [given]:
            words += [f"--{name}", value]
    if missing := [x for x in split(options.get("missing")) if not (fitted and is_code(x))]:
        words += ["--missing", ",".join(missing)]
    if options.get("fill", "auto") != "auto":
        words += ["--fill", options["fill"]]
    words += ["--out", f"{out}-reviewed"]
    return shlex.join(["dask-outliers", "apply", *map(str, words)])


def is_code(item: str) -> bool:
    """Whether an item of --missing is for the model. Words are for the reader."""
    return "=" in item or number(item) is not None


def _literal(word: str) -> Any:
    try:
        return ast.literal_eval(word.title() if word.lower() in ("true", "false", "none") else word)
    except (ValueError, SyntaxError):
        return word


def method(name: str, given: Sequence[str] | None, flags: Sequence[str]) -> Method:
    """A method's settings object, from its name and items such as `alpha=0.01`."""
    chosen, settings = registry.resolve(name, {}), {}
    valid = [field.name for field in dataclasses.fields(chosen)]
    spellings = [f"--{setting.replace('_', '-')}" for setting in valid]
    for item in given or ():
        key, _, value = item.partition("=")
        if key.replace("-", "_") not in valid:
            raise DataError(
                f"--{key} is neither an option nor a setting of {chosen.name}. "
                + nearest(f"--{key}", [*spellings, *flags])
            )
        if not value:
            raise DataError(f"--{key} needs a value.")
        settings[key.replace("-", "_")] = _literal(value)
    try:
        return registry.resolve(chosen, settings)
    except TypeError as error:
        raise DataError(f"{chosen.name} cannot take {', '.join(given or ())}: {error}") from error
