"""Group keys, category labels and record ids, in a form that does not depend on the dtype."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.data.dtypes import to_floats
from dask_outliers.imports import xr
from dask_outliers.numerics.arrays import Array

Label: TypeAlias = bool | int | float | str
Key: TypeAlias = tuple[Label, ...]


def plain(value: Any) -> Label:
    """A label as JSON can hold it. 1 and 1.0 are one label; dates and the like become text."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Real | Decimal) and np.isfinite(float(value)):
        return int(value) if int(value) == value else float(value)  # type: ignore[arg-type]
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime) else str(value)


def coordinate(names: Any) -> Array:
    """Names as a coordinate, keeping tuples whole, and numbers among text as numbers."""
    kinds = {type(name) for name in names}
    if len(kinds) > 1 or tuple in kinds:
        return np.fromiter(names, object)
    return np.array(names)


def group_coordinates(keys: Sequence[Key | None], by: Sequence[Hashable]) -> Any:
    """The `group` coordinate of some keys. None is a missing key."""
    full = [key or (None,) * len(by) for key in keys]
    if len(by) == 1:
        return {"group": coordinate([key[0] for key in full])}
    index = pd.MultiIndex.from_tuples(full, names=[f"by_{name}" for name in by])
    return xr.Coordinates.from_pandas_multiindex(index, "group")


def ordered(keys: Iterable[Key]) -> list[Key]:
    """Sort keys, numbers before text."""
    return sorted(keys, key=lambda key: [(isinstance(label, str), label) for label in key])


def factorize(frame: pd.DataFrame, names: Sequence[Hashable]) -> tuple[Array, list[Key]]:
    """Each row's position among the distinct keys of some columns (-1 if any is missing)."""
    codes = np.zeros(len(frame), np.int64)
    keys: list[Key] = [()]
    for name in names:
        column, uniques = pd.factorize(frame[name])
        labels = uniques.tolist()
        if not (types.is_integer_dtype(uniques.dtype) or isinstance(uniques.dtype, pd.StringDtype)):
            labels = [plain(value) for value in labels]
        if types.is_float_dtype(uniques.dtype) and "nan" in labels:  # an Arrow NaN is not null
            column[column == labels.index("nan")] = -1
        if keys == [()]:
            codes, keys = column.astype(np.int64, copy=False), [(label,) for label in labels]
            continue
        known = (codes >= 0) & (column >= 0)
        combined, pairs = pd.factorize(codes[known] * len(labels) + column[known])
        codes = np.full(len(frame), -1)
        codes[known] = combined
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs.tolist()]
    return codes, keys


def lacks(column: pd.Series) -> Array:
    """The rows without a value. An Arrow NaN is one of them, though it is not null."""
    if types.is_float_dtype(column.dtype):
        return np.isnan(to_floats(column))
    return column.isna().to_numpy()


def in_period(units: Array, period: pd.Series) -> Array:
    """A 64-bit key for each pair of a unit's key and a period."""
    codes, keys = factorize(period.to_frame(0), [0])
    labels = pd.util.hash_array(np.array([*(str(key[0]) for key in keys), ""], object))
    return pd.util.hash_array(units) ^ labels[codes]


def identity_keys(frame: pd.DataFrame, identity: Sequence[Hashable]) -> Array:
    """A 64-bit key for each row's id and, if `identity` names one, its period."""
    keys = id_keys(frame[identity[0]])
    return in_period(keys, frame[identity[1]]) if identity[1:] else keys


def record_keys(frame: pd.DataFrame, identity: Sequence[Hashable], numeric: Sequence[Any]) -> Array:
    """`identity_keys`, or where the id is missing a key from the record's variables."""
    keys = identity_keys(frame, identity).copy()
    rows = np.flatnonzero(lacks(frame[identity[0]]))
    if len(rows):
        values = np.column_stack([each.floats(frame[each.name].take(rows)) for each in numeric])
        uniform = pd.DataFrame(np.where(np.isnan(values), np.nan, values))  # NaNs differ in bits
        keys[rows] = pd.util.hash_pandas_object(uniform, index=False).to_numpy()
    return keys


def content_keys(frame: pd.DataFrame, roles: Any) -> Array:
    """A 64-bit key for each row, from the columns that a model scores and any id and period."""
    numeric = {variable.name: variable for variable in roles.numeric}
    keys = np.zeros(len(frame), np.uint64)
    for name in dict.fromkeys([*roles.identity, *roles.scored]):
        if name in numeric:
            values = numeric[name].floats(frame[name])
            own = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)  # one NaN, one 0
        elif name in frame.columns:
            own = id_keys(frame[name])
        else:
            continue
        keys = pd.util.hash_array(keys) + own
    return pd.util.hash_array(keys)


def id_keys(column: pd.Series) -> Array:
    """A 64-bit key for each id, the same under every integer dtype and every string dtype."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        keys = np.append(id_keys(pd.Series(column.cat.categories)), np.uint64(0))
        return keys[column.cat.codes.to_numpy()]
    if types.is_integer_dtype(column.dtype):
        wide = np.uint64 if types.is_unsigned_integer_dtype(column.dtype) else np.int64
        return column.fillna(0).to_numpy(wide).view(np.uint64)
    if types.is_float_dtype(column.dtype):
        values = np.nan_to_num(to_floats(column))
        whole = (values == np.rint(values)) & (np.abs(values) < 2**63)
        keys = np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64))
        return keys.view(np.uint64)
    codes, labels = pd.factorize(column)
    text = np.array([*map(str, labels.to_numpy(object)), ""], object)
    return pd.util.hash_array(text, categorize=False)[codes]
