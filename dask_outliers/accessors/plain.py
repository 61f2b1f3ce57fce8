"""A frame's columns as the plain arrays that a netCDF file can hold, and back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.editing.statuses import STATUS
from dask_outliers.engine.columns import Conversion, is_chunked
from dask_outliers.errors import DataError
from dask_outliers.imports import xr
from dask_outliers.numerics.arrays import Array

_MEANINGS = " ".join(STATUS.categories)
_EXACT_INTEGERS = 2**53


def _read_statuses(codes: Array) -> pd.Series:
    known = np.where(np.isin(codes, range(len(STATUS.categories))), codes, -1).astype(np.int8)
    return pd.Series(pd.Categorical.from_codes(known, dtype=STATUS))


def _with_blanks(column: pd.Series) -> pd.Series:
    """An array of text has only "" for a missing value, which is no label."""
    return column.mask(column.isin([""]))


def _read_text(values: Array) -> pd.Series:
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="backslashreplace")
    return _with_blanks(pd.Series(values.astype(object), dtype="string"))


def _read_values(values: Any) -> pd.Series:
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder())
    column = pd.Series(values, copy=False)
    return (
        _with_blanks(column)
        if isinstance(values, np.ndarray) and values.dtype == object
        else column
    )


def column_of(variable: xr.Variable) -> tuple[Any, Conversion]:
    """A variable's array, and the function that makes a column of it or of one of its chunks."""
    data = variable.data
    if types.is_extension_array_dtype(variable.dtype):
        return getattr(data, "array", data), _read_values
    if variable.attrs.get("flag_meanings") in (_MEANINGS, _MEANINGS.removesuffix(" reviewed")):
        return data, _read_statuses
    text = variable.dtype.kind in ("OSTU" if is_chunked(data) else "STU")
    return data, _read_text if text else _read_values


def _are_statuses(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.equals(STATUS.categories)


def _are_flags(dtype: Any) -> bool:
    return isinstance(dtype, pd.BooleanDtype)


def to_array(column: pd.Series) -> Array:
    """A column in a numpy dtype that depends on its dtype alone, so that all chunks agree."""
    dtype = column.dtype
    if _are_statuses(dtype):
        return column.cat.codes.to_numpy(np.int8)
    if _are_flags(dtype):
        return column.to_numpy(np.float32, na_value=np.nan)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column.to_numpy(copy=True)
    if types.is_numeric_dtype(dtype):
        if types.is_integer_dtype(dtype) and (column.abs() > _EXACT_INTEGERS).any():
            raise DataError(
                f"{column.name!r} has integers above 2**53, which a Dataset cannot hold exactly "
                "beside missing values. If they are ids, convert the id to text."
            )
        return column.to_numpy(np.float64, na_value=np.nan)
    return np.where(column.isna(), "", column.to_numpy(object))


def to_variable(dim: Hashable, array: Any, dtype: Any, attrs: Mapping[Any, Any]) -> xr.Variable:
    """Label what `to_array` made of a column of `dtype`, by the CF conventions."""
    variable = xr.Variable((dim,), array, dict(attrs))
    if _are_statuses(dtype):
        codes = np.arange(len(STATUS.categories), dtype=np.int8)
        variable.attrs |= {"flag_values": codes, "flag_meanings": _MEANINGS}
    elif _are_flags(dtype):
        variable.encoding = {"dtype": "int8", "_FillValue": np.int8(-1)}
    return variable
