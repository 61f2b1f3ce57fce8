"""Which columns of an unknown file to check, judged from their names and a sample of rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.data import shapes
from dask_outliers.data.dtypes import holds_numbers, to_floats
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.numerics.arrays import Array
from dask_outliers.report.aggregates import Kept

_SAMPLE_ROWS = 20_000  # show a value that one row in a few thousand holds
_SAMPLE_CELLS = 2_000_000  # bounds the sample's memory in a wide file
_BLOCK_ROWS = 1_000_000  # bounds the memory of their hashes
_FEW_VALUES = 10  # the digits of a one-place code
_FEW_CLASSES = 50  # of a usual list of codes; more are too rare each for a model to learn
_ROWS_PER_VALUE = 5  # below this, few values mean only few rows
_LEAST_FILLED = 0.25  # of the fullest column; a sparser one would be mostly made up by its fills
_MANY_ZEROS = 0.2  # such a spike bends a normal's centre and spread
_LEAST_SERIAL = 20  # fewer rows may rise in step by chance
_MOSTLY = 0.9  # leaves room for gaps and slips in a column of ids or dates
_CLASHES = 100  # measurements so dense would repeat a value about half as many times as this
_ID = re.compile(r"\b(id|idnr|idno|ident|identifier|seqn|key|uuid|caseid|hhid|pid|serial)\b|\bnr$")
_CODE = re.compile(
    r"\b(code|zip|zipcode|postcode|fips|nace|naics|isic|phone|stratum|strata|psu|cluster)\b"
    r"|^(year|month|date|wave|period|region|state|county|district|sector|industry)$"
    r"|^sdmv(stra|psu)$"
)
_DESIGN = re.compile(r"\b(stratum|strata|psu|cluster)\b|^sdmv(stra|psu)$")
_TIME = re.compile(r"^(year|month|day|date|wave|period)$")
_DATE = re.compile(r"\d{4}[-/.]\d\d?\b|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{2,4}\b|\d\d?:\d\d")
_SAMPLING_WEIGHT = re.compile(
    r"\b(sampl\w*|survey|design|final|person|household) ?(weight|wgt|wt)s?\b"
    r"|^(pweight|pwgt|wgt|wght|perwt|hhwt|wt(mec|int)\w*( \w+)*)$"
)
_WEIGHT = re.compile(r"^(weights?|wt|w)$")
_BODY = re.compile(r"\b(height|length|ht|bmi|waist|width)\b")
# Why a column is no measurement, though it may be a count, a scale or a category.
_NO_NUMBERS = "not numbers"
_NAMED_CODE = "named like a code"
_FEW_WHOLE = "a few whole values, like a code"
_NUMBERED = "numbered from 1, like a code"
# Why it is none of those either.
_DATED = "a date or a time"
TOO_MANY_LABELS = "too many different values for a category"


def _sample(rows: pd.DataFrame, offset: int, size: int) -> Kept:
    """The rows whose positions hash lowest, which no partitioning changes."""
    positions = np.arange(offset, offset + len(rows))
    return Kept.of(pd.util.hash_array(positions), positions, rows, size)


def sample(frame: Frame) -> pd.DataFrame:
    """A bounded sample in the file's order, indexed by position, from one pass."""
    size = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(schema(frame).shape[1], 1))
    kept = reduce_placed_rows(frame, Job(_sample, size), _BLOCK_ROWS)
    rows = kept.rows.set_axis(kept.positions).sort_index()
    nested = [name for name, column in rows.items() if _is_nested(column)]
    return rows.assign(**dict.fromkeys(nested, b"nested"))  # neither numbers nor labels


def _is_nested(column: pd.Series) -> bool:
    return any(map(pd.api.types.is_list_like, column.dropna()[:1]))


def _words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower().strip()


def observed(column: pd.Series, codes: Collection[float] = ()) -> Array:
    """A numeric column's finite values that are not codes, sorted."""
    values = to_floats(column)
    return np.sort(values[np.isfinite(values) & ~np.isin(values, list(codes))])


def _is_serial(column: pd.Series) -> bool:
    """Whether the values are whole numbers that rise in step with the rows."""
    if column.count() > _MOSTLY * len(column):
        column = column.dropna()
    if not holds_numbers(column) or len(column) < _LEAST_SERIAL:
        return False
    values = to_floats(column)
    if not np.isfinite(values).all() or (values % 1).any():
        return False
    steps = np.diff(values) / np.diff(column.index)
    shuffled = np.ptp(values) == len(values) - 1 and column.is_unique
    return bool(shuffled or (np.mean(steps > 0) > _MOSTLY and np.median(steps) < 1.5))


def _never_clashes(column: pd.Series) -> bool:
    """Whether whole numbers lie too densely to be all different by chance."""
    return column.is_unique and len(column) ** 2 > _CLASHES * np.ptp(observed(column))


def find_id(rows: pd.DataFrame, taken: Collection[str]) -> str | None:
    """The column that names the records: no value twice, and named or numbered like an id."""
    unique = [n for n, c in rows.items() if n not in taken and c.notna().all() and c.is_unique]
    named = [name for name in unique if _ID.search(_words(name))]
    serial = [name for name in unique if _is_serial(rows[name])]
    text = [name for name in unique if pd.api.types.is_string_dtype(rows[name])]
    return next(iter(named + serial + text), None)


