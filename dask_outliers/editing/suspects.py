"""The suspect cells of the outlying rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array


class Suspects(NamedTuple):
    """Outlying rows, in order. The arrays are (modelled variables, m) unless it says otherwise.

    Attributes
    ----------
    rows : (m,) int
    rank
        1 for the most suspect cell of a row, 2 for the next; 0 for a cell that is trusted.
    rival : (m,) int
        A variable that explains the row about as well as the first, or -1.
    repaired : (d, m) float
        The rows on the model's scale, with the repairs made and NaN in the other suspect cells.
    exact
        The repairs of slips, on the user's scale; NaN elsewhere.
    kind, factor
        Each repair's kind of slip, and what it multiplies by.
    partner
        For a swap, the other cell; else -1.
    """

    rows: Array
    rank: Array
    rival: Array
    repaired: Array
    exact: Array
    kind: Array
    factor: Array
    partner: Array

    def _take(self, which: Array) -> Suspects:
        return Suspects(*(array[..., which] for array in self))

    def among(self, rows: Array) -> Suspects:
        """Those in some sorted rows, numbered by their place in them."""
        some = self._take(np.isin(self.rows, rows))
        return some._replace(rows=np.searchsorted(rows, some.rows))

    def without(self, rows: Array) -> Suspects:
        return self._take(~np.isin(self.rows, rows))

    def joined(self, other: Suspects) -> Suspects:
        both = Suspects(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))
        return both._take(np.argsort(both.rows))
