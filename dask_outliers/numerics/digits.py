"""Floats as the decimal numbers that somebody wrote."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array

#: Numbers with more digits than this were computed, not typed.
TYPED_DIGITS = 10
_POWERS = np.array([float(10**k) for k in range(23)])  # all that a float holds exactly
_FUZZ = 1e-15


def _shifted(values: Array, places: Array) -> Array:
    power = _POWERS[np.abs(places)]
    return np.where(places < 0, values / power, values * power)


def _split(values: Array, digits: int) -> tuple[Array, Array]:
    """The leading digits as a whole number, and the places by which the point was moved."""
    size = np.abs(np.where(np.isfinite(values) & (values != 0), values, 1.0))
    places = np.clip(digits - 1 - np.floor(np.log10(size) + 1e-13), -22, 22).astype(np.int64)
    return np.rint(_shifted(values, places)), places


def significant(values: Array, digits: int) -> Array:
    """Values rounded to so many significant digits."""
    whole, places = _split(values, digits)
    return _shifted(whole, -places)


def without_fuzz(values: Array) -> Array:
    """Values with the rounding errors of a few multiplications taken off."""
    near = significant(values, 13)
    return np.where(np.abs(near - values) <= _FUZZ * np.abs(values), near, values)


def transpositions(values: Array) -> Array:
    """Each value with a pair of neighbouring digits exchanged, (pairs, n); NaN for no such pair.

    A value's digits run from its first to the units or to its last decimal that is not 0. No
    number is written with a 0 in front, so none is moved there.
    """
    whole, places = _split(np.abs(values), TYPED_DIGITS)
    typed = _shifted(whole, -places) == without_fuzz(np.abs(values))
    position = np.arange(TYPED_DIGITS - 2, -1, -1)[:, None]
    unit = _POWERS[position]
    left, right = whole // (10 * unit) % 10, whole // unit % 10
    written = typed & ((position >= places) | (whole % (10 * unit) > 0))
    written[0] &= right[0] > 0
    exchanged = _shifted(whole + 9 * unit * (right - left), -places)
    return np.where(written, np.sign(values) * exchanged, np.nan)