def _described_class(rows: pd.DataFrame, name: str) -> str | None:
    """A column of codes within each of which this column is constant."""
    for other, codes in rows.items():
        if other != name and _CODE.search(_words(other)):
            per_class = rows[name].groupby(codes, observed=True).nunique()
            if 1 < len(per_class) <= len(rows) / _ROWS_PER_VALUE and per_class.max() == 1:
                return other
    return None


def find_weights(rows: pd.DataFrame, taken: Collection[str]) -> tuple[str, str] | None:
    """The one column that is surely a sampling weight, and why. A "weight" may be in kilograms."""
    found = []
    for name, column in rows.items():
        if name in taken or not holds_numbers(column) or not (to_floats(column) >= 0).all():
            continue
        if _SAMPLING_WEIGHT.search(_words(name)):
            found.append((name, "named like a sampling weight"))
        elif _WEIGHT.search(_words(name)) and (other := _described_class(rows, name)):
            found.append((name, f"named like a weight, and constant within {other!r}"))
    return found[0] if len(found) == 1 else None


def _by_name(rows: pd.DataFrame, name: str, *, whole: bool) -> str | None:
    words = _words(name)
    bodily = any(_BODY.search(_words(other)) for other in rows.columns)
    if _SAMPLING_WEIGHT.search(words) or (_WEIGHT.search(words) and not bodily):
        return "perhaps a sampling weight: if so, pass it as --weights"
    if whole and (_ID.search(words) or _is_serial(rows[name]) or _never_clashes(rows[name])):
        return "an identifier"
    return _NAMED_CODE if whole and _CODE.search(words) else None


def _objection(rows: pd.DataFrame, name: str, codes: Collection[float]) -> str | None:
    if not rows[name].notna().any():
        return "empty"
    if not holds_numbers(rows[name]):
        return _NO_NUMBERS
    values = observed(rows[name], codes)
    distinct = np.unique(values)
    if len(distinct) < 2:
        return "one value only"
    whole = not (distinct % 1).any()
    if reason := _by_name(rows, name, whole=whole):
        return reason
    repeated = len(values) >= _ROWS_PER_VALUE * len(distinct)
    if whole and (len(distinct) == 2 or (repeated and len(distinct) <= _FEW_VALUES)):
        return _FEW_WHOLE
    if repeated and (other := _described_class(rows, name)):
        return f"constant within {other!r}"
    if whole and repeated and distinct[0] == 1 and distinct[-1] == len(distinct) <= _FEW_CLASSES:
        return _NUMBERED
    return None


def _answers(column: pd.Series, codes: Collection[float]) -> pd.Series:
    return pd.Series(observed(column, codes)) if holds_numbers(column) else column.dropna()


def _no_category(name: str, answers: pd.Series) -> str | None:
    """Why a column of labels or codes does not sort the records into a few classes."""
    words = _words(name)
    held = types.infer_dtype(answers)
    if held.startswith(("date", "time", "period")) or _TIME.search(words):
        return _DATED
    if held not in ("string", "boolean", "categorical", "floating"):
        return _NO_NUMBERS
    if answers.astype(str).str.match(_DATE.pattern).mean() > _MOSTLY:
        return _DATED
    if _DESIGN.search(words):
        return "part of the sample's design: if it should count, pass it as --by or --covariates"
    n_labels = answers.nunique()
    if n_labels < 2:
        return "one value only"
    if _ID.search(words) or n_labels == len(answers):
        return "an identifier or free text"
    if n_labels > max(min(len(answers) / _ROWS_PER_VALUE, _FEW_CLASSES), 2):
        return TOO_MANY_LABELS
    return None


def pick(
    rows: pd.DataFrame,
    candidates: Sequence[str],
    codes: dict[str, list[float]],
    *,
    whole_files: bool,
) -> tuple[dict[str, str], list[str]]:
    """The candidates to leave out, each with why; and those whose numbers stand for categories.

    Only a method for `whole_files` gets more than the measurements.
    """
    reasons = {name: _objection(rows, name, codes.get(name, ())) for name in candidates}
    answers = {name: _answers(rows[name], codes.get(name, ())) for name in candidates}
    measured = [name for name in candidates if not reasons[name]]
    coded = [name for name in candidates if reasons[name] == _NAMED_CODE]
    for name in candidates if whole_files else ():
        if reasons[name] in (_NO_NUMBERS, _NAMED_CODE):
            reasons[name] = _no_category(name, answers[name])
        elif reasons[name] in (_FEW_WHOLE, _NUMBERED):  # the fit tells a count from a scale
            reasons[name] = _DATED if _TIME.search(_words(name)) else None
    usable = [name for name in candidates if not reasons[name]]
    fullest = max((len(answers[name]) for name in measured or usable), default=0)
    reasons |= {n: "mostly empty" for n in usable if len(answers[n]) < _LEAST_FILLED * fullest}
    left_out = {name: reason for name, reason in reasons.items() if reason}
    return left_out, [name for name in coded if name not in left_out]


def has_many_zeros(values: Array) -> bool:
    """Whether zeros are a class of their own among amounts, and not the low end of a count."""
    if not len(values) or values[0] < 0 or np.mean(values == 0) < _MANY_ZEROS:
        return False
    others = values[values > 0]
    return len(np.unique(others)) > _FEW_VALUES and shapes.middle_tie(others)[1] < 0.5
