"""A reviewer's table of decisions, read as a spreadsheet leaves it."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from dask_outliers.data.labels import plain
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.errors import DataError, listing, nearest

WORDS = ("accept", "keep", "set")
#: The columns that a reviewer fills in.
TYPED = ("decision", "new_value", "note")
_NUMBERS = ("value", "suggested", "lower", "upper", "distance2", "p_value")
_GUARD = re.compile(r"^'(?=\s*[=+\-@]|[\t\r])")  # what keeps a cell from being a formula
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_BLANK = "(blank)"  # as a `value`: the cell was a gap, where an empty one says nothing
_SHOWN_DIGITS = 4  # a value that is shown with fewer cannot be told from a corrected one
_EXPONENT = (1e11, 6)  # from this size a spreadsheet writes so many digits and an exponent


@dataclass(frozen=True)
class Decision:
    """One line of the table.

    Attributes
    ----------
    line
        Its place, for a message.
    identity, row, index
        What the table says of the record: its id and period as text, its row from 1, its label.
    old
        The cell's value when it was reviewed, as a number or a label; None if that is not given.
    new
        As `Variable.floats` gives it. NaN is a blank.
    """

    line: str
    identity: tuple[str, ...]
    row: int | None
    index: Hashable
    variable: Variable
    word: str
    old: float | str | None
    new: float
    reason: str
    note: str


def text(cell: Any) -> str:
    """A cell as text, which is empty for a blank."""
    return "" if pd.isna(cell) else _GUARD.sub("", str(plain(cell))).strip()


def number(cell: Any, mark: str = ".") -> float | None:
    """A cell as a number, if it is one. The decimal `mark` settles what 1,234 means."""
    if isinstance(cell, Real):
        return None if isinstance(cell, bool) else float(cell)
    digits = re.sub(r"[\s'\u2019$€£¥]", "", text(cell)).replace("\N{MINUS SIGN}", "-")
    marks = re.findall("[.,]", digits)
    grouped = _GROUPED.fullmatch(digits)
    if grouped and (grouped[1] != mark or len(marks) > 1):
        digits = digits.replace(grouped[1], "")
    elif len(set(marks)) > 1:
        digits = digits.replace(marks[0], "")
    try:
        return None if "_" in digits else float(digits.replace(",", "."))
    except ValueError:
        return None


def is_rounding_of(shown: float, value: float) -> bool:
    """Whether a spreadsheet may have written `shown` for `value`."""
    if shown == value or not math.isfinite(value):
        return shown == value
    if shown == round(value, 2):  # as money is formatted
        return True
    size, digits = _EXPONENT
    whole = len(f"{abs(value):.0f}")
    least = digits if abs(value) >= size else max(whole, _SHOWN_DIGITS)
    return any(
        math.isclose(shown, float(f"{value:.{n}g}"), rel_tol=1e-14) for n in range(least, 18)
    )


def alike(typed: str, own: str) -> bool:
    """Whether a spreadsheet may have made `typed` of a label, as it makes 7 of 007."""
    if typed.casefold() == own.casefold():
        return True
    one, other = number(typed), number(own)
    if one is None or other is None:
        return False
    return is_rounding_of(one, other) if "e" in typed.lower() else f"{one:.15g}" == f"{other:.15g}"


class _Table:
    """The columns are found whatever their case, and under the prefix that the run gave them."""

    def __init__(self, table: pd.DataFrame, roles: Roles, title: str) -> None:
        self._table = table
        self._roles = roles
        self._title = title
        self._names = {text(name).casefold(): name for name in table.columns}
        prefixes = [name.removesuffix("decision") for name in self._names if "decision" in name]
        prefixes = [x for x in prefixes if {x + "decision", x + "variable"} <= set(self._names)]
        if not prefixes:
            raise DataError(
                f"{title} needs the columns 'variable' and 'decision', and has "
                f"{listing(table.columns)}. Start from the table of edits."
            )
        self._prefix = prefixes[0]
        self._mark = self._decimal_mark()

    def _name(self, field: str) -> Hashable:
        name = self._names.get(self._prefix + field)
        return None if name in self._roles.identity else name

    def _decimal_mark(self) -> str:
        for name in filter(None, map(self._name, _NUMBERS)):
            for cell in self._table[name]:
                shown = isinstance(cell, str) and not _GROUPED.fullmatch(cell.strip())
                if shown and (marks := re.findall("[.,]", cell)):
                    return marks[-1]
        return self._table.attrs.get("decimal", ".")

    def _variable(self, cell: Any, line: str) -> Variable:
        variables = self._roles.variables
        found = [each for each in variables if str(each.name) == text(cell)]
        found += [each for each in variables if alike(text(cell), str(each.name).strip())]
        if not found:
            raise DataError(
                f"{line} names the variable {text(cell)!r}, which the model does not check. "
                + nearest(text(cell), self._roles.columns)
            )
        return found[0]

    def _value(self, cell: Any, variable: Variable, line: str) -> float:
        if not text(cell):
            return math.nan
        if variable.labels is None:
            if (found := number(cell, self._mark)) is None or not math.isfinite(found):
                raise DataError(f"{line} gives {variable.name!r} {text(cell)!r}. Type a number.")
            return found
        labels = [str(label) for label in variable.labels]
        places = [k for k, label in enumerate(labels) if label == text(cell)]
        places += [k for k, label in enumerate(labels) if alike(text(cell), label)]
        if not places:
            raise DataError(
                f"{line} gives {variable.name!r} the label {text(cell)!r}, which the model has not "
                f"seen. {nearest(text(cell), labels)} For a new label, correct the file itself."
            )
        return float(places[0])

    def _old(self, cell: Any, variable: Variable, line: str) -> float | str | None:
        if text(cell) in ("", _BLANK):
            return "" if text(cell) else None
        if variable.labels is not None:
            return text(cell)
        if (found := number(cell, self._mark)) is None:
            raise DataError(f"{line} has {text(cell)!r} as its value. Restore it, or clear it.")
        return found

    def _decision(self, cells: dict[Any, Any], index: Hashable, line: str) -> Decision:
        def field(name: str) -> Any:
            return cells.get(self._name(name))

        word = text(field("decision")).casefold()
        if word not in WORDS:
            raise DataError(
                f"{line} has the decision {text(field('decision'))!r}. Type accept for the "
                "suggested value, keep for the reported one, or set with a new_value."
            )
        variable = self._variable(field("variable"), line)
        labelled = variable.labels is not None
        old = field("label") if labelled and text(field("label")) else field("value")
        suggested = field("suggested_label" if labelled else "suggested")
        if word == "set" and not text(field("new_value")):
            raise DataError(f"{line} says set, and has no new_value. Type one.")
        # An edit may suggest a blank, and it then has a reason.
        if word == "accept" and not (text(suggested) or text(field("reason"))):
            raise DataError(f"{line} says accept, and has no suggested value. Use set.")
        new = {"accept": suggested, "keep": None, "set": field("new_value")}[word]
        row = number(field("row_number" if self._name("row_number") else "row"))
        names = (self._names.get(str(name).strip().casefold()) for name in self._roles.identity)
        return Decision(
            line=line,
            identity=tuple(text(cells.get(name)) for name in names),
            row=int(row) if row is not None and math.isfinite(row) else None,
            index=index,
            variable=variable,
            word=word,
            old=self._old(old, variable, line),
            new=self._value(new, variable, line),
            reason=text(field("reason")),
            note=text(field("note")),
        )

    def _filled(self, field: str) -> pd.Series:
        if (name := self._name(field)) is None:
            return pd.Series(False, range(len(self._table)))
        return self._table[name].reset_index(drop=True).map(text).astype(bool)

    def _line(self, place: int) -> str:
        return f"line {place + self._table.attrs.get('first_line', 1):,} of {self._title}"

    def decisions(self) -> Iterator[Decision]:
        filled = self._filled("decision")
        own = self._table[filled.to_numpy()]
        for place, index, cells in zip(
            filled.index[filled], own.index, own.to_dict("records"), strict=True
        ):
            yield self._decision(cells, index, self._line(place))

    def doubts(self) -> Iterator[str]:
        words = self._table[self._name("decision")].map(lambda cell: text(cell).casefold())
        unused = self._filled("new_value") & (words.to_numpy() != "set")
        if unused.any():
            yield (
                f"{unused.sum():,} new values are not used, as their decision is not set: first "
                f"{self._line(int(unused.idxmax()))}. Type set there to use one."
            )


def decisions_of(table: pd.DataFrame, roles: Roles) -> tuple[list[Decision], list[str]]:
    """The lines that hold a decision, and warnings. `table.attrs` may name its file as `title`."""
    own = _Table(table, roles, table.attrs.get("title", "decisions="))
    return list(own.decisions()), list(own.doubts())
