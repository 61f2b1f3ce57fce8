"""Columns that travel with a frame through a verb, and are no part of its result.

They hold what the file's other rows and its reviewer say of each row, so that a block can be
examined alone.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import pandas as pd

_MARK = "\N{INVISIBLE SEPARATOR}"  # keeps these names apart from any of the user's
#: What a unit's other periods expect of a variable, and whether that rests on a single value.
HISTORY = "other periods"
UNSURE = "unsure"
#: The number of a cell's decision, from 1 and negative if the cell is kept; and its new value.
DECISION = "decision"
DECIDED = "decided"
_AS_READ = "as read"


def name(column: Hashable, what: str) -> str:
    return f"{column}{_MARK} ({what})"


def as_read(position: int) -> str:
    """The name of a column's cells as the file has them. Only a writer looks at those."""
    return name(position, _AS_READ)


def is_as_read(column: Hashable) -> bool:
    return isinstance(column, str) and column.endswith(name("", _AS_READ))


def among(frame: pd.DataFrame) -> list[Hashable]:
    return [each for each in frame.columns if isinstance(each, str) and _MARK in each]


def beside(columns: Iterable[Hashable], frame: pd.DataFrame) -> list[Hashable]:
    """Some columns, each once, and what an examination needs of the frame's annex."""
    return list(dict.fromkeys([*columns, *(x for x in among(frame) if not is_as_read(x))]))


def without(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=own) if (own := among(frame)) else frame
