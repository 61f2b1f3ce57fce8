"""Numbers that name something: ids, row numbers, postcodes, phone numbers and coordinates."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.cli.clues import times
from dask_outliers.cli.clues.names import CODE, words
from dask_outliers.cli.clues.values import MOSTLY, is_whole, observed, stands_alone
from dask_outliers.data.dtypes import holds_numbers, to_floats

IDENTIFIER = "an identifier"
_LEAST_SERIAL = 20  # fewer rows may rise in step by chance
_CLASHES = 100  # measurements so dense would repeat a value about half as many times as this
_LEAST_PHONE = 1e6  # seven digits; a smaller "phone" is a bill or a count
_LEAST_POSTCODE = 100  # three digits
_LONG = 1e8  # amounts of nine digits or more seldom all have the same number of them
_LEAST_LONG = 50  # values; fewer may have one length by chance
_UNITS = (
    "firm|company|enterprise|establishment|business|plant|farm|store|shop|school|hospital|bank"
    "|person|individual|respondent|subject|patient|participant|student|child|customer|client"
    "|household|hh|family|case|unit|record|account|interview|interviewer|questionnaire"
)
_ID = re.compile(
    r"\b(id|idnr|idno|idnum|idcode|ident|identifier|seqn|key|uuid|serial|pernum|ssn|ein|siren"
    r"|siret|gvkey|permno|cusip|duns)\b|\bnr$"
    rf"|^({_UNITS}) ?(no|nr|num|number)$|^id({_UNITS}|pers|ind)$"
    # A word that ends in "id", unless it is an English one such as paid, acid or lipid.
    r"|\b(?!(\w*(ac|lip|rap|val|sol|hum|cov|br|gr|orb|flu|qu|a|o)|b|k|m|d|l|r)id\b)\w+id( \d+)?$"
)
_UNIT = re.compile(rf"^({_UNITS}|country|state|county|city|region|municipality)( name| code)?$")
_ROW_NUMBER = re.compile(r"^(row ?(names?|no|nr|num|number|id)?|obs|index|unnamed \d+|column 1|)$")
_POSTCODE = re.compile(r"\b(zip|zipcode|zcta|postcode|postal|postalcode|post code|plz|npa|cep)\b")
_PHONE = re.compile(r"phone|\b(tel|telefon|telefono|mobile|cell|fax|contact)\b")
_COORDINATE = re.compile(r"\b(latitude|longitude|easting|northing)\b|^(lat|lon|lng)$")


def named_like_id(name: str) -> bool:
    return bool(_ID.search(words(name)))


def named_like_unit(name: str) -> bool:
    """Whether a name is that of an id, or of something that a survey follows, such as a firm."""
    return named_like_id(name) or bool(_UNIT.search(words(name)))


def _is_serial(column: pd.Series) -> bool:
    """Whether the values are whole numbers that rise in step with the rows."""
    if column.count() > MOSTLY * len(column):
        column = column.dropna()
    if not holds_numbers(column) or len(column) < _LEAST_SERIAL:
        return False
    values = to_floats(column)
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    steps = np.diff(values) / np.diff(column.index)
    shuffled = np.ptp(values) == len(values) - 1 and column.is_unique
    return bool(shuffled or (np.mean(steps > 0) > MOSTLY and np.median(steps) < 1.5))


def _never_clashes(column: pd.Series) -> bool:
    """Whether whole numbers lie too densely to be all different by chance."""
    return column.is_unique and len(column) ** 2 > _CLASHES * np.ptp(observed(column))


def _is_long(column: pd.Series) -> bool:
    """Whether whole numbers are long, nearly all different, and nearly all of one length."""
    values = observed(column)
    if len(values) < _LEAST_LONG or values[0] < _LONG or column.nunique() < MOSTLY * len(values):
        return False
    lengths = np.floor(np.log10(values))
    return bool(np.mean(lengths == np.median(lengths)) > (1 + MOSTLY) / 2)


def is_row_number(column: pd.Series) -> bool:
    """Whether a column only counts the rows, so that it matches nothing in another file."""
    if not is_whole(column) or not column.is_unique:
        return False
    if _ROW_NUMBER.search(words(str(column.name))):
        return column.is_monotonic_increasing or _is_serial(column)
    shifts = to_floats(column) - column.index.to_numpy()
    counts = shifts[0] in (0, 1) and (shifts == shifts[0]).all()
    return bool(counts and not named_like_unit(str(column.name)))


def objection(rows: pd.DataFrame, name: str) -> str | None:
    """Why a column of numbers names things, and measures nothing."""
    column, spelt = rows[name], words(name)
    if _COORDINATE.search(spelt):
        return "a coordinate"
    if not is_whole(column):
        return None
    middle = np.median(observed(column))
    if _POSTCODE.search(spelt) and middle >= _LEAST_POSTCODE:
        return "a postcode"
    if _PHONE.search(spelt) and middle >= _LEAST_PHONE:
        return "a phone number"
    if named_like_id(name) or is_row_number(column):
        return IDENTIFIER
    if _is_serial(column) or _never_clashes(column):
        return IDENTIFIER
    if re.fullmatch(_UNITS, spelt) and column.is_monotonic_increasing:
        return IDENTIFIER
    return IDENTIFIER if _is_long(column) and stands_alone(rows, name) else None


def find_id(rows: pd.DataFrame, taken: Collection[str]) -> str | None:
    """The column that names the records: no value twice, and named or numbered like an id."""
    unique = [n for n, c in rows.items() if n not in taken and c.notna().all() and c.is_unique]
    counters = [name for name in unique if is_row_number(rows[name])]
    real = [name for name in unique if name not in counters]
    text = [name for name in real if types.is_string_dtype(rows[name])]
    whole = [name for name in real if is_whole(rows[name])]
    named = [name for name in real if named_like_id(name) and name in (*text, *whole)]
    numbered = [name for name in whole if objection(rows, name) == IDENTIFIER]
    numbered += [name for name in whole if CODE.search(words(name))]
    units = [name for name in (*numbered, *text) if named_like_unit(name)]
    dates = [name for name in text if times.objection(rows[name])]
    text = [name for name in text if name not in dates]
    codes = [name for name in text if not rows[name].str.contains(" ").any()]
    return next(iter([*named, *units, *numbered, *codes, *text, *counters, *dates]), None)
