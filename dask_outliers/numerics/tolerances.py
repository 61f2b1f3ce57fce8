"""How far a sum of floats may miss, and still count as exact."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array

#: The relative error allowed in a sum of doubles that have been through text, and of singles.
DOUBLE = 1e-12
SINGLE = 2.5e-7
#: Doubles never miss by more than this, beyond their own rounding: a gap of 1 in 1e13 counts.
_MOST_MISS = 0.25
_ROUNDING = 2e-15


def tolerance(size: Array, precision: float) -> Array:
    """For terms whose absolute values add up to `size`."""
    if precision > DOUBLE:
        return precision * size
    return np.minimum(precision * size, _MOST_MISS + _ROUNDING * size)
