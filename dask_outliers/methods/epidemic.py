"""The epidemic algorithm (Béguin and Hulliger 2004)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.errors import check_choice, listing
from dask_outliers.methods.bacon import BaconEEM
from dask_outliers.methods.base import Method, check_between, check_count, in_groups, model_fields
from dask_outliers.methods.loops.eem import eem
from dask_outliers.model.detectors.epidemic import EpidemicDetector, Units
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import Predictor
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import uniforms
from dask_outliers.numerics.epidemic import (
    TRANSMISSIONS,
    Outbreak,
    as_points,
    hazard_table,
    spread,
    survey,
)
from dask_outliers.numerics.gaussian import detrended, independent
from dask_outliers.numerics.quantiles import median_and_mad, quantile, smallest

_SAMPLE_STREAM = -7
_WIDENING, _MOST_WIDENINGS = 1.5, 12
_ROUNDING = 1e-12
_NORMAL_TOLERANCE = 1e-6
_MAD_TO_SD = 1.4826


def _units(source: Source) -> Units:
    """A constant column gets a MAD the size of rounding, and an empty one an infinite MAD."""
    sample, k = source.sample, source.sample.n_covariates
    trend = BaconEEM().search(source)[0].estimate if k else None
    median, mad = median_and_mad(sample, detrended(sample.values, sample.groups, trend))
    size = quantile(sample, np.abs(sample.values[k:]), 0.5) if k else np.abs(median)
    mad = np.maximum(mad, _ROUNDING * np.where((size == 0) & (mad == 0), 1, size))
    return Units(trend, np.nan_to_num(median), np.where(np.isnan(mad), np.inf, mad))


def _share(block: Block, mask: Array) -> Array:
    return block.group_sums(block.weights * mask) / block.group_sums(block.weights)


def _last_accepted(block: Block, times: Array) -> Array:
    """The median infection time plus 3 MADs, of the rows that have one, as a whole number."""
    median, mad = median_and_mad(block, np.where(np.isinf(times), np.nan, times)[None])
    return np.floor(median + 3 * mad)[:, 0]


def _constants(source: Source, standard: Array) -> list[str]:
    pooled = standard[:, source.sample.bounds[-2] :]
    constant = np.flatnonzero(~np.nan_to_num(pooled).any(axis=1))
    names = listing(source.layout.roles.columns[j] for j in constant)
    doubt = f"column {names} has one value in all rows, so any other looks outlying. Leave it out."
    return [doubt] if names else []


@dataclass(frozen=True, kw_only=True)
class Epidemic(Method):
    """Start an epidemic at the centre of the rows, and flag those that it reaches late or never.

    Pass it to `fit`, or pass the name "epidemic" and the settings as keywords.
    The model holds rows of the data, so share it only as you would the data.

    Parameters
    ----------
    transmission
        How the chance of infection falls with distance, to 0 beyond the reach.
    power
        The exponent of "root" and "power"; by default the number of variables.
    reach
        In scaled MADs. By default the largest distance to a nearest neighbour, within a limit.
    patience
        The epidemic ends after this many steps in a row without an infection.
    max_rows
        In a larger group the epidemic runs on a sample, which gives the other rows their times.
    max_iter
        The most EM steps for the normal that is fitted to the accepted rows.

    References
    ----------
    Béguin, C. and Hulliger, B. (2004). Multivariate outlier detection in incomplete survey data:
    the epidemic algorithm and transformed rank correlations. Journal of the Royal Statistical
    Society A, 167, 275-294.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.Epidemic(transmission="linear")
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "epidemic"
    transmission: Literal["root", "linear", "step", "power"] = "root"
    power: float | None = None
    reach: float | None = None
    patience: int = 5
    max_rows: int = 4000
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("transmission", self.transmission, tuple(TRANSMISSIONS))
        if self.power is not None:
            check_between("power", self.power, 0.01, np.inf)
        if self.reach is not None:
            check_between("reach", self.reach, 0, np.inf)
        check_count("patience", self.patience)
        check_count("max_rows", self.max_rows, 10)

    def _run(self, block: Block, points: Array) -> tuple[Outbreak, Array]:
        """The epidemic and its times. A default reach is widened until half of the rows fall."""
        p = block.n_variables
        hazards = hazard_table(self.transmission, self.power or p)
        origin, gap = survey(block, points)
        limit = 2 * np.sqrt(p) / _MAD_TO_SD  # published in MADs that are not scaled
        reach = np.where(gap > 0, np.minimum(gap, limit), limit)
        if self.reach is not None:
            reach[:] = self.reach
        for _ in range(_MOST_WIDENINGS + 1):
            outbreak, times = spread(block, points, origin, reach, hazards, self.patience)
            stalled = _share(block, np.isinf(times)) >= 0.5 - _ROUNDING
            if self.reach is not None or not stalled.any():
                break
            reach = np.where(stalled, reach * _WIDENING, reach)
        return outbreak, times

    def fit(self, source: Source) -> Model:
        sample, layout, units = source.sample, source.layout, _units(source)
        standard = units.standardize(sample.values, sample.groups)
        points, draws = as_points(standard), uniforms(sample.rows, source.seed, _SAMPLE_STREAM)
        size = np.minimum(sample.sizes, self.max_rows)
        chosen = draws <= sample.lookup(smallest(sample, draws, size))
        block, times = sample.select(chosen), np.empty(len(sample))
        outbreak, times[chosen] = self._run(block, points[chosen])
        times[~chosen] = outbreak.replay(points[~chosen], sample.groups[~chosen]).time
        last_accepted = _last_accepted(block, times[chosen])

        accepted = times <= sample.lookup(last_accepted)
        rows = sample.select(accepted)
        normal = eem(rows, independent(rows), max_iter=self.max_iter, tolerance=_NORMAL_TOLERANCE)
        singular, doubts = normal.estimate.singular, _constants(source, standard)
        own = np.where(singular | singular[-1], layout.pooled, np.arange(layout.n_groups))
        if singular.any() and not singular[-1]:
            doubts.append(
                f"the accepted rows have a singular scatter{in_groups(layout, singular)}, so edits "
                "and imputations there come from the pooled normal. The flags are not affected."
            )
        if (many := _share(sample, ~accepted) > 0.4).any():
            doubts.append(
                f"the epidemic rejects over 40% of the rows{in_groups(layout, many)}: they may "
                "form several clouds, or be skewed. Try by=, a transform, or a larger reach=."
            )
        fields, _ = model_fields(
            self,
            source,
            converged=normal.converged | singular | singular[-1],
            n_iter=normal.n_iter,
            failures={},
            doubts=doubts,
        )
        detector = EpidemicDetector(
            units=units, outbreak=outbreak, last_accepted=last_accepted, epidemic_rows=block.sizes
        )
        predictor = Predictor(estimate=normal.estimate.take(own))
        return Model(**fields, threshold=0.0, detector=detector, predictor=predictor)
