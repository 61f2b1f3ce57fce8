"""From a cell's predictive normal distribution to a value that its column can hold."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.domains import Domain
from dask_outliers.data.dtypes import matches, representable, spacing
from dask_outliers.data.roles import Roles, Variable, per_column
from dask_outliers.data.transforms import Transform
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.digits import significant, without_fuzz
from dask_outliers.numerics.distributions import truncated_quantile

_TINY = 1e-150
_FRESH = 2.0**20  # the digits of a uniform number beyond these make another
_MOST_ROUNDING = 0.1  # the share by which its dtype may move a rescaled value


@dataclass(frozen=True)
class Range:
    """The values that may be written to one column: within its bounds, of its dtype, no code.

    `factors` are the ratios between the column's unit and others in which it may be reported.
    `low` and `high` are the user's bounds, at which a prediction is cut off. The `domain` is what
    the file showed, and moves only a new value that lies outside it.
    """

    transform: Transform
    dtype: Any
    low: float = -np.inf
    high: float = np.inf
    codes: tuple[float, ...] = ()
    factors: tuple[float, ...] = ()
    domain: Domain = field(default_factory=Domain)

    @property
    def least(self) -> float:
        """The lower bound, or the end of the transform's range or the domain if that is higher."""
        return max(self.low, self.transform.floor, min(self.domain.low, 0))

    @property
    def most(self) -> float:
        return min(self.high, self.domain.high)

    def with_factors(self, factors: tuple[float, ...]) -> Range:
        """With further unit factors, unless the user has given one that is about the same."""
        new = [
            x for x in _factors(None, factors) if not np.isclose(x, self.factors, rtol=0.01).any()
        ]
        return replace(self, factors=(*self.factors, *new))

    def _standardized(self, center: Array, variance: Array) -> tuple[Array, Array, Array]:
        spread = np.maximum(np.sqrt(variance), _TINY)
        low, high = (self.transform.limit(bound) - center for bound in (self.low, self.high))
        return spread, np.clip(low / spread, -1e9, 1e8), np.clip(high / spread, -1e8, 1e9)

    def quantile(self, level: Array | float, center: Array, variance: Array) -> Array:
        """A quantile of the normal cut off at the bounds, on the model's scale."""
        spread, low, high = self._standardized(center, variance)
        return center + spread * truncated_quantile(level, low, high)

    def draw(self, level: Array, center: Array, variance: Array) -> Array:
        """`quantile`, drawn again within the domain if it falls outside, so that none pile up."""
        drawn = self.quantile(level, center, variance)
        if self.domain.points or self.domain.kind == "count":  # whose ends hold many values
            return drawn
        inner = replace(self, low=max(self.low, self.domain.low), high=self.most)
        at = (drawn < self.transform.limit(inner.low)) | (drawn > self.transform.limit(inner.high))
        fresh = np.maximum(level[at] * _FRESH % 1, 1 / _FRESH)
        drawn[at] = inner.quantile(fresh, center[at], variance[at])
        return drawn

    def mean(self, center: Array, variance: Array) -> Array:
        """The mean on the user's scale of the normal cut off at the bounds."""
        if (self.transform, self.low, self.high) == (Transform(), -np.inf, np.inf):
            return center
        return self.transform.mean(center, *self._standardized(center, variance))

    def writable(self, values: Array) -> Array:
        """The nearest values, on the user's scale, that will be read back as ordinary numbers."""
        near = self._rounded(values)
        for code in np.unique(near[self._reserved(near)]):
            if others := [v for side in (-1, 1) if (v := self._beside(code, side)) is not None]:
                at = near == code
                near[at] = np.where(
                    values[at] < others[0] / 2 + others[-1] / 2, others[0], others[-1]
                )
        return near

    def typed(self, values: Array) -> Array:
        """The short decimals that the column's values stand for, which a float32 only nears."""
        for digits in (7, 6):
            short = significant(values, digits)
            same = representable(short, self.dtype) == representable(values, self.dtype)
            values = np.where(same, short, values)
        return values

    def exactly(self, values: Array, rounding: Array) -> Array:
        """Repairs as the column holds them; NaN for any that it cannot.

        Those marked in `rounding` are products, and may be rounded to the dtype.
        """
        values = np.where(rounding, without_fuzz(values), values)
        near = representable(values, self.dtype)
        close = np.abs(near - values) <= np.where(rounding, _MOST_ROUNDING, 1e-7) * np.abs(values)
        allowed = (near >= self.least) & (near <= self.most) & ~self._reserved(near)
        allowed &= (not self.domain.closed) | (self.domain.nearest(near) == near)
        return np.where(close & allowed, near, np.nan)

    def read(self, values: Array) -> Array:
        """Values on the model's scale."""
        values = values.copy()
        self.transform.apply(values)
        return values

    def log_slope(self, values: Array) -> Array:
        """The log of the transform's derivative; 0 at NaN and outside its range."""
        return self.transform.log_slope(values)

    @property
    def is_empty(self) -> bool:
        """Whether no value can be written."""
        some = self.writable(np.zeros(1))
        return not self.low <= some[0] <= self.high or bool(self._reserved(some)[0])

    def _reserved(self, values: Array) -> Array:
        return matches(values, self.codes, self.dtype) | (values <= self.transform.floor)

    def _beside(self, code: float, side: int) -> float | None:
        """The first value below or above a code that may be written, if there is one."""
        value = np.array([code])
        for _ in range(len(self.codes) + 1):
            value = self._rounded(value + side * spacing(value[0], self.dtype))
            if not self._reserved(value)[0]:
                return float(value[0])
        return None

    def _rounded(self, values: Array) -> Array:
        low = max(self.low, float(np.nextafter(self.transform.floor, 1)) + _TINY)
        values = np.clip(values, self.domain.low, self.domain.high)
        return representable(values, self.dtype, low if low > -1e300 else -np.inf, self.high)


