"""The audit trail: one row for each cell that was changed or filled."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data import annex
from dask_outliers.data.cells import differ
from dask_outliers.data.dtypes import check_free, to_floats
from dask_outliers.data.labels import identity_keys
from dask_outliers.data.roles import Roles, check_present
from dask_outliers.editing import statuses
from dask_outliers.editing.examination import Columns
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.meetings import HOME, KEY, POSITION, RECORD, Meeting
from dask_outliers.engine.partitions import Frame, Job, check_frame, schema
from dask_outliers.errors import DataError
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.verbs.edits import by_position

_FIELDS = ("variable", "old", "new", "status")
#: Makes the cells of any variable into a series of one and the same dtype.
Form = Callable[[pd.Series], pd.Series]


def as_numbers(cells: pd.Series) -> pd.Series:
    return pd.Series(to_floats(cells))


def as_objects(cells: pd.Series) -> pd.Series:
    return cells.astype(object).where(cells.notna(), None)


def is_listed(status: Array) -> Array:
    return statuses.changed(status) | (status == statuses.REVIEWED)


def listed(status: Array) -> tuple[Array, Array]:
    """The rows and variables of the cells that changed, record by record."""
    return np.nonzero(is_listed(status).T)  # type: ignore[return-value]


def _picked(columns: Sequence[pd.Series], row: Array, variable: Array, form: Form) -> Any:
    pieces = [form(column.take(row[variable == j])) for j, column in enumerate(columns)]
    place = np.argsort(np.argsort(variable, kind="stable"))
    return pd.concat(pieces, ignore_index=True).array.take(place)


def columns(
    rows: pd.DataFrame,
    old: Sequence[pd.Series],
    new: Sequence[pd.Series],
    status: Array,
    roles: Roles,
    form: Form,
    prefix: str,
) -> Columns:
    """Of some rows, their variables as they came and as treated, and (variables, n) statuses."""
    row, variable = listed(status)
    check_free(pd.DataFrame(columns=roles.identity), [prefix + name for name in _FIELDS])
    fields = (
        by_position(roles.columns, variable),
        _picked(old, row, variable, form),
        _picked(new, row, variable, form),
        pd.Categorical.from_codes(status[variable, row], dtype=statuses.STATUS),
    )
    found: Columns = {None: rows.index.take(row)}
    found |= {name: rows[name].array.take(row) for name in roles.identity}
    return found | {prefix + name: field for name, field in zip(_FIELDS, fields, strict=True)}


@dataclass(frozen=True)
class _Pairing:
    """Brings each record's treated cells to it: by its id and period, or else by its place."""

    roles: Roles
    prefix: str
    form: Form

    def records(self, rows: pd.DataFrame, offset: int) -> Array:
        if self.roles.identity:
            return identity_keys(rows, self.roles.identity)
        return np.arange(offset, offset + len(rows), dtype=np.uint64)

    def notes(self, rows: pd.DataFrame, offset: int, *, treated: bool) -> dict[str, Any]:
        notes = dict.fromkeys((KEY, RECORD), self.records(rows, offset))
        names = statuses.names(self.roles.columns, self.prefix)
        for name, status in zip(self.roles.columns, names, strict=True):
            own = np.zeros(len(rows), np.int8)
            if treated:
                own = statuses.codes(rows[status])
            notes[annex.name(name, "status")] = own
            values = self.form(rows[name])
            notes[annex.name(name, "new")] = values.reset_index(drop=True)
        return notes

    def partners(self, notes: pd.DataFrame) -> dict[str, Any]:
        """Records that share an id are paired in the order of their files."""
        raw = notes[HOME].to_numpy() >= 0
        order = np.lexsort((notes[POSITION], notes[RECORD], raw))
        theirs, ours = np.split(order, [np.count_nonzero(~raw)])
        keys = notes[RECORD].to_numpy()
        if not np.array_equal(keys[ours], keys[theirs]):
            raise DataError(
                "treated has other records than this frame. Pass the whole result of impute or "
                "winsorize on this frame."
            )
        partner = np.arange(len(notes))
        partner[ours] = theirs
        own = notes[annex.among(notes)].take(partner).reset_index(drop=True)
        return dict(own.items())

    def table(self, rows: pd.DataFrame, _: int) -> Columns:
        names = self.roles.columns
        status = np.array([rows[annex.name(name, "status")] for name in names])
        new = [rows[annex.name(name, "new")] for name in names]
        for variable, own, column in zip(self.roles.variables, status, new, strict=True):
            moved = differ(variable.floats(rows[variable.name]), variable.floats(column))
            if (moved & ~is_listed(own)).any():
                raise DataError(
                    f"{variable.name!r} differs in treated where its status says that it was not "
                    "changed. Pass the result of impute or winsorize on this frame as it came; "
                    "without an id, its rows must keep their order."
                )
        return columns(
            rows, [rows[name] for name in names], new, status, self.roles, self.form, self.prefix
        )


def changes(raw: Frame, treated: Frame, model: Model, prefix: str) -> Frame:
    check_frame("treated", treated)
    roles = model.layout.roles
    names: list[Hashable] = [*roles.identity, *roles.columns]
    added = statuses.names(roles.columns, prefix)
    check_present(schema(raw), names)
    check_present(schema(treated), [*names, *added])
    numbers = (schema(raw)[variable.name].dtype.kind in "iuf" for variable in roles.variables)
    plain = all(numbers) and all(variable.labels is None for variable in roles.variables)
    pairing = _Pairing(roles, prefix, as_numbers if plain else as_objects)
    meeting = Meeting.of(
        [
            (raw[names], partial(pairing.notes, treated=False)),
            (treated[[*names, *added]], partial(pairing.notes, treated=True)),
        ]
    )
    paired = meeting.answered(Job(pairing.partners), pairing.records)
    return RowMap(pairing.table, model.layout.block_rows, table=True).over(paired)
