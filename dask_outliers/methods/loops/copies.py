"""Files in which most rows are copies of a few, which explains a method's other doubts."""

from __future__ import annotations

import numpy as np

from dask_outliers.engine.source import Source

_COPIES = 0.1  # of the rows: more than rounding puts on one point
_COPIED_SHARE = 0.5  # for all such points: from here on a robust fit rests on them
_ROWS_COMPARED = 256  # enough to see a share of a tenth


def copied_rows(source: Source) -> list[str]:
    """The warning for a file in which most rows are copies of a few, and the rest are not."""
    sample = source.sample
    if sample.n_variables < 2 or any(
        v.set_aside is not None for v in source.layout.roles.variables
    ):
        return []
    first, last = sample.bounds[source.layout.pooled :][:2]
    values = sample.values[:, first : last : -(-(last - first) // _ROWS_COMPARED)]
    keys = np.ascontiguousarray(values.T).view(f"V{values.itemsize * len(values)}")
    counts, n = np.unique(keys, return_counts=True)[1], values.shape[1]
    copies = counts[counts >= max(_COPIES * n, 3)]
    if copies.sum() < _COPIED_SHARE * n or np.count_nonzero(counts == 1) <= (n - copies.sum()) / 2:
        return []
    points = "one point" if len(copies) == 1 else f"{len(copies)} points"
    return [
        f"the result is doubtful: {copies.sum() / n:.0%} of the rows are copies of {points}, so "
        "the spread of the others is judged too small, and they may be flagged. Drop the copies "
        "if they are duplicates or default answers."
    ]