def _pair(name: Hashable, bounds: Any, floor: float) -> tuple[float, float]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds for {name!r} must be (low, high), with None for no limit.")
    low, high = (
        default if bound is None else bound
        for bound, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    numbers = isinstance(low, Real) and isinstance(high, Real)
    if not (numbers and max(float(low), floor) < float(high)):
        raise ValueError(
            f"bounds {tuple(bounds)} for {name!r} leave no room. Give numbers, the lower first, "
            "that reach into the transform's range."
        )
    return float(low), float(high)


def _factors(name: Hashable, factors: Any) -> tuple[float, ...]:
    """A column's unit factors, each as the direction that is above 1."""
    listed = [] if factors is None else list(factors) if np.iterable(factors) else [factors]
    if not all(isinstance(x, Real) and 1e-30 < float(x) < 1e30 and x != 1 for x in listed):
        raise ValueError(
            f"factors for {name!r} must be positive numbers other than 1, such as [2.54], "
            f"not {factors!r}."
        )
    return tuple(sorted({max(float(x), 1 / float(x)) for x in listed}))


def _within(domain: Domain, low: float, high: float) -> Domain:
    """The domain, without the limits that the user's bounds replace. (None, None) lifts both."""
    if domain.kind == "category":
        return domain
    if (low, high) == (-np.inf, np.inf):
        return replace(domain, low=low, high=high)
    return replace(
        domain,
        low=domain.low if low == -np.inf and domain.low < high else -np.inf,
        high=domain.high if high == np.inf and domain.high > low else np.inf,
    )


def ranges(
    roles: Roles,
    frame: pd.DataFrame,
    bounds: Mapping[Hashable, Any] | tuple[Any, Any] | None,
    factors: Any = None,
) -> list[Range]:
    """Each variable's range, from bounds and unit factors given once for all or by column."""
    numbers = [name for j, name in enumerate(roles.columns) if j not in roles.categories]
    units = per_column("factors", factors, numbers, numbers)
    given = {} if bounds is None else per_column("bounds", bounds, numbers, numbers)

    def range_of(variable: Variable) -> Range:
        name = variable.name
        default = (0 if variable.amount else None, None)
        low, high = _pair(name, given.get(name, default), variable.transform.floor)
        return Range(
            variable.transform,
            frame[name].dtype if variable.labels is None else np.dtype(float),
            low,
            high,
            codes=(*variable.missing_values, *variable.not_applicable),
            factors=_factors(name, units.get(name)),
            domain=_within(variable.domain, low, high) if name in given else variable.domain,
        )

    limits = list(map(range_of, roles.variables))
    for name, limit in zip(roles.columns, limits, strict=True):
        if name in given and limit.is_empty:
            raise ValueError(
                f"bounds {tuple(given[name])} for {name!r} hold no value of dtype {limit.dtype} "
                "that is not a code. Widen them, or convert the column to floats."
            )
    return limits
