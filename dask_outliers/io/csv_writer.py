"""Lines of CSV from columns of text. What a spreadsheet would run as a formula is made inert."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from dask_outliers.errors import DataError
from dask_outliers.io import buffers
from dask_outliers.io.cells import pc
from dask_outliers.io.restoring import HOLDS
from dask_outliers.io.stored import Dialect

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_MAY_START_FORMULA = np.isin(np.arange(256), list(b"=+-@ \t\r\n\f\v"))
_NUMBER = r"^\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*$"


def _field(text: pa.Array, dialect: Dialect, *, is_text: bool) -> pa.Array:
    content = bytes(buffers.content(text))
    if is_text and _MAY_START_FORMULA[buffers.letters(text, 0)].any():
        match = pc.match_substring_regex
        live = pc.and_not(match(text, _FORMULA), match(text, _NUMBER))
        text = pc.if_else(live, pc.utf8_replace_slice(text, 0, 0, "'"), text)
    always = is_text and dialect.quotes_text
    special = f'{dialect.sep}"\r\n'
    if not (always or any(sign in content for sign in special.encode())):
        return text
    doubled = pc.replace_substring(text, '"', '""') if b'"' in content else text
    quoted = pc.binary_join_element_wise('"', doubled, '"', "")
    if always:
        return quoted
    return pc.if_else(pc.match_substring_regex(text, f"[{re.escape(special)}]"), quoted, text)


def _fields(column: pa.ChunkedArray, dialect: Dialect, *, is_text: bool) -> pa.Array:
    """Each label of a coded column is looked at just once."""
    if not pa.types.is_dictionary(column.type):
        return _field(column.cast(pa.string()).combine_chunks(), dialect, is_text=is_text)
    return pa.concat_arrays(
        [
            _field(own.dictionary.cast(pa.string()), dialect, is_text=is_text).take(own.indices)
            for own in column.chunks
        ]
    )


def _encoded(content: memoryview, dialect: Dialect) -> bytes | memoryview:
    if dialect.encoding == "utf-8":
        return content
    try:
        return str(content, "utf-8").encode(dialect.encoding)
    except UnicodeError as error:
        raise DataError(
            f"the input's encoding cannot hold a value ({error}). Name its true encoding, or write "
            "plain CSV, which is UTF-8."
        ) from None


def lines(table: pa.Table, dialect: Dialect) -> bytes | memoryview:
    """Of a table that `restoring.table_of` has made."""
    if not len(table):
        return b""
    fields = [
        _fields(column, dialect, is_text=HOLDS not in (field.metadata or {}))
        for field, column in zip(table.schema, table.columns, strict=True)
    ]
    join = pc.binary_join_element_wise
    if len(fields) == 1:  # an empty line would be no row
        fields[0] = fields[0].fill_null('""')
    fields[-1] = join(fields[-1], "", dialect.newline, null_handling="replace")
    return _encoded(buffers.content(join(*fields, dialect.sep, null_handling="replace")), dialect)


def header(names: list[str], dialect: Dialect) -> bytes:
    row = pa.table([[name] for name in names], names=list(map(str, range(len(names)))))
    return dialect.mark + bytes(lines(row, dialect))
