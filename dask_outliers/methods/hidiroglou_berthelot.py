"""The ratio edit of Hidiroglou and Berthelot (1986)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np

from dask_outliers.data.roles import Roles
from dask_outliers.data.transforms import Transform
from dask_outliers.engine.quantiles import quantiles
from dask_outliers.engine.source import Source
from dask_outliers.errors import DataError, listing
from dask_outliers.methods.base import Method, check_between, in_groups, model_fields
from dask_outliers.model.detectors.ratio import RatioDetector
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import Predictor
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.ratios import LARGEST_LOG, effects, ratios

_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_NORMAL_QUARTILES, _NORMAL_DECILES = 1.34898, 2.56310  # the ranges, in standard deviations
_LEAST_ROWS = 4
_ROUNDING = 1e-9  # the spread of the ratios where nearly all are the same


def _check_roles(roles: Roles) -> None:
    if len(roles.variables) != 1 or len(roles.predictors) != 1 or roles.categorical:
        covariates = roles.covariate_names
        raise DataError(
            "hidiroglou-berthelot checks one column against one numeric covariate, and was given "
            f"columns {listing(roles.columns)} and covariates {listing(covariates) or 'none'}. "
            "Name one of each with columns= and covariates=, or give period= or previous= in "
            "place of the covariate. Pass categories as by=."
        )
    for variable in roles.numeric:
        if variable.transform.name not in ("none", "log") and not variable.auto:
            raise DataError(
                "hidiroglou-berthelot takes ratios of the values as they are, so "
                f"{variable.transform.name!r} cannot apply to {variable.name!r}. "
                "Leave transform= out."
            )


def _in_logs(roles: Roles) -> Roles:
    y, *x = (replace(v, transform=Transform("log"), auto=False) for v in roles.numeric)
    return replace(roles, covariates=tuple(x), variables=(y,))


def _logs(roles: Roles, block: Block) -> Array:
    """The logs of x and y, both NaN unless both values are positive."""
    logs = block.values.copy()
    for row, variable in zip(logs, (*roles.predictors, *roles.variables), strict=True):
        if variable.transform.name != "log":
            values = variable.transform.invert(row)
            np.log(np.where(values > 0, values, np.nan), out=row)
    return np.where(np.isnan(logs).any(axis=0), np.nan, logs)


def _count(block: Block, roles: Roles) -> Array:
    return block.group_sums(~np.isnan(_logs(roles, block)[0]))


def _ratios_and_sizes(roles: Roles, block: Block) -> Array:
    log_x, log_y = _logs(roles, block)
    return np.array([ratios(log_x, log_y), log_x])


def _effects(roles: Roles, log_median: Array, size_power: float, block: Block) -> Array:
    log_x, log_y = _logs(roles, block)
    return effects(log_x, log_y, block.lookup(log_median), size_power)[None]


def _normal_variance(levels: Array) -> Array:
    """From the quartiles, or from the deciles where those are tied."""
    quartiles = (levels[:, 3] - levels[:, 1]) / _NORMAL_QUARTILES
    deciles = (levels[:, 4] - levels[:, 0]) / _NORMAL_DECILES
    return np.where(quartiles > _ROUNDING, quartiles, deciles) ** 2


def _lognormal(log_ratio: Array, log_x: Array) -> Estimate:
    """The joint normal of the logs in which y is the median ratio times x, with noise."""
    variance = np.maximum(_normal_variance(log_x), 1e-4)
    scatter = variance[:, None, None] * np.ones((2, 2))
    scatter[:, 1, 1] += np.maximum(_normal_variance(log_ratio), 1e-10 * variance)
    return Estimate.of(np.column_stack([log_x[:, 2], log_x[:, 2] + log_ratio[:, 2]]), scatter, 1)


@dataclass(frozen=True, kw_only=True)
class HidiroglouBerthelot(Method):
    """Flag a row whose ratio to one covariate is far from the median, the sooner if it is large.

    Pass it to `fit`, or pass the name "hidiroglou-berthelot" and the settings as keywords.

    Parameters
    ----------
    size_power
        U, from 0 to 1: how much a row's size counts.
    min_spread
        A: the least spread of the effects on either side, as a share of their median.
    cutoff
        C: a row is flagged beyond this many spreads from the median effect.

    References
    ----------
    Hidiroglou, M. A. and Berthelot, J.-M. (1986). Statistical editing and imputation for periodic
    business surveys. Survey Methodology, 12.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.HidiroglouBerthelot(cutoff=20)
    >>> roles = dict(columns="purchases", covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "hidiroglou-berthelot"
    size_power: float = 0.5
    min_spread: float = 0.05
    cutoff: float = 4.0

    def __post_init__(self) -> None:
        for option in ("size_power", "min_spread"):
            value = getattr(self, option)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
                raise ValueError(f"{option}={value!r} must be a number from 0 to 1.")
        check_between("cutoff", self.cutoff, 0, np.inf)

    def _spreads(self, levels: Array) -> Array:
        """Below and above the median, (2, groups). A side that is all ties takes the other's."""
        away = np.abs(levels - levels[:, 2:3]).T
        spreads = np.where((away[[1, 3]] == 0).any(axis=0), away[[0, 4]], away[[1, 3]])
        spreads = np.maximum(spreads, self.min_spread * np.abs(levels[:, 2]))
        return np.where(spreads > 0, spreads, spreads[::-1])

    def fit(self, source: Source) -> Model:
        roles, power = source.layout.roles, float(self.size_power)
        _check_roles(roles)
        counts = source.reduce(_count, roles).astype(np.int64)
        found = np.nan_to_num(quantiles(source, partial(_ratios_and_sizes, roles), _LEVELS), nan=1)
        log_ratio, log_x = np.log(found[:, 0]), found[:, 1]
        values = partial(_effects, roles, log_ratio[:, 2], power)
        levels = np.nan_to_num(quantiles(source, values, _LEVELS)[:, 0])
        spreads, doubts = self._spreads(levels), []
        if (tied := (spreads[0] == 0) & (counts >= _LEAST_ROWS)).any():
            doubts.append(
                f"four fifths or more of the ratios are the same{in_groups(source.layout, tied)}, "
                "so every other ratio is flagged. Check whether values were copied."
            )
        size = np.exp(power * np.clip(log_x[:, 2], -LARGEST_LOG, LARGEST_LOG))
        spreads = np.where(spreads > 0, spreads, _ROUNDING * size)
        failures = {
            int(g): f"only {counts[g]} rows have positive values of both {roles.columns[0]!r} and "
            f"{roles.predictors[0].name!r}, and {_LEAST_ROWS} are needed. Use another method."
            for g in np.flatnonzero(counts < _LEAST_ROWS)
        }
        converged = np.ones(len(counts), bool)
        fields, kept = model_fields(
            self, source, converged=converged, n_iter=1, failures=failures, doubts=doubts
        )
        fields["layout"] = replace(fields["layout"], roles=_in_logs(roles))
        fields["group_rows"] = counts[kept]
        detector = RatioDetector(
            size_power=power,
            median_ratio=found[kept, 0, 2],
            median_effect=levels[kept, 2],
            spread_below=spreads[0, kept],
            spread_above=spreads[1, kept],
        )
        predictor = Predictor(estimate=_lognormal(log_ratio[kept], log_x[kept]))
        return Model(**fields, threshold=float(self.cutoff), detector=detector, predictor=predictor)
