"""Cells of mixed types as text: a letter for the type, and then the cell as it is spelt."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from typing import Any

#: The letter of a special missing value of Stata or SAS, which is spelt as in .a
SPECIAL = "m"


def _duration(text: str) -> dt.timedelta:
    hours, minutes, seconds = map(float, text.lstrip("-").split(":"))
    return dt.timedelta(hours=hours, minutes=minutes, seconds=seconds) * (-1) ** text.count("-")


#: Each type before any that it is a subclass of.
_TYPES: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "b": (bool, "True".__eq__),
    "n": (int | float, float),
    "t": (dt.datetime, dt.datetime.fromisoformat),
    "d": (dt.date, dt.date.fromisoformat),
    "c": (dt.time, dt.time.fromisoformat),
    "l": (dt.timedelta, _duration),
    "s": (object, str),
}


def spelt(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return "-" * (value < dt.timedelta()) + clock.removesuffix(".000000")
    return str(value)


def tagged(value: object) -> str | None:
    """None for a blank."""
    if value is None or value == "" or value != value:
        return None
    return next(tag for tag, (kind, _) in _TYPES.items() if isinstance(value, kind)) + spelt(value)


def untagged(cell: str | None) -> Any:
    """The value again. A special missing value is its letter."""
    if cell is None:
        return None
    return cell[2:] if cell[0] == SPECIAL else _TYPES[cell[0]][1](cell[1:])
