"""The periods of a file, as text and in the order of time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.labels import factorize, plain

#: The period of a frame that has none, and that of its `previous` frame.
NOW = "this period"
PREVIOUS = "previous"
_YEAR = re.compile(r"(?<!\d)(1[5-9]|2[01])\d\d(?!\d)")
_SHORT_DATE = re.compile(r"([A-Za-z]{3,9}|[QqHh]\d|\d\d?([-/.]\w{1,3})?)[-/. ']+\d\d")
_PIVOT = 50  # a short year from here on is of the last century
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_SEASONS = "spring summer autumn|fall winter"


def as_text(column: pd.Series) -> Any:
    """Each row's label as text, which is the same under every dtype."""
    codes, keys = factorize(column.to_frame(0), [0])
    labels = pd.array([str(key[0]) for key in keys], dtype="string")
    return labels.take(codes, allow_fill=True)


def _named(label: str) -> list[float]:
    """The place of a month or a season that is named in English."""
    for names in (_MONTHS, _SEASONS):
        for place, name in enumerate(names.split()):
            if re.search(rf"(?<![a-z])({name})", label.lower()):
                return [place]
    return []


def _with_century(label: str) -> str:
    """A label with a year of two digits written out, as in Nov-19, Q3 19 or 31/01/20."""
    century = "19" if int(label[-2:]) >= _PIVOT else "20"
    return label[:-2] + century + label[-2:]


def _moment(label: str, *, day_first: bool) -> tuple[list[float], str]:
    try:
        return [float(label)], label
    except ValueError:
        year = _YEAR.search(label)
    rest = [float(number) for number in re.findall(r"\d+", _YEAR.sub(" ", label, count=1))]
    if year and year.start() and day_first:
        rest[:2] = rest[:2][::-1]
    return [*([float(year[0])] if year else []), *_named(label), *rest], label


def _spelt_out(labels: set[str]) -> dict[str, str]:
    """By label, the same with its century, if all of them are dates that lack one."""
    short = (
        _SHORT_DATE.fullmatch(label) and not re.fullmatch(r"\d+\.\d+", label) for label in labels
    )
    if all(short):
        return {label: _with_century(label) for label in labels}
    years = all(re.fullmatch(r"\d\d?", label) for label in labels)
    if years and "99" in labels and str(_PIVOT) not in labels:  # else they just count
        return {label: _with_century(label.zfill(2)) for label in labels}
    return {label: label for label in labels}


def is_guessed(labels: Iterable[str], dtype: Any = None) -> bool:
    """Whether only the alphabet orders some of the periods."""
    own = set(labels) - {PREVIOUS, NOW}
    moments = {tuple(_moment(label, day_first=False)[0]) for label in own}
    return len(own) > 2 and len(moments) < len(own) and not getattr(dtype, "ordered", False)


def in_order(labels: Iterable[str], dtype: Any = None) -> list[str]:
    """From first to last: as an ordered categorical has them, or by their numbers and dates."""
    own = set(labels) - {PREVIOUS}
    spelt = _spelt_out(own)
    pairs = [re.match(r"\d\d?\D(\d\d?)\D", label) for label in own]
    day_first = np.max([int(pair[1]) for pair in pairs if pair], initial=0) <= 12
    ordered = sorted(own, key=lambda label: _moment(spelt[label], day_first=day_first))
    if getattr(dtype, "ordered", False):
        given = [str(plain(label)) for label in dtype.categories]
        ordered = given if own <= set(given) else ordered
    return [PREVIOUS, *(label for label in ordered if label in own)]
