"""Reading numbers out of columns of any dtype, and writing them back without changing it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from dask_outliers.errors import DataError
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.tolerances import DOUBLE

_NUMBER_OBJECTS = {"decimal", "floating", "integer", "mixed-integer-float"}


def _is_arrow_decimal(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and pa.types.is_decimal(dtype.pyarrow_dtype)


def _stored(dtype: Any) -> np.dtype:
    """The numpy dtype that holds the values of a plain, nullable, Arrow or sparse column."""
    if isinstance(dtype, pd.StringDtype):  # as dask types an empty partition
        return np.dtype(object)
    return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column holds real numbers: not text, dates, categories or truth values."""
    dtype = column.dtype
    if types.is_object_dtype(dtype):
        return types.infer_dtype(column.dropna()) in _NUMBER_OBJECTS
    return types.is_integer_dtype(dtype) or types.is_float_dtype(dtype) or _is_arrow_decimal(dtype)


def check_numbers(column: pd.Series) -> None:
    """Refuse a column that holds anything but numbers. One with no values passes if untyped."""
    if holds_numbers(column) or (types.is_object_dtype(column.dtype) and column.isna().all()):
        return
    raise DataError(
        f"column {column.name!r} has dtype {column.dtype} and does not hold real numbers. "
        "Convert it (pandas.to_numeric), or leave it out."
    )


def to_floats(column: pd.Series) -> Array:
    """A column's values as float64 with NaN for missing. The result may be a read-only view."""
    if types.is_object_dtype(column.dtype):
        check_numbers(column)
        return column.where(column.notna(), np.nan).to_numpy(np.float64)
    if isinstance(column.dtype, np.dtype):
        return np.ascontiguousarray(column.to_numpy(np.float64))
    if _is_arrow_decimal(column.dtype):  # Arrow's direct cast is not correctly rounded
        text = pa.array(column).cast(pa.string())
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return column.to_numpy(np.float64, na_value=np.nan)


def matches(values: Array, codes: Sequence[float], dtype: Any) -> Array:
    """Which values are one of the codes, as a column of that dtype would store them."""
    found = np.zeros(len(values), bool)
    stored = _stored(dtype)
    for code in codes:
        found |= values == (float(stored.type(code)) if stored.kind == "f" else code)
    return found


def representable(values: Array, dtype: Any, low: float = -np.inf, high: float = np.inf) -> Array:
    """The nearest values within the bounds that a column of that dtype can hold."""
    stored = _stored(dtype)
    if _is_arrow_decimal(dtype):
        scale, most = 10.0**dtype.pyarrow_dtype.scale, 10.0**dtype.pyarrow_dtype.precision - 1
        least = -most
    elif stored.kind in "iu":
        scale, least, most = 1.0, float(np.iinfo(stored).min), float(np.iinfo(stored).max)
    elif stored.kind == "f" and stored.itemsize < 8:
        largest, endless = float(np.finfo(stored).max), stored.type(np.inf)
        near = np.clip(values, max(low, -largest), min(high, largest)).astype(stored)
        near = np.where(near.astype(float) < low, np.nextafter(near, endless), near)
        return np.where(near.astype(float) > high, np.nextafter(near, -endless), near).astype(float)
    else:
        return np.clip(values, low, high)
    if most > 2**53:  # the limit itself may have been rounded outwards
        least, most = least * (1 - 1e-15), most * (1 - 1e-15)
    first = max(np.ceil(low * scale - 1e-9 * (scale > 1)), least)
    last = min(np.floor(high * scale + 1e-9 * (scale > 1)), most)
    return np.clip(np.rint(values * scale), first, last) / scale


def ends(dtype: Any) -> Array:
    """The least and the greatest value that may be written into a column of that dtype."""
    with np.errstate(over="ignore"):
        return representable(np.array([-HUGE, HUGE]) / 10, dtype)


def spacing(value: float, dtype: Any) -> float:
    """The step from a value that a column of that dtype can hold to the next."""
    if _is_arrow_decimal(dtype):
        return 10.0**-dtype.pyarrow_dtype.scale
    stored = _stored(dtype)
    step = float(np.spacing(stored.type(abs(value)) if stored.kind == "f" else abs(value)))
    return max(step, 1.0) if stored.kind in "iu" else step


def precision(dtype: Any) -> float:
    """The relative error of a sum of values of a column of numbers."""
    stored = _stored(dtype)
    return 2 * float(np.finfo(stored).eps) if stored.kind == "f" and stored.itemsize < 8 else DOUBLE


def places_per_unit(dtype: Any) -> float:
    """How many values of a column of numbers lie in one unit; 0 for floats."""
    if _is_arrow_decimal(dtype):
        return 10.0**dtype.pyarrow_dtype.scale
    return float(_stored(dtype).kind in "iu")


def holds_blanks(dtype: Any) -> bool:
    return not (isinstance(dtype, np.dtype) and dtype.kind in "iub")


def with_values(column: pd.Series, rows: Array, values: Array) -> Any:
    """A copy of the column's array with representable `values` in `rows`, and no other change."""
    dtype = column.dtype
    if len(rows) == 0:
        return column.array.copy()
    if isinstance(dtype, pd.SparseDtype):
        return pd.array(with_values(column.sparse.to_dense(), rows, values), dtype=dtype)
    new: Any = values
    if _is_arrow_decimal(dtype):
        digits = np.char.mod(f"%.{max(dtype.pyarrow_dtype.scale, 0)}f", values)
        new = pd.array(pa.array(digits).cast(dtype.pyarrow_dtype), dtype=dtype)
    elif types.is_object_dtype(dtype):
        if types.infer_dtype(column.dropna()) == "decimal":
            new = np.frompyfunc(Decimal, 1, 1)(values.astype(str).astype(object))
    else:
        new = values.astype(_stored(dtype))
    array = column.array.copy()
    array[rows] = new
    return array


def with_labels(column: pd.Series, rows: Array, labels: Sequence[Any]) -> Any:
    """A copy of the column's array with `labels` in `rows`. It gains any category that it lacks."""
    array = column.array.copy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        array = array.add_categories(
            [x for x in dict.fromkeys(labels) if x not in array.categories]
        )
    elif isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_dictionary(
        column.dtype.pyarrow_dtype
    ):
        text = column.astype(pd.ArrowDtype(column.dtype.pyarrow_dtype.value_type))
        return pd.array(
            pa.array(with_labels(text, rows, labels)).cast(column.dtype.pyarrow_dtype),
            dtype=column.dtype,
        )
    elif column.dtype.kind == "f":  # a blank column has no type of its own
        array = column.astype(object).array
    if len(rows):
        array[rows] = np.array(labels, object if column.dtype != bool else bool)
    return array


def check_free(frame: pd.DataFrame, names: Sequence[Hashable]) -> None:
    """Refuse to add a column under a name that the user's frame already has."""
    taken = [name for name in names if name in frame.columns]
    if taken:
        raise DataError(
            f"the frame already has a column named {taken[0]!r}, which the result would "
            "overwrite. Pass prefix= (such as prefix='check_'), or rename the column."
        )
