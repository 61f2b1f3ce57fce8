"""The exception and the warning that the package raises about data."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class DataError(ValueError):
    """The data cannot be used as asked. The message names the cause and the way out.

    It is raised for absent or non-numeric columns; negative, missing or infinite weights; too few
    rows; no column that has values and varies; a singular scatter that no exact relation
    explains; a name clash; and a file or model file that cannot be read.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> try:
    ...     firms.outliers.fit(columns="turnvoer")
    ... except dask_outliers.DataError as error:
    ...     print("Did you mean 'turnover'?" in str(error))
    True
    """


class ColumnError(DataError):
    """A fit fails for the sake of one `column`, and could do without it."""

    column: object = None


class DependentColumnError(ColumnError):
    """The column follows from the others on the model's scale."""


class NoPanelError(DataError):
    """A unit has two rows in one period, or too few units have rows in two."""


class DataWarning(UserWarning):
    """The result stands, but something in the data makes it doubtful.

    It is raised for an exact relation; a constant or empty column; no convergence; a degenerate
    or new group; data in which half of the rows do not form one cloud; and a guess in reading a
    file. `model.warnings` keeps those of a fit.

    Examples
    --------
    >>> import warnings
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> with warnings.catch_warnings(action="ignore", category=dask_outliers.DataWarning):
    ...     model = firms.assign(year=2020).outliers.fit("normal", columns=["turnover", "year"])
    >>> any("year" in doubt for doubt in model.warnings)
    True
    """


def whole_percent(share: float) -> str:
    """A share that is neither none nor all is not shown as such."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest of the known names, or else lists them."""
    spelled = {str(candidate).casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).casefold(), spelled, n=1)
    if close:
        return f"Did you mean {spelled[close[0]]!r}?"
    return f"Choose from {listing(spelled.values(), 12)}."


def check_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Raise a `ValueError` unless `value` is one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{option}={value!r} is not one of {listing(choices, 20)}.")
