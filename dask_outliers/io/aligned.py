"""Text whose columns are aligned with spaces."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np

from dask_outliers.errors import DataError
from dask_outliers.io import layout

_MOST_TITLES = 4  # lines above the names, which need not keep to the columns
_WIDEST = 5000  # characters: the lines are laid over each other


@dataclass(frozen=True)
class Alignment:
    """`cuts` are the positions at which the columns start, or None if any gap ends a cell."""

    cuts: tuple[int, ...] | None

    def cells(self, line: str) -> list[str]:
        if self.cuts is None:
            return line.split()
        return [line[start:stop].strip() for start, stop in itertools.pairwise([*self.cuts, None])]

    def rows(self, text: str, checked: slice = slice(0), file: str = "") -> list[list[str]]:
        """The cells of each line. Those `checked` must keep to the columns."""
        lines = re.split(r"\r\n|\r|\n", text.removesuffix("\n").removesuffix("\r"))
        for line in lines[checked] if self.cuts else ():
            if any(line[cut - 1 : cut].strip() for cut in (self.cuts or ())[1:]):
                raise DataError(
                    f"{file} has columns of fixed width, but the line {line[:60]!r} does not keep "
                    "to them. Correct it, or save the table with a separator."
                )
        return [self.cells(line) for line in lines]


def _cuts(lines: list[str]) -> tuple[int, ...]:
    """After each gap that all the lines share, if the first line has a name and another a value."""
    width = min(max(map(len, lines)), _WIDEST)
    grid = np.array([line.ljust(width)[:width] for line in lines]).view(np.uint32)
    used = grid.reshape(len(lines), width) != ord(" ")
    starts = np.flatnonzero(np.diff(used.any(axis=0), prepend=False) & used.any(axis=0))
    named = np.logical_or.reduceat(used[0], starts)
    filled = np.logical_or.reduceat(used[1:].any(axis=0), starts)
    return (0, *starts[named & filled][1:].tolist())


def find_alignment(head: str) -> Alignment | None:
    """Of a text's first lines, if they are padded to columns of which one holds numbers."""
    lines = [line for line in head.splitlines() if line.strip()][: layout.EDGE * 10]
    lines = lines[:-1] if len(lines) > layout.EDGE else lines
    if (
        len(lines) < 3
        or sum(bool(re.search(r"\S  +\S|^ +\S+ +\S", x)) for x in lines) < len(lines) / 2
    ):
        return None
    if len({len(line.split()) for line in lines}) == 1:
        found = Alignment(None)
    else:
        tried = [_cuts(lines[skip:]) for skip in range(min(_MOST_TITLES, len(lines) - 2))]
        found = Alignment(max(tried, key=len))
    last = [found.cells(line) for line in lines[-3:]]
    return found if len(last[0]) > 1 and any(map(layout.numbers, last)) else None
