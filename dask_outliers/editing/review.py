"""Finding the record of each decision, and putting the decisions in a frame's annex."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.data.dtypes import holds_blanks, holds_numbers, representable, to_floats
from dask_outliers.data.labels import identity_keys
from dask_outliers.data.moments import BLOCK_ROWS
from dask_outliers.data.roles import Roles, Variable
from dask_outliers.editing.decisions import Decision, alike, is_rounding_of, number, text
from dask_outliers.engine.maps import RowMap, reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.errors import DataError
from dask_outliers.numerics.arrays import Array

#: What a spreadsheet makes of a label such as 1-2 or 2019-01.
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}([-/. ]\d{2,4})?( [\d:]+)?|[^\W\d]{3,9}[-. ]\d{2,4}")


@dataclass(frozen=True)
class _Record:
    """A row that some decision may mean. `values` are numbers or labels, by variable."""

    position: int
    index: Hashable
    identity: tuple[str, ...]
    key: int
    values: dict[Hashable, Any]


def _bare(name: str) -> str:
    """An id without what a spreadsheet would take from it."""
    return name.strip().lstrip("0").casefold()


@dataclass(frozen=True)
class _Search:
    """For the rows that have one of some ids, positions or index labels."""

    roles: Roles
    variables: tuple[Variable, ...]
    ids: list[str]
    positions: list[int]
    labels: list[Hashable]

    def _named(self, column: pd.Series) -> Array:
        if holds_numbers(column):
            return np.isin(to_floats(column), np.array([number(x) for x in self.ids], float))
        if not isinstance(column.dtype, pd.StringDtype):
            column = column.astype(object).map(text).astype("string")
        own = column.str.strip().str.lstrip("0").str.casefold()
        return own.isin([_bare(name) for name in self.ids]).to_numpy(bool)

    def __call__(self, rows: pd.DataFrame, offset: int) -> list[_Record]:
        identity = self.roles.identity
        wanted = np.isin(np.arange(offset, offset + len(rows), dtype=np.int64), self.positions)
        if self.ids:
            wanted |= self._named(rows[identity[0]])
        if self.labels:
            wanted |= rows.index.isin(self.labels)
        own = rows[wanted]
        keys = identity_keys(own, identity).tolist() if identity else [0] * len(own)
        names = [[text(cell) for cell in own[name]] for name in identity]
        values = {
            v.name: to_floats(own[v.name]) if v.labels is None else list(map(text, own[v.name]))
            for v in self.variables
        }
        return [
            _Record(
                offset + at,
                own.index[i],
                tuple(column[i] for column in names),
                keys[i],
                {name: column[i] for name, column in values.items()},
            )
            for i, at in enumerate(np.flatnonzero(wanted).tolist())
        ]


def _is_current(decision: Decision, record: _Record) -> bool:
    """Whether the cell still holds the value that was reviewed."""
    value = record.values[decision.variable.name]
    if decision.old is None:
        return True
    if not text(decision.old):
        return not text(value)
    if isinstance(decision.old, str):
        return alike(decision.old, value)
    return is_rounding_of(decision.old, value)


def _has_identity(decision: Decision, record: _Record) -> bool:
    """A name that became a date is known again by its row and its value."""
    vouched = decision.row == record.position + 1 and _is_current(decision, record)
    return all(
        alike(typed, own) or (vouched and (not typed or bool(_DATE.fullmatch(typed))))
        for typed, own in zip(decision.identity, record.identity, strict=True)
    )


class _Records:
    """The rows that a search has found, by each thing that a decision may know of one."""

    def __init__(self, records: list[_Record], roles: Roles) -> None:
        self._roles = roles
        self._by_row = {record.position + 1: record for record in records}
        self._by_id: dict[Any, list[_Record]] = defaultdict(list)
        self._by_index: dict[Hashable, list[_Record]] = defaultdict(list)
        for record in records:
            self._by_index[record.index].append(record)
            for name in record.identity[:1]:
                self._by_id[self._spelling(name)].append(record)

    @staticmethod
    def _spelling(name: str) -> Any:
        return _bare(name) if number(name) is None else number(name)

    def _candidates(self, decision: Decision) -> list[_Record]:
        at_row = [self._by_row[decision.row]] if decision.row in self._by_row else []
        if any(decision.identity[:1]):
            named = self._by_id[self._spelling(decision.identity[0])]
            found = {record.position: record for record in (*named, *at_row)}
            return [record for record in found.values() if _has_identity(decision, record)]
        if decision.row is not None:
            return at_row
        if decision.old is None:  # a label alone may be left over from building the table
            names = " and ".join(map(repr, self._roles.identity)) or "'row', counted from 1"
            raise DataError(f"{decision.line} does not say which record it means. Give {names}.")
        return self._by_index[decision.index]

    def _words(self, decision: Decision) -> str:
        if any(decision.identity[:1]):
            pairs = zip(self._roles.identity, decision.identity, strict=True)
            return " and ".join(f"{name} {typed!r}" for name, typed in pairs)
        return f"index {decision.index!r}" if decision.row is None else f"row {decision.row:,}"

    def find(self, decision: Decision) -> _Record:
        found = self._candidates(decision)
        if not found:
            raise DataError(
                f"{decision.line} names {self._words(decision)}, and the file has no such record. "
                "Correct that line, or check that the decisions belong to this file."
            )
        current = [each for each in found if _is_current(decision, each)]
        found = [each for each in current if each.position + 1 == decision.row] or current or found
        found = [each for each in found if each.identity == decision.identity] or found
        if current and len(found) > 1:
            raise DataError(
                f"{decision.line} names {self._words(decision)}, which {len(found)} records have. "
                "Give its 'row' too, counted from 1."
            )
        return found[0]

    def is_named(self, record: _Record) -> bool:
        """Whether its id and period are its own."""
        if not any(record.identity[:1]):
            return False
        return (
            sum(x.key == record.key for x in self._by_id[self._spelling(record.identity[0])]) == 1
        )


def _searched(frame: Frame, roles: Roles, decisions: Sequence[Decision]) -> _Records:
    """From one pass."""
    unnamed = [each for each in decisions if not any(each.identity[:1])]
    search = _Search(
        roles,
        tuple({each.variable.name: each.variable for each in decisions}.values()),
        ids=list({each.identity[0] for each in decisions if any(each.identity[:1])}),
        positions=[each.row - 1 for each in decisions if each.row is not None],
        labels=[each.index for each in unnamed if each.row is None],
    )
    narrow = frame[[*roles.identity, *(variable.name for variable in search.variables)]]
    return _Records(reduce_placed_rows(narrow, Job(search), BLOCK_ROWS), roles)


def _wider(column: pd.Series, decisions: Sequence[Decision]) -> Any:
    """A dtype that holds the new values of a column whose own does not, or None."""
    dtype = column.dtype
    new = np.array([each.new for each in decisions if each.word != "keep"])
    if np.isnan(new).any() and not holds_blanks(dtype):
        whole = (np.nan_to_num(new) % 1 == 0).all()
        return "boolean" if dtype.kind == "b" else "Int64" if whole else "float64"
    if decisions[0].variable.labels is not None or dtype.kind == "f":
        return None
    new = new[~np.isnan(new)]
    return None if (representable(new, dtype) == new).all() else "float64"


@dataclass(frozen=True)
class _Marks:
    """By variable: the keys or positions of its decided cells, their numbers and new values."""

    identity: list[Hashable]
    cells: dict[Hashable, tuple[Array, Array, Array]]
    dtypes: dict[Hashable, Any]

    def __call__(self, rows: pd.DataFrame, offset: int) -> dict[Hashable, Any]:
        own = np.arange(offset, offset + len(rows), dtype=np.uint64)
        own = identity_keys(rows, self.identity) if self.identity else own
        found = {name: rows[name].astype(dtype).array for name, dtype in self.dtypes.items()}
        for name, (keys, numbers, values) in self.cells.items():
            place = pd.Index(keys).get_indexer(own)
            found[annex.name(name, annex.DECISION)] = np.append(numbers, 0)[place]
            found[annex.name(name, annex.DECIDED)] = np.append(values, np.nan)[place]
        return found


def _standing(
    rounds: Sequence[Sequence[Decision]], records: _Records
) -> tuple[list[tuple[Decision, _Record]], list[tuple[Decision, _Record]]]:
    """The last round's decision on each cell, and those that are stale."""
    stale = []
    latest: dict[tuple[int, Hashable], tuple[Decision, _Record]] = {}
    for decisions in rounds:
        own: dict[tuple[int, Hashable], tuple[Decision, _Record]] = {}
        for decision in decisions:
            record = records.find(decision)
            if not _is_current(decision, record):
                stale.append((decision, record))
                continue
            other, _ = own.setdefault((record.position, decision.variable.name), (decision, record))
            if not np.array_equal(other.new, decision.new, equal_nan=True):
                raise DataError(
                    f"{other.line} and {decision.line} decide one cell differently. Drop one."
                )
        latest |= own
    return list(latest.values()), stale


