"""The type of each column, decided from a tally of all its cells."""

from __future__ import annotations

import re

from dask_outliers.data import shapes
from dask_outliers.errors import DataError, listing
from dask_outliers.io.cells import CURRENCY, Column, Tally
from dask_outliers.io.layout import unnamed
from dask_outliers.io.options import Findings, Options, flag

_CODE = re.compile(
    r"\b(code|nace|noga|isic|naics|sic|sbi|icd|isco|cpa|coicop|sitc|hs|cn)\d*( (rev ?)?\d+)?$"
)
_SAME = {"€": "EUR", "£": "GBP", "$": "USD", "Fr.": "CHF", "kr.": "kr", "Kr": "kr", "Kr.": "kr"}
OTHER = {".": ",", ",": "."}


def decide(
    tallies: dict[str, Tally], sep: str, options: Options, findings: Findings
) -> list[Column]:
    """Type the columns. `sep` hints at the decimal mark where no number shows it."""
    text = options.text_columns(list(tallies))
    dtypes = {
        name: "string" if name in text else _sort(name, tally, options, findings)
        for position, (name, tally) in enumerate(tallies.items(), 1)
        if tally.first or name != unnamed(position)
    }
    if not any(
        tallies[name].counts["NA"] and tallies[name].counts["number"]
        for name, dtype in dtypes.items()
        if dtype == "number"
    ):
        for name, dtype in dtypes.items():
            if dtype == "number" and tallies[name].counts["NA"]:
                dtypes[name] = "string"
                findings.notes.append(
                    f"Column {name!r} holds only 'NA' and is text, unless {flag('missing', 'NA')}."
                )
    numeric = {name: tallies[name] for name, dtype in dtypes.items() if dtype == "number"}
    shown = {mark for mark in ".," for tally in numeric.values() if tally.counts[mark]}
    columns = []
    for name, dtype in dtypes.items():
        decimal, counts = ".", tallies[name].counts
        if dtype == "number":
            decimal = _decimal(name, tallies[name], shown, sep, options, findings)
            if counts["fraction" + decimal] or not counts["number"]:
                dtype = "float64"
            else:
                dtype = "Int64" if counts["missing"] or options.codes else "int64"
            if decimal == "," and counts["fraction,"]:
                findings.notes.append("Numbers have decimal commas.")
        grouped = counts["ornate"] or (decimal == "," and counts["either"] + counts[","])
        plain = dtype in ("string", "boolean") or not grouped
        truth = tallies[name].first["truth"].value if dtype == "boolean" else "true"
        fractions = bool(counts["fraction" + decimal])
        columns.append(Column(name, dtype, decimal, fractions, plain, truth))
    if units := [name for name, tally in numeric.items() if tally.counts["unit"]]:
        findings.notes.append(f"Currency and percent signs are dropped in {listing(units)}.")
    if flagged := [name for name, tally in numeric.items() if tally.counts["flag"]]:
        findings.doubts.append(
            f"Letters beside the numbers in {listing(flagged)} are taken for flags, and are not "
            f"checked: first {numeric[flagged[0]].first['flag']}. If they are units or part of a "
            f"code, pass {flag('text', flagged[0])}."
        )
    return columns


def _is_code(name: str) -> bool:
    """Whether a column is named for a classification, and not for a figure of one."""
    return bool(_CODE.search(shapes.words(name)))


def _sort(name: str, tally: Tally, options: Options, findings: Findings) -> str:
    counts = tally.counts
    numbers, words = counts["number"], counts["word"]
    measured = counts["."] or counts[","] or counts["either"]
    if counts["identifier"] and not measured:
        odd = counts["identifier"] <= min(3, numbers / 50)
        (findings.doubts if odd else findings.notes).append(
            f"Column {name!r} is kept as text, for identifiers such as {tally.first['identifier']}."
            + odd * f" If it is a quantity, correct that value; if not, pass {flag('text', name)}."
        )
        return "string"
    if not words and (counts["padded"] or (_is_code(name) and counts["fraction."])):
        findings.notes.append(
            f"Column {name!r} is kept as text, for codes such as "
            f"{tally.first['padded' if counts['padded'] else 'fraction.']}."
        )
        return "string"
    currencies = [sort for sort in tally.first if sort.startswith(CURRENCY)]
    if len({_SAME.get(x := sort.removeprefix(CURRENCY), x) for sort in currencies}) > 1:
        findings.doubts.append(
            f"Column {name!r} mixes currencies, such as {tally.first[currencies[0]]} and "
            f"{tally.first[currencies[-1]].value[:60]!r}. It is read as text: convert it to one."
        )
        return "string"
    if counts["."] and counts[","] and not options.needs_numbers(name):
        findings.doubts.append(
            f"Column {name!r} has both {tally.first['.']} and {tally.first[',']}, whose decimal "
            "marks differ. It is read as text."
        )
        return "string"
    if not words:
        return "number"
    if not numbers:
        return "boolean" if counts["truth"] == words else "string"
    word = tally.first["word"]
    message = (
        f"Column {name!r} has {numbers:,} number(s) and {words:,} other value(s), first {word}. "
        f"If that means missing, pass {flag('missing', word.value[:60])}. "
        f"If the column is text, pass {flag('text', name)}."
    )
    if counts["limit"]:
        limit = tally.first["limit"]
        message = (
            f"Column {name!r} has {counts['limit']:,} value(s) known only to lie beyond a limit, "
            f"first {limit}. Put a number in their place, or pass {flag('missing', limit.value)} "
            "to have them filled like any gap, which ignores the limit."
        )
    if numbers >= words and options.needs_numbers(name):
        raise DataError(message)
    if 20 * numbers >= words:
        said = findings.doubts if options.needs_numbers(name) or counts["limit"] else findings.notes
        said.append(f"{message} It is read as text.")
    else:
        findings.notes.append(f"Column {name!r} is text, though {numbers:,} cell(s) are numbers.")
    return "string"


def _decimal(
    name: str, tally: Tally, shown: set[str], sep: str, options: Options, findings: Findings
) -> str:
    counts = tally.counts
    mark = options.decimal or OTHER.get(options.thousands or "")
    if mark is None and (counts["."] or counts[","]):
        mark = "." if counts["."] >= counts[","] else ","
    if mark is None and not counts["either"]:
        return "."
    if mark is None and len(shown) == 1:
        (mark,) = shown
    if mark is None:
        mark, cell = "," if sep == ";" else ".", tally.first["either"]
        if sep != "," or "," in cell.value:
            role = "a decimal mark" if mark in cell.value else "a thousands separator"
            findings.doubts.append(
                f"Column {name!r} is ambiguous: {cell} is read as having {role}. Pass "
                f"{flag('decimal', mark)} to confirm, or {flag('decimal', OTHER[mark])}."
            )
    if counts[OTHER[mark]]:
        cell = tally.first[OTHER[mark]]
        raise DataError(
            f"Column {name!r} is read with the decimal mark {mark!r}, but has {cell}. Correct "
            f"that value, or pass {flag('decimal', OTHER[mark])} or {flag('text', name)}."
        )
    return mark
