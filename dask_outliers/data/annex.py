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


def name(column: Hashable, what: str) -> str:
    return f"{column}{_MARK} ({what})"


def among(frame: pd.DataFrame) -> list[Hashable]:
    return [each for each in frame.columns if isinstance(each, str) and _MARK in each]


def beside(columns: Iterable[Hashable], frame: pd.DataFrame) -> list[Hashable]:
    """Some columns, each once, and the frame's annex."""
    return list(dict.fromkeys([*columns, *among(frame)]))


def without(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=own) if (own := among(frame)) else frame