@dataclass(frozen=True)
class Review:
    """A frame with its `decisions`, which its annex numbers from 1; and warnings."""

    frame: Frame
    decisions: list[Decision]
    doubts: list[str]

    @classmethod
    def of(cls, frame: Frame, roles: Roles, rounds: Sequence[Sequence[Decision]]) -> Review:
        """A decision of a later round replaces one of an earlier."""
        if not any(rounds):
            return cls(frame, [], [])
        roles.check(schema(frame), with_id=True)
        records = _searched(frame, roles, [each for own in rounds for each in own])
        found, stale = _standing(rounds, records)
        by_key = all(records.is_named(record) for _, record in found)
        lines: dict[Hashable, list[tuple[int, int, Decision]]] = defaultdict(list)
        for place, (decision, record) in enumerate(found, 1):
            mark = -place if decision.word == "keep" else place
            key = record.key if by_key else record.position
            lines[decision.variable.name].append((key, mark, decision))
        marks = _Marks(roles.identity if by_key else [], {}, {})
        for name, own in lines.items():
            keys, numbers, decisions = zip(*own, strict=True)
            values = np.array([decision.new for decision in decisions])
            marks.cells[name] = (np.array(keys, np.uint64), np.array(numbers), values)
            if dtype := _wider(schema(frame)[name], decisions):
                marks.dtypes[name] = dtype
        if found:
            frame = RowMap(marks, BLOCK_ROWS, annexing=True).over(frame, positions=not by_key)
        return cls(frame, [decision for decision, _ in found], _stale(stale))


def _stale(pairs: list[tuple[Decision, _Record]]) -> list[str]:
    return [
        f"{len(pairs):,} decisions are stale, and are left out: their cells have changed since. "
        f"First {decision.line}, where {decision.variable.name!r} was "
        f"{text(decision.old) or 'blank'} and is now "
        f"{text(record.values[decision.variable.name]) or 'blank'}. Review those cells again."
        for decision, record in pairs[:1]
    ]
