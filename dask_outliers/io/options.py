"""What the user asked of the reader, and what the reader found."""

from __future__ import annotations

import importlib
import shlex
from dataclasses import dataclass, field
from typing import Any

from dask_outliers.errors import DataError, nearest

BLOCKSIZE = 64_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The reader's options, checked. None leaves the choice to the reader."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    numbers: tuple[str, ...] | None = None
    answers: tuple[tuple[str, float], ...] = ()
    row_numbers: bool = True
    blocksize: int = BLOCKSIZE
    scratch: str | None = None

    def __post_init__(self) -> None:
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise DataError(
                f"The encoding {self.encoding!r} is unknown. "
                f"Use a name such as {flag('encoding', 'cp1252')}."
            ) from None
        sep, marks = self.sep, (None, "", ".", ",", " ", "'")
        rules = [
            ("sep", sep is None or (len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'),
             "one ASCII character", ";"),
            ("decimal", self.decimal in (None, ".", ","), "a point or a comma", ","),
            ("thousands", self.thousands in marks, "a point, comma, space or apostrophe", ","),
            ("thousands", not self.thousands or self.thousands != self.decimal,
             "another mark than the decimal one", " "),
            ("header", self.header is None or self.header >= 1, "a row counted from 1", 1),
            ("blocksize", self.blocksize >= 1, "a positive number of bytes", BLOCKSIZE),
        ]  # fmt: skip
        for name, holds, wanted, example in rules:
            if not holds:
                raise DataError(
                    f"{name}={getattr(self, name)!r} must be {wanted}, as in {flag(name, example)}."
                )

    @property
    def codes(self) -> list[float]:
        """The words of `missing` that are numbers."""
        found = []
        for word in self.missing:
            try:
                found.append(float(word))
            except ValueError:
                continue
        return found

    def needs_numbers(self, name: str) -> bool:
        """Whether a stray word in a column is an error. `numbers` lists those; None means all."""
        listed = {wanted.strip().casefold() for wanted in self.numbers or ()}
        return self.numbers is None or name.strip().casefold() in listed

    def answers_in(self, name: str) -> list[float]:
        """A column's declared codes that are not missing. In `answers`, "" names every column."""
        return [code for own, code in self.answers if own.casefold() in ("", name.casefold())]

    def text_columns(self, names: list[str]) -> set[str]:
        """The columns that `text` names, whatever their case."""
        chosen: set[str] = set()
        for wanted in self.text:
            matches = {name for name in names if name.casefold() == wanted.casefold()}
            if not matches:
                raise DataError(f"{flag('text', wanted)} names no column. {nearest(wanted, names)}")
            chosen |= {wanted} if wanted in matches else matches
        return chosen


@dataclass
class Findings:
    """Sentences on what was detected. Doubts are also raised as warnings."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def flag(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{name}={value!r} (--{name} {shlex.quote(str(value))})"


def optional(module: str, task: str) -> Any:
    """Import a module of the `formats` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{task} needs {module}. Run: pip install 'dask-outliers[formats]'"
        ) from None
