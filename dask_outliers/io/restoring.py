"""A result's columns as they are written: each cell as it was read, unless it changed."""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_outliers.data import annex
from dask_outliers.errors import DataError
from dask_outliers.io import stored, tagged
from dask_outliers.io.cells import pc
from dask_outliers.io.formats import Format
from dask_outliers.io.stored import Heading, Origin

#: The key of a field's metadata that says what its text is: NUMBERS, or `stored.TAGGED`.
HOLDS = b"holds"
NUMBERS = b"numbers"
_EXPONENTS = 1e9  # Arrow writes whole numbers from about this size with an exponent


class Source(NamedTuple):
    """A column of the input: how it was written, its cells as read, and those that changed.

    One that is `checked` must be plain numbers in a plain CSV file.
    """

    heading: Heading
    form: str
    cells: Any
    changed: np.ndarray | None = None
    checked: bool = True

    def serves(self, target: Format) -> bool:
        """Whether the cells as read are right in that format too."""
        holds = self.heading.holds
        legible = self.heading.plain or not (self.checked or self.heading.decimal == ",")
        if holds == stored.TEXT:
            return target.name == "csv" and (target.same or legible)
        as_text = holds == stored.TAGGED and target.name == "csv" and legible
        return holds == stored.VALUES or as_text or target.name == self.form


def as_read(
    rows: pd.DataFrame, origin: Origin, checked: Collection[Hashable]
) -> dict[Hashable, Source]:
    """Of rows that have a file's columns first, and the same as they were read in their annex."""
    return {
        name: Source(heading, origin.form, rows[annex.as_read(k)], checked=name in checked)
        for k, (name, heading) in enumerate(zip(rows.columns, origin.headings, strict=False))
    }


def arrow(column: pd.Series) -> pa.ChunkedArray:
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of several types
        values = pa.array(column.map(str, na_action="ignore"), pa.string(), from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def is_number(own: pa.DataType) -> bool:
    return pa.types.is_integer(own) or pa.types.is_floating(own) or pa.types.is_decimal(own)


def decoded(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def spelt(values: pa.ChunkedArray, decimal: str = ".") -> pa.ChunkedArray:
    """As text. A number has the fewest digits that give it back."""
    values = decoded(values)
    own = values.type
    if pa.types.is_timestamp(own) or pa.types.is_duration(own):
        cells = [None if cell is pd.NaT else tagged.spelt(cell) for cell in values.to_pandas()]
        return pa.chunked_array([cells], pa.string())
    text = (values.cast(pa.float32()) if own == pa.float16() else values).cast(pa.string())
    if pa.types.is_floating(own):
        numbers = values.to_numpy()
        size = np.abs(numbers)
        if (whole := (size >= _EXPONENTS) & (size < 2**63) & (numbers == np.rint(numbers))).any():
            digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
            text = pc.if_else(whole, digits, text)
    return pc.replace_substring(text, ".", decimal) if is_number(own) and decimal != "." else text


def _replaced(cells: pa.ChunkedArray, changed: np.ndarray, new: pa.ChunkedArray) -> pa.ChunkedArray:
    """With the `new` values, one for each changed cell."""
    places = np.where(changed, len(cells) + changed.cumsum() - 1, np.arange(len(cells)))
    return pa.chunked_array([*cells.chunks, *new.cast(cells.type).chunks], cells.type).take(places)


def _typed(column: pd.Series, cells: pa.ChunkedArray, changed: np.ndarray) -> pa.ChunkedArray:
    """The type is the stored one, unless a reviewer's value needs a wider."""
    new = decoded(arrow(column[changed]))
    plain = decoded(cells)
    widened = column.dtype.kind == "f" and not pa.types.is_floating(plain.type)
    if widened:
        plain = plain.cast(pa.float64())
    try:
        both = _replaced(plain, changed, new) if changed.any() else plain
    except pa.ArrowException as error:
        raise DataError(f"a new value of {column.name!r} does not fit its type: {error}") from None
    if widened or not pa.types.is_dictionary(cells.type):
        return both
    return cells if both is plain else both.dictionary_encode().cast(cells.type)


def restored(column: pd.Series, source: Source | None, target: Format) -> tuple[Any, bytes]:
    """A column's values in Arrow, and what they hold if that is text which stands for more."""
    decimal = target.dialect.decimal
    if source is not None and target.same:
        decimal = source.heading.decimal or decimal
    numbers = NUMBERS * (column.dtype.kind in "biuf")
    if source is None or not source.serves(target):
        values = arrow(column)
    elif source.heading.holds in (stored.VALUES, stored.NATIVE):
        values = arrow(source.cells)
        if source.changed is not None:
            values = _typed(column, values, source.changed)
    else:
        values = arrow(source.cells)
        has_tags = source.heading.holds == stored.TAGGED
        if has_tags and target.name == "csv":
            values = pc.utf8_slice_codeunits(values, 1)
            has_tags = False
        if source.changed is not None and source.changed.any():
            new = arrow(column[source.changed])
            if has_tags:
                new = pa.chunked_array([list(map(tagged.tagged, new.to_pylist()))], pa.string())
            if pa.types.is_boolean(new.type):
                new = pc.if_else(new, *source.heading.truths)
            values = _replaced(values, source.changed, spelt(new, decimal))
        return values, stored.TAGGED.encode() if has_tags else numbers
    if target.name != "csv":
        return values, b""
    if pa.types.is_dictionary(values.type) and stored.is_text(values.type.value_type):
        return values, b""
    return spelt(values, decimal), NUMBERS if is_number(values.type) else numbers


def described(table: pa.Table, rows: pd.DataFrame, target: Format) -> pa.Table:
    """With what lets pandas read Parquet back with its dtypes, as far as it can name them."""
    if target.name != "parquet":
        return table
    own = rows.iloc[:0].set_axis(table.column_names, axis=1)
    own = own[[name for name, dtype in own.dtypes.items() if not isinstance(dtype, pd.ArrowDtype)]]
    schema = pa.Schema.from_pandas(own, preserve_index=False)
    about = schema.pandas_metadata
    same = {field.name for field in schema if field.type == table.schema.field(field.name).type}
    texts = {name for name, dtype in own.dtypes.items() if isinstance(dtype, pd.StringDtype)}
    kept = same | {name for name in texts if table.schema.field(name).type == pa.string()}
    about["columns"] = [column for column in about["columns"] if column["name"] in kept]
    return table.replace_schema_metadata({b"pandas": json.dumps(about).encode()})


def table_of(rows: pd.DataFrame, sources: Mapping[Hashable, Source], target: Format) -> pa.Table:
    """Some rows as they are to be written. For CSV every column is text, which may be coded."""
    fields = []
    columns = []
    for name, column in rows.items():
        source = sources.get(name)
        values, holds = restored(column, source, target)
        shown = source.heading.spelt if source and target.same else str(name)
        fields.append(pa.field(shown, values.type, metadata={HOLDS: holds} if holds else None))
        columns.append(values)
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))
