"""Simulated data with known errors, for trying methods and comparing them."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import pandas as pd

from dask_outliers.numerics.arrays import Array

__all__ = ["business_survey"]

_INDUSTRIES = pd.DataFrame(
    [
        ("manufacturing", 0.22, 110, 24, 0.58),
        ("construction", 0.14, 90, 22, 0.55),
        ("wholesale", 0.16, 260, 21, 0.76),
        ("retail", 0.20, 80, 12, 0.68),
        ("transport", 0.10, 75, 20, 0.48),
        ("services", 0.18, 55, 23, 0.32),
    ],
    columns=["name", "share", "turnover_per_head", "pay", "bought_in"],
)
#: Employees on the register, the share of the sample, and the inverse of the sampling fraction.
_SIZES = pd.DataFrame(
    [
        ("1-9", 1, 10, 0.42, 80.0),
        ("10-49", 10, 50, 0.28, 15.0),
        ("50-249", 50, 250, 0.19, 4.0),
        ("250+", 250, 50_000, 0.11, 1.0),
    ],
    columns=["name", "low", "high", "share", "weight"],
)
_WHOLE_FORM = 0.5  # the share of money errors that come from a form filled in the wrong unit
#: Factors that spoil a single cell, and their chances. NaN stands for a small misreport.
_SLIPS = {1000.0: 0.55, 100.0: 0.05, 10.0: 0.1, 0.1: 0.05, np.nan: 0.25}


def _true_values(
    rng: np.random.Generator, industry: Array, size: Array
) -> tuple[Array, dict[str, Array]]:
    """The register's turnover, and the right answers. Money is in thousands."""
    n = len(size)

    def noise(spread: float | Array) -> Array:
        return np.exp(spread * np.clip(rng.standard_t(6, n), -8, 8))

    per_head, pay, bought_in = _INDUSTRIES.iloc[:, 2:].to_numpy(float)[industry].T
    low, high = _SIZES[["low", "high"]].to_numpy(float)[size].T
    listed = 1 / (1 / low - rng.random(n) * (1 / low - 1 / high))  # Pareto within the class
    productivity = per_head * noise(0.35)
    # The register lags, most for small firms, and for a few it is far out of date.
    growth = noise(np.where(rng.random(n) < 0.03, 0.7, 0.12 + 0.2 / np.sqrt(listed)))
    heads = listed * growth
    turnover = heads * productivity * noise(0.1)
    staff = np.where(rng.random(n) < 0.4 / listed, 0, np.maximum(np.rint(heads * noise(0.15)), 1))
    invests = rng.random(n) < 0.9 - 0.6 / np.sqrt(listed)
    # Small firms invest in lumps of much the same size, and large ones in step with turnover.
    investment = (8 + 0.04 * turnover * heads / (heads + 20)) * noise(0.8)
    values = {
        "turnover": turnover,
        "wages": staff * pay * (0.6 + 0.5 * staff / (staff + 10)) * noise(0.18),
        "purchases": turnover * bought_in * noise(0.18),
        "taxes": np.where(rng.random(n) < 0.06, 0, (1 + 0.012 * turnover) * noise(0.55)),
        "investment": np.where(invests, investment, 0),
        "employees": staff,
    }
    return np.ceil(listed * productivity), {name: np.ceil(v) for name, v in values.items()}


def _misreported(rng: np.random.Generator, true: Array, chance: float) -> Array:
    factors = rng.choice(list(_SLIPS), len(true), p=list(_SLIPS.values()))
    factors = np.where(np.isnan(factors), rng.lognormal(0, 0.3, len(true)), factors)
    return np.where(rng.random(len(true)) < chance, np.ceil(true * factors), true)


def business_survey(
    n: int = 6000, *, seed: int = 0, errors: float = 0.04, missing: float = 0.02
) -> pd.DataFrame:
    """A simulated, stratified sample of firms, as reported and as it should have been.

    Parameters
    ----------
    n : int
        The number of firms.
    seed : int
        Every seed draws from the same population, so two seeds can stand for two years.
    errors : float
        About the share of each money variable's positive values that are wrong, and twice that
        of `employees`. Three quarters of the money errors are 1,000 times too large, most of them
        on forms wholly in the wrong unit. The rest are other powers of ten, or small misreports.
    missing : float
        The chance that a reported cell is missing.

    Returns
    -------
    pandas.DataFrame
        One row for each firm.

        - `firm`, `industry`, `size_class`, `stratum`, `weight`: the design, of 6 industries by
          4 size classes.
        - `register_turnover`: a complete covariate, far out of date for a few firms.
        - `turnover`, `wages`, `purchases`, `taxes`, `investment`, `employees`: the answers, with
          money in thousands. All but `turnover` and `purchases` have true zeros.
        - `true_<name>`: the right answers. Pass `columns=` to keep them out of a fit.
        - `error`: whether any answer in the row is wrong.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.shape
    (500, 19)
    """
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a whole number of at least 1, not {n!r}.")
    for option, share in {"errors": errors, "missing": missing}.items():
        if not 0 <= share <= 1:
            raise ValueError(f"{option}={share!r} must be between 0 and 1.")
    rng = np.random.default_rng(seed)
    industry = rng.choice(len(_INDUSTRIES), n, p=_INDUSTRIES["share"])
    size = rng.choice(len(_SIZES), n, p=_SIZES["share"])
    register, true = _true_values(rng, industry, size)

    wrong_unit, reported = rng.random(n) < _WHOLE_FORM * errors, {}
    for name, values in true.items():
        answers = _misreported(rng, values, (1 - _WHOLE_FORM) * errors)
        if name != "employees":
            answers = np.where(wrong_unit, 1000 * values, answers)
        reported[name] = np.where(rng.random(n) < missing, np.nan, answers)
    wrong = [(reported[name] != true[name]) & ~np.isnan(reported[name]) for name in true]

    strata = [f"{trade} {band}" for trade in _INDUSTRIES["name"] for band in _SIZES["name"]]
    return pd.DataFrame(
        {
            "firm": np.arange(1, n + 1),
            "industry": pd.Categorical.from_codes(industry, _INDUSTRIES["name"].tolist()),
            "size_class": pd.Categorical.from_codes(size, _SIZES["name"].tolist(), ordered=True),
            "stratum": pd.Categorical.from_codes(industry * len(_SIZES) + size, strata),
            "weight": _SIZES["weight"].to_numpy()[size],
            "register_turnover": register,
            **reported,
            **{f"true_{name}": values for name, values in true.items()},
            "error": np.any(wrong, axis=0),
        }
    )
