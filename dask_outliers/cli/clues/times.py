"""Columns that say when: dates in their usual spellings, years, and the waves of a survey."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from pandas.api import types

from dask_outliers.cli.clues.names import CODE, words
from dask_outliers.cli.clues.values import FEW_VALUES, MOSTLY, observed
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.numerics.arrays import Array

DATED = "a date or a time"
PERHAPS_DATED = "perhaps a date as a spreadsheet stores it"
_YEARS = (1900, 2060)  # from the births of the living to the plans of today
_NAMED_YEARS = (1000, 2200)  # a column that is called a year may hold any of four digits
_SERIALS = (32_874, 51_136)  # 1990 to 2040, in a spreadsheet's days
_SERIAL_SPAN = 3653  # ten years; an amount of that size varies by more than this tenth
_LEAST_DAYS = 1000  # dates counted in days or written in digits are larger, and durations not
_NEARLY_ALL = 0.97  # leaves room for slips and for codes such as 9999
_YEAR = "year|yr|fyear|syear|jahr|annee|année|anno|ano|año|jaar"
_WAVE = "wave|period|round|quarter|qtr|cycle|welle|vague|periode|période|periodo|trimestre"
_SHORTER = "month|day|date|week|monat|mois|datum|fecha"
_OF = r"((survey|ref|reference|fiscal|calendar|data|report|reporting|obs|panel|tax|time) ?)?"
_NUMBER = r"( (id|no|nr|num|number|code))?"
_PERIOD = re.compile(rf"^{_OF}({_YEAR}|{_WAVE}){_NUMBER}$")
_TIME = re.compile(
    rf"^({_OF}|(birth|interview|int|exam|start|end) ?)({_YEAR}|{_WAVE}|{_SHORTER}){_NUMBER}$"
    rf"|^({_YEAR}|month|day) of (birth|interview|week|month|year)$"
)
_STEP = re.compile(rf"^(t|time|visit|occasion|session|days|weeks|months){_NUMBER}$")
_NAMED_YEAR = re.compile(rf"year|yr|\b({_YEAR}|yob|born|built|founded|cohort|time)\b")
_NAMED_DATE = re.compile(r"(?<!to )(?<!up)(?<!candi)date\b|\b(dob|dt|datum|fecha|timestamp)\b")
_NAMED_ID = re.compile(r"\b(case|hh|p)?id$")
_DURATION = re.compile(r"\b(since|until|days|age|at|per)\b")
_WRITTEN = (
    r"\d{4}[-/.]\d\d?\b|\d{4}[- ]?[QM]\d|\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{2,4}\b|\d\d?:\d\d"
)


def _within(values: Array, ends: tuple[int, int]) -> Array:
    return (values >= ends[0]) & (values <= ends[1])


def _are_years(values: Array) -> Array:
    return _within(values, _YEARS) & (values % 1 == 0)


def _are_months(values: Array) -> Array:
    """As yyyymm."""
    return _are_years(values // 100) & _within(values % 100, (1, 12))


def _are_days(values: Array) -> Array:
    """As yyyymmdd, ddmmyyyy or mmddyyyy."""
    forward = _are_months(values // 100) & _within(values % 100, (1, 31))
    first, second = values // 1_000_000, values // 10_000 % 100
    fit = (np.minimum(first, second) <= 12) & _within(first, (1, 31)) & _within(second, (1, 31))
    return forward | (_are_years(values % 10_000) & fit)


def _of_numbers(name: str, values: Array) -> str | None:
    if not len(values := values[values > 0]):
        return None
    if any(form(values).mean() >= _NEARLY_ALL for form in (_are_years, _are_months, _are_days)):
        return DATED
    if _NAMED_YEAR.search(name) and _within(values, _NAMED_YEARS).mean() > MOSTLY:
        return DATED
    if _NAMED_DATE.search(name) and not _DURATION.search(name) and np.median(values) > _LEAST_DAYS:
        return DATED
    low, high = np.quantile(values, [1 - _NEARLY_ALL, _NEARLY_ALL])
    narrow = low >= _SERIALS[0] and high <= _SERIALS[1] and high - low <= _SERIAL_SPAN
    days = not (values % 1).any() and len(np.unique(values)) > FEW_VALUES
    return PERHAPS_DATED if narrow and days else None


def objection(column: pd.Series) -> str | None:
    """Why a column says when, and not how much."""
    name = words(str(column.name))
    if not _TIME.search(name) and (CODE.search(name) or _NAMED_ID.search(name)):
        return None  # a code may look like a year, and an id like a time
    if holds_numbers(column):
        values = observed(column)
        if _TIME.search(name) and not (values % 1).any():
            return DATED
        # Among many zeros, values of the size of a year are amounts.
        return _of_numbers(name, values) if np.count_nonzero(values) > len(values) / 2 else None
    answers = column.dropna()
    if _TIME.search(name) or types.infer_dtype(answers).startswith(("date", "time", "period")):
        return DATED
    is_text = types.infer_dtype(answers) in ("string", "categorical")
    return DATED if is_text and answers.astype(str).str.match(_WRITTEN).mean() > MOSTLY else None


def named_like_period(name: str) -> bool:
    """Whether a name is that of the rounds of a survey, as a year of birth is not."""
    return bool(_PERIOD.search(words(name)))


def may_be_period(column: pd.Series) -> bool:
    return bool(_STEP.search(words(str(column.name))) or objection(column))
