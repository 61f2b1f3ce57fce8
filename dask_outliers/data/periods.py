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


def _moment(label: str, *, day_first: bool) -> tuple[list[float], str]:
    try:
        return [float(label)], label
    except ValueError:
        year = _YEAR.search(label)
    rest = [float(number) for number in re.findall(r"\d+", _YEAR.sub(" ", label, count=1))]
    if year and year.start() and day_first:
        rest[:2] = rest[:2][::-1]
    return [*([float(year[0])] if year else []), *_named(label), *rest], label


def in_order(labels: Iterable[str], dtype: Any = None) -> list[str]:
    """From first to last: as an ordered categorical has them, or by their numbers and dates."""
    own = set(labels) - {PREVIOUS}
    pairs = [re.match(r"\d\d?\D(\d\d?)\D", label) for label in own]
    day_first = np.max([int(pair[1]) for pair in pairs if pair], initial=0) <= 12
    ordered = sorted(own, key=lambda label: _moment(label, day_first=day_first))
    if getattr(dtype, "ordered", False):
        given = [str(plain(label)) for label in dtype.categories]
        ordered = given if own <= set(given) else ordered
    return [PREVIOUS, *(label for label in ordered if label in own)]
