"""From a cell's predictive normal distribution to a value that its column can hold."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import representable
from dask_outliers.data.roles import Roles, per_column
from dask_outliers.data.transforms import Transform
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import truncated_quantile

_TINY = 1e-150


@dataclass(frozen=True)
class Range:
    """The values that may be written to one column: within its bounds, and of its dtype."""

    transform: Transform
    dtype: Any
    low: float = -np.inf
    high: float = np.inf

    def _standardized(self, center: Array, variance: Array) -> tuple[Array, Array, Array]:
        spread = np.maximum(np.sqrt(variance), _TINY)
        low, high = (self.transform.limit(bound) - center for bound in (self.low, self.high))
        return spread, np.clip(low / spread, -1e9, 1e8), np.clip(high / spread, -1e8, 1e9)

    def quantile(self, level: Array | float, center: Array, variance: Array) -> Array:
        """A quantile of the normal cut off at the bounds, on the model's scale."""
        spread, low, high = self._standardized(center, variance)
        return center + spread * truncated_quantile(level, low, high)

    def mean(self, center: Array, variance: Array) -> Array:
        """The mean on the user's scale of the normal cut off at the bounds."""
        if self == Range(Transform(), self.dtype):
            return center
        return self.transform.mean(center, *self._standardized(center, variance))

    def writable(self, values: Array) -> Array:
        """Round values on the user's scale, keeping them in bounds and in the transform's range."""
        low = max(self.low, float(np.nextafter(self.transform.floor, 1)) + _TINY)
        return representable(values, self.dtype, low if low > -1e300 else -np.inf, self.high)


def _pair(name: Hashable, bounds: Any, floor: float) -> tuple[float, float]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds for {name!r} must be (low, high), with None for no limit.")
    low, high = (
        default if bound is None else bound
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if not (isinstance(low, Real) and isinstance(high, Real) and max(low, floor) < high):
        raise ValueError(
            f"bounds {tuple(bounds)} for {name!r} leave no room. Give numbers, the lower first, "
            "that reach into the transform's range."
        )
    return float(low), float(high)


def ranges(
    roles: Roles, frame: pd.DataFrame, bounds: Mapping[Hashable, Any] | tuple[Any, Any] | None
) -> list[Range]:
    """Each variable's range, from bounds given once for all or by column."""
    given = {} if bounds is None else per_column("bounds", bounds, roles.columns, roles.columns)
    return [
        Range(
            variable.transform,
            frame[variable.name].dtype,
            *_pair(variable.name, given.get(variable.name, (None, None)), variable.transform.floor),
        )
        for variable in roles.variables
    ]
