"""Monotone maps from the user's scale to the model's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_outliers.errors import check_choice
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.distributions import log_normal_mass, truncated_mean

# name: the map, its inverse, the value that it needs exceeded, and the inverse as terms c exp(t z)
_MAPS: dict[str, tuple[Callable, Callable, float, tuple[tuple[float, int], ...]]] = {
    "none": (np.positive, np.positive, -np.inf, ()),
    "log": (np.log, np.exp, 0.0, ((1, 1),)),
    "log1p": (np.log1p, np.expm1, -1.0, ((1, 1), (-1, 0))),
    "asinh": (np.arcsinh, np.sinh, -np.inf, ((0.5, 1), (-0.5, -1))),
}
NAMES = tuple(_MAPS)
_VAST = 1e150  # its square is still a float
_LARGEST_EXPONENT = float(np.log(HUGE))


@dataclass(frozen=True)
class Transform:
    """One of "none", "log", "log1p" and "asinh", taken of the value over `scale`."""

    name: str = "none"
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_choice("transform", self.name, _MAPS)
        if not 0 < self.scale < np.inf or (self.scale != 1 and self.name != "asinh"):
            raise ValueError("only asinh takes a scale, which must be positive.")

    def of(self, column: object) -> str:
        """The formula for a column."""
        return f"{self.name}({column}{'' if self.scale == 1 else f' / {self.scale:g}'})"

    @property
    def floor(self) -> float:
        """Values at or below this have no image."""
        return _MAPS[self.name][2]

    def apply(self, values: Array) -> None:
        """Move values to the model's scale in place. They must lie above `floor`, or be NaN."""
        if self.scale != 1:
            values /= float(self.scale)
        if self.name != "none":
            _MAPS[self.name][0](values, out=values)

    def log_slope(self, values: Array) -> Array:
        """The log of the derivative; 0 at NaN and outside the range."""
        if self.name == "none":
            return np.zeros(np.shape(values))
        inside = (values > self.floor) & (values < np.inf)
        if self.name != "asinh":
            return -np.log(np.where(inside, values - self.floor, 1))
        stretched = np.clip(np.where(inside, values, 0) / self.scale, -_VAST, _VAST)
        return (np.log(1 + stretched**2) / -2 - np.log(self.scale)) * inside

    def limit(self, bound: float) -> float:
        """A bound of the user's, on the model's scale."""
        return -np.inf if bound <= self.floor else float(_MAPS[self.name][0](bound / self.scale))

    def invert(self, values: Array) -> Array:
        """Move values back to the user's scale."""
        if self.name == "none":
            return values
        bounded = np.clip(values, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return self.scale * _MAPS[self.name][1](bounded)

    def mean(self, center: Array, spread: Array, low: Array, high: Array) -> Array:
        """The user's-scale mean of center + spread Z, for a standard normal Z within limits."""
        if self.name == "none":
            return center + spread * truncated_mean(low, high)
        total, mass = np.zeros_like(center), log_normal_mass(low, high)
        for factor, power in _MAPS[self.name][3]:
            tilt = power * spread
            exponent = (
                power * center + tilt**2 / 2 + log_normal_mass(low - tilt, high - tilt) - mass
            )
            total += factor * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        return self.scale * total
