"""Warnings of values that stand for a gap: zeros, codes, and words among numbers."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.cli.clues.names import SIZE, words
from dask_outliers.cli.clues.values import FEW_VALUES, MOSTLY, ROWS_PER_VALUE
from dask_outliers.data import shapes
from dask_outliers.data.dtypes import holds_numbers, to_floats
from dask_outliers.errors import listing
from dask_outliers.numerics.arrays import Array

_LEAST = 3  # cells; fewer are slips, which the model flags
_LOW_END = 0.02  # the quantile that stands for the least value, whatever a few errors
_FAR_ABOVE = 0.45  # the low end over the median: bodies keep above this, and amounts do not
_BODY_ABOVE = 0.1  # the same for what is named like a body measure, which may be skewed
_FAR_STEPS = 4  # of the column's grain, between 0 and its low end: no mere gap in a count
_HEAP = 3.0  # times the count of the highest true values, which a thinning tail never reaches
_TOP_LEVEL = 0.02  # a scale's top level has this share, where a count thins out
_SOME_NUMBERS = 0.05  # of a column's cells; free text has fewer that are numbers
_RARE = 0.1  # few questions are refused more often
_NAMED = 8  # columns in one warning, as in any other listing
_BODY = re.compile(
    rf"{SIZE.pattern}|\b(weight|wt|mass|pulse|heart|bp|sbp|dbp|skin|triceps|subscapular|ldl|hdl)\b"
    r"|diastol|systol|pressure|glucose|insulin|chol|globin|creatinin|albumin|thickness|^bmx|^bpx"
)
_AMOUNT = re.compile(
    r"wage|salar|earn|inc(ome)?\b|invest|spend|spent|exp|cost|pay|paid|rent|tax|sales|turnover"
    r"|revenue|profit|debt|loan|saving|benefit|pension|bonus|subsid|transfer|import|purchase"
    r"|amount|value|hours|hrs|weeks|wks|days|months|years|minutes|time|staff|employ|number|count"
    r"|gain|loss|change|diff|share|percent|pct|lohn|umsatz|salaire|revenu"
)
_TOP_CODE = re.compile(r"[789]|9+[6-9]|9+\.9+|88+|77+")
_SERIAL = r"\d{8,}"  # too long for every value of a measurement
_NUMBER = r"[-+]?[$€£]?\d[\d.,' ]*%?"


def _flag(pairs: Iterable[tuple[str, float]]) -> str:
    return "--missing " + shlex.quote(",".join(f"{name}={code:.15g}" for name, code in pairs))


def _far_codes(values: Mapping[str, Array]) -> list[str]:
    found = {name: shapes.suspicious_codes(ordered) for name, ordered in values.items()}
    return [
        f"{code:.15g} is frequent in {listing(n for n in found if code in found[n])}, and far from "
        f"the other values. If it means no answer, pass --missing {code:.15g}."
        for code in sorted({code for codes in found.values() for code in codes})
    ]


def _end_codes(ordered: Array) -> list[float]:
    """Codes just beyond the answers: 9 on a scale to 5, 99 among ages, -1 among amounts."""
    values, counts = np.unique(ordered, return_counts=True)
    found = []
    if len(values) > FEW_VALUES and values[0] == -1 and values[1] >= 0:
        runs_on = values[1] == 0 and values[2] <= 1 and counts[0] < counts[2]  # a thinning tail
        found += [-1.0] * bool(counts[0] >= _LEAST and not runs_on)
    for first in range(len(values) - 1, 1, -1):
        if not _TOP_CODE.fullmatch(f"{values[first]:.15g}"):
            break
        below, held = counts[:first], counts[first:].sum()
        step = np.median(np.diff(values[:first][-FEW_VALUES:]))
        scale = first <= FEW_VALUES + 1 and step == 1 and below[-1] >= _TOP_LEVEL * len(ordered)
        heaped = held >= _HEAP * np.median(below[-ROWS_PER_VALUE:])
        if values[-1] < 9 and held > _RARE * len(ordered):  # a true 7 or 8, as of cylinders
            break
        if values[first] - values[first - 1] >= 2 * step and held >= _LEAST and (scale or heaped):
            return [*found, *values[first:].tolist()]
    return found


def codes(values: Mapping[str, Array]) -> list[str]:
    """Warnings of codes among the sorted values of some columns."""
    near = [
        (name, code)
        for name, ordered in values.items()
        for code in _end_codes(ordered)
        if code not in shapes.suspicious_codes(ordered)
    ]
    found = _far_codes(values)
    if near:
        names = listing(dict.fromkeys(name for name, _ in near), _NAMED)
        found.append(
            f"A value that looks like a code lies just beyond the answers in {names}. "
            f"If it means no answer, pass {_flag(near)}."
        )
    return found


def _follow_a_class(rows: pd.DataFrame, name: str) -> bool:
    """Whether a column of classes says which cells are 0, as having no job does of hours."""
    zero = pd.Series(to_floats(rows[name]) == 0, rows.index)[rows[name].notna()]
    for other, classes in rows.items():
        if other != name and classes.nunique() <= FEW_VALUES:
            shares = zero.groupby(classes, observed=True).transform("mean")
            if (shares[zero] > MOSTLY).mean() > MOSTLY:
                return True
    return False


def _zeros_are_gaps(rows: pd.DataFrame, name: str, ordered: Array) -> bool:
    n_zeros, others = np.count_nonzero(ordered == 0), ordered[ordered > 0]
    if n_zeros < _LEAST or len(np.unique(others)) <= FEW_VALUES or _AMOUNT.search(words(name)):
        return False
    if np.count_nonzero(ordered < 0) > n_zeros:
        return False
    low, middle = shapes.quantiles(others, _LOW_END, 0.5)
    if low < _FAR_STEPS * np.diff(np.unique(others)).min():  # the start of a count
        return False
    if _BODY.search(words(name)):
        return bool(low >= _BODY_ABOVE * middle)
    apart = low >= _FAR_ABOVE * middle and np.count_nonzero(others < low / 2) < n_zeros / _HEAP
    return bool(apart and n_zeros < len(others) and not _follow_a_class(rows, name))


def zeros(rows: pd.DataFrame, values: Mapping[str, Array]) -> list[str]:
    """A warning of zeros in columns that cannot be 0."""
    names = [name for name, ordered in values.items() if _zeros_are_gaps(rows, name, ordered)]
    message = (
        f"The zeros in {listing(names, 2 * _NAMED)} lie far below the other values, and count as "
        f"true. If they mean not measured, pass {_flag((name, 0) for name in names)}."
    )
    return [message] if names else []


def codes_among_labels(rows: pd.DataFrame, items: list[str]) -> list[str]:
    """A model keeps codes for columns of numbers only."""
    labelled = [name for name, column in rows.items() if not holds_numbers(column)]
    found = {item: [name for name in labelled if rows[name].isin([item]).any()] for item in items}
    return [
        f"{item} counts as a label in {listing(names)}, since a number in --missing does not "
        "apply to text. Blank it there, or leave that column out of --columns."
        for item, names in found.items()
        if names
    ]


def words_among_numbers(column: pd.Series) -> str | None:
    """A warning of a column of text that would be a measurement but for a few words."""
    cells = column.dropna()
    if not len(cells) or not types.is_string_dtype(cells):
        return None
    numbers = cells.str.fullmatch(_NUMBER).astype(bool)
    if numbers.mean() < _SOME_NUMBERS or cells[numbers].nunique() <= FEW_VALUES:
        return None
    if cells.str.match(r"0\d").any() or cells[numbers].str.fullmatch(_SERIAL).all():
        return None
    strays = cells[~numbers].value_counts().index[:_LEAST].tolist()
    which = f"such as {listing(strays)}" if strays else "as the note on reading it says"
    return (
        f"{column.name!r} has other text among its numbers, {which}, so it is read as text. "
        f"If that means no answer, pass --missing {shlex.quote(','.join(strays) or 'WORD')}."
    )
