"""Which columns of an unknown file to check, judged from their names and a sample of rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.cli.clues import design, identifiers, times
from dask_outliers.cli.clues.names import CODE, DESIGN, words
from dask_outliers.cli.clues.values import FEW_VALUES, ROWS_PER_VALUE, described_class, observed
from dask_outliers.data import shapes
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.engine.maps import reduce_placed_rows
from dask_outliers.engine.partitions import Frame, Job, schema
from dask_outliers.numerics.arrays import Array
from dask_outliers.report.aggregates import Kept

_SAMPLE_ROWS = 20_000  # show a value that one row in a few thousand holds
_SAMPLE_CELLS = 2_000_000  # bounds the sample's memory in a wide file
_BLOCK_ROWS = 1_000_000  # bounds the memory of their hashes
_FEW_CLASSES = 50  # of a usual list of codes; more are too rare each for a model to learn
_LEAST_FILLED = 0.25  # of the fullest column; a sparser one would be mostly made up by its fills
_MANY_ZEROS = 0.2  # such a spike bends a normal's centre and spread
# What the default method adds to the scores.
_SCORES = ("outlier", "outlier_score", "n_observed", "distance2", "p_value", "posterior")
# Why a column is no measurement, though it may be a count, a scale or a category.
_NO_NUMBERS = "not numbers"
_NAMED_CODE = "named like a code"
_FEW_WHOLE = "a few whole values, like a code"
_NUMBERED = "numbered from 1, like a code"
# Why it is none of those either.
FREE_TEXT = "an identifier or free text"
TOO_MANY_LABELS = "too many different values for a category"


def _sample(rows: pd.DataFrame, offset: int, size: int) -> Kept:
    """The rows whose positions hash lowest, which no partitioning changes."""
    positions = np.arange(offset, offset + len(rows), dtype=np.int64)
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


def _is_result(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column is a flag, a score or a status such as a run writes."""
    prefixes = [name.removesuffix(score) for score in _SCORES if name.endswith(score)]
    if any(f"{prefix}outlier_score" in rows.columns for prefix in prefixes):
        return True
    return name.endswith("_status") and bool(rows[name].eq("observed").any())


def _period_of(rows: pd.DataFrame, name: str) -> str | None:
    """A period within which a column is constant, so that it describes no record."""
    for other in filter(times.named_like_period, rows.columns):
        per_period = rows[name].groupby(rows[other], observed=True).nunique()
        repeated = 1 < len(per_period) <= rows[name].count() / ROWS_PER_VALUE
        if repeated and per_period.max() == 1:
            return other
    return None


def _objection(
    rows: pd.DataFrame, name: str, codes: Collection[float], unit: str | None
) -> str | None:
    if not rows[name].notna().any():
        return "empty"
    if _is_result(rows, name):
        return "a result of an earlier run"
    if not holds_numbers(rows[name]):
        return times.objection(rows[name]) or _NO_NUMBERS
    values = observed(rows[name], codes)
    distinct = np.unique(values)
    if len(distinct) < 2:
        return "one value only"
    whole = not (distinct % 1).any()
    if reason := times.objection(rows[name]) or identifiers.objection(rows, name):
        return reason
    if period := _period_of(rows, name):
        return f"constant within {period!r}"
    if whole and CODE.search(words(name)):
        return _NAMED_CODE
    repeated = len(values) >= ROWS_PER_VALUE * len(distinct)
    if whole and (len(distinct) == 2 or (repeated and len(distinct) <= FEW_VALUES)):
        return _FEW_WHOLE
    if repeated and (other := described_class(rows, name, unit)):
        return f"constant within {other!r}"
    if whole and repeated and distinct[0] == 1 and distinct[-1] == len(distinct) <= _FEW_CLASSES:
        return _NUMBERED
    return None


def _answers(column: pd.Series, codes: Collection[float]) -> pd.Series:
    return pd.Series(observed(column, codes)) if holds_numbers(column) else column.dropna()


def _no_category(name: str, answers: pd.Series) -> str | None:
    """Why a column of labels or codes does not sort the records into a few classes."""
    if types.infer_dtype(answers) not in ("string", "boolean", "categorical", "floating"):
        return _NO_NUMBERS
    if DESIGN.search(words(name)):
        return design.STRATA
    n_labels = answers.nunique()
    if n_labels < 2:
        return "one value only"
    if identifiers.named_like_id(name) or n_labels == len(answers):
        return FREE_TEXT
    if n_labels > max(min(len(answers) / ROWS_PER_VALUE, _FEW_CLASSES), 2):
        return TOO_MANY_LABELS
    return None


def pick(
    rows: pd.DataFrame,
    candidates: Sequence[str],
    codes: dict[str, list[float]],
    *,
    whole_files: bool,
    unit: str | None = None,
) -> tuple[dict[str, str], list[str]]:
    """The candidates to leave out, each with why; and those whose numbers stand for categories.

    Only a method for `whole_files` gets more than the measurements. `unit` is a panel's id.
    """
    reasons = {name: _objection(rows, name, codes.get(name, ()), unit) for name in candidates}
    answers = {name: _answers(rows[name], codes.get(name, ())) for name in candidates}
    measured = [name for name in candidates if not reasons[name]]
    coded = [name for name in candidates if reasons[name] == _NAMED_CODE]
    for name in candidates if whole_files else ():
        if reasons[name] in (_NO_NUMBERS, _NAMED_CODE):
            reasons[name] = _no_category(name, answers[name])
        elif reasons[name] in (_FEW_WHOLE, _NUMBERED):  # the fit tells a count from a scale
            reasons[name] = None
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
    return len(np.unique(others)) > FEW_VALUES and shapes.middle_tie(others)[1] < 0.5
