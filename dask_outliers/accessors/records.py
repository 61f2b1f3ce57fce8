"""The records of a Dataset as a frame, and a verb's result as a Dataset."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from dask_outliers.accessors.plain import column_of, to_array, to_variable
from dask_outliers.engine.columns import arrays_of, frame_of
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.errors import DataError, listing, nearest
from dask_outliers.imports import xr

EDIT = "edit"
_STACK = "Select one slice with .sel(), or make records of its cells with .stack()."


def record_dimension(dataset: xr.Dataset, names: Sequence[Hashable]) -> Hashable:
    """The dimension of the named variables, or else that of all 1-D data variables."""
    for name in names:
        if (variable := dataset.variables[name]).ndim != 1:
            way_out = _STACK if variable.ndim else "Name a variable with a value for each record."
            raise DataError(
                f"{name!r} has the dimensions {variable.dims}, and needs exactly one. {way_out}"
            )
    usable = names or [name for name, array in dataset.data_vars.items() if array.ndim == 1]
    examples = {dataset.variables[name].dims[0]: name for name in usable}
    if not examples:
        raise DataError(f"the Dataset has no variable with exactly one dimension. {_STACK}")
    if len(examples) > 1:
        found = ", ".join(f"{name!r} along {dim!r}" for dim, name in examples.items())
        way_out = "Use variables of one dimension." if names else "Choose some with columns=."
        raise DataError(f"records must lie along one dimension, but there is {found}. {way_out}")
    return next(iter(examples))


def _check_free(names: Iterable[Hashable], taken: Collection[Hashable]) -> None:
    if clashes := [name for name in names if name in taken]:
        raise DataError(
            f"the Dataset already uses the name {listing(clashes)}. Rename it, or pass prefix=."
        )


class Records:
    """The variables in `names` as `frame`, with the other data variables too if `whole`.

    A coordinate joins only by name, so it is never checked by default. The frame's index is the
    record dimension's, or the records' positions if `numbered`.
    """

    def __init__(
        self, dataset: xr.Dataset, names: Sequence[Hashable], *, whole: bool, numbered: bool = False
    ) -> None:
        present = [name for name in names if name in dataset.variables]
        if names and not present:
            hint = nearest(names[0], dataset.variables)
            raise DataError(f"the Dataset has no variable {names[0]!r}. {hint}")
        self._dataset, self.dim = dataset, record_dimension(dataset, present)
        if whole or len(present) < len(names):  # an error then offers the nearest name
            along = [name for name, array in dataset.data_vars.items() if array.dims == (self.dim,)]
            present = [*along, *present]
        index = dataset.indexes.get(self.dim)
        if numbered or index is None or index.nlevels > 1:
            index = pd.RangeIndex(dataset.sizes[self.dim])
        columns = {name: column_of(dataset.variables[name]) for name in present}
        self.frame, self._lengths = frame_of(columns, index.rename(None))

    def with_columns(self, result: Frame, rewritten: Collection[Hashable]) -> xr.Dataset:
        """The Dataset with the new and the `rewritten` columns of a per-row result."""
        dataset, dtypes = self._dataset, schema(result).dtypes
        added = [name for name in dtypes.index if name not in schema(self.frame).columns]
        _check_free(added, {*dataset.variables, *dataset.dims})
        arrays = arrays_of(result, dict.fromkeys([*rewritten, *added], to_array), self._lengths)
        attrs = {name: dataset.variables[name].attrs for name in rewritten}
        variables = {
            name: to_variable(self.dim, array, dtypes[name], attrs.get(name, {}))
            for name, array in arrays.items()
        }
        coords = {name: variables.pop(name) for name in rewritten if name in dataset.coords}
        return dataset.assign(variables).assign_coords(coords)

    def edits(self, table: Frame, identity: Collection[Hashable]) -> xr.Dataset:
        """A `numbered` table of edits or changes, computed, with its records' coordinates."""
        table = table if isinstance(table, pd.DataFrame) else table.compute()
        dataset, rows = self._dataset, table.index.to_numpy(np.intp)
        coords = {self.dim: xr.Variable(EDIT, rows)}
        for name, variable in dataset.variables.items():
            if name not in identity and name not in dataset.coords:
                continue
            stacked = name == self.dim and isinstance(dataset.indexes.get(name), pd.MultiIndex)
            if variable.dims == (self.dim,) and not stacked:
                picked = variable.to_base_variable()[rows].compute()
                coords[name] = xr.Variable(EDIT, picked.data, picked.attrs)
            elif not variable.dims:
                coords[name] = variable
        if EDIT in coords:
            raise DataError(f"the edits' dimension is {EDIT!r}. Rename the Dataset's {EDIT!r}.")
        columns = {name: column for name, column in table.items() if name not in identity}
        _check_free(columns, coords)
        arrays = {name: to_array(column) for name, column in columns.items()}
        plain = {n: (EDIT, a.astype(str) if a.dtype == object else a) for n, a in arrays.items()}
        return xr.Dataset(plain, coords, dict(dataset.attrs))

    def decisions(self, edits: xr.Dataset) -> pd.DataFrame:
        """What `edits` made, as a table under the index that its records have in `frame`."""
        table = edits.to_dataframe()
        return table.set_index(self.dim, drop=False) if self.dim in table.columns else table
