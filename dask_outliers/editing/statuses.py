"""What became of each cell."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from dask_outliers.errors import DataError, listing
from dask_outliers.numerics.arrays import Array

STATUS = pd.CategoricalDtype(
    ["observed", "imputed", "edited", "winsorized", "not_applicable", "unfilled", "reviewed"]
)
OBSERVED, IMPUTED, EDITED, WINSORIZED, NOT_APPLICABLE, UNFILLED, REVIEWED = range(7)
#: For each state in `data.cells`: the status without a new value, and with one.
_BY_STATE = np.array(
    [OBSERVED, OBSERVED, UNFILLED, IMPUTED, NOT_APPLICABLE, NOT_APPLICABLE, UNFILLED, EDITED],
    np.int8,
)


def of(state: Array, written: Array, pulled: Array | bool) -> Array:
    """The statuses of cells in some states. An edit that is `pulled` counts as winsorizing."""
    status = _BY_STATE[2 * state + written]
    status[(status == EDITED) & pulled] = WINSORIZED
    return status


def changed(status: Array) -> Array:
    """The cells that a treatment has given a new value. A reviewer's are in place before it."""
    return (status >= IMPUTED) & (status <= WINSORIZED)


def codes(column: pd.Series) -> Array:
    """Of a status column, which may have been through a file as text."""
    found = STATUS.categories.get_indexer(column.astype(object))
    if (found < 0).any():
        raise DataError(
            f"column {column.name!r} holds {column.iloc[(found < 0).argmax()]!r}, which is no "
            f"status. It may hold only {listing(STATUS.categories)}."
        )
    return found.astype(np.int8)


def names(columns: Sequence[Hashable], prefix: str) -> list[Hashable]:
    found: list[Hashable] = [f"{prefix}{name}_status" for name in columns]
    if len(set(found)) < len(found):
        pairs = zip(columns, found, strict=True)
        alike = listing(column for column, name in pairs if found.count(name) > 1)
        raise DataError(f"columns {alike} would share a status column. Rename one and fit again.")
    return found
