"""Transformed rank correlations (Béguin and Hulliger 2004)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_outliers.engine.quantiles import Values, median_and_mad
from dask_outliers.engine.ranks import rank_correlations
from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.base import check_between
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.median_cutoff import median_cutoffs, median_distance
from dask_outliers.methods.loops.starts import cauchy_step, robust_start
from dask_outliers.model.model import Model
from dask_outliers.numerics import kernels
from dask_outliers.numerics.arrays import Array, outer, ratio
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import chi2_quantile, f_quantile
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import detrended

# From simulations of clean normal data: 40 to 3,000 rows, 2 to 10 columns and up to 30% missing.
_EFFICIENCY = 0.5  # the scatter is as sure as the covariance matrix of this share of the rows
_DISTORTION = 0.2  # what filling adds to 1/df, over the squared share of cells that are filled


def _residuals(regression: Estimate | None, block: Block) -> Array:
    return detrended(block.values, block.groups, regression)


def _coordinates(
    values: Values, lines: tuple[Array, ...], axes: Array, sparse: Array, block: Block
) -> Array:
    """Rows along the axes; NaN where an axis is mainly a `sparse` variable that the row lacks."""
    cells = values(block)
    along = kernels.rotation.coordinates(cells, block.bounds, *lines, axes)
    if sparse.any():
        lacking = np.isnan(cells) & sparse.T.take(block.groups, axis=1)
        main = np.abs(axes).argmax(axis=2).T.take(block.groups, axis=1)
        along[np.take_along_axis(lacking, main, axis=0)] = np.nan
    return along


def _with_residuals(regression: Estimate, residuals: Estimate) -> Estimate:
    """The regression's slopes, with another centre and scatter of what they leave."""
    k, center, scatter = (
        regression.n_covariates,
        regression.center.copy(),
        regression.scatter.copy(),
    )
    explained = regression.inverses.whitening[:, :k, :k] @ scatter[:, :k, k:]
    center[:, k:] += residuals.center
    scatter[:, k:, k:] = explained.swapaxes(1, 2) @ explained + residuals.scatter
    return replace(regression, center=center, scatter=scatter)


def _scatter_df(source: Source) -> Array:
    """The degrees of freedom of a covariance matrix that errs as much as each group's scatter."""
    sample = source.sample
    weight = sample.group_sums(sample.weights)
    evenness = ratio(weight**2, sample.sizes * sample.group_sums(sample.weights**2))
    seen = ratio(sample.group_sums(sample.weights * sample.observed), weight * sample.n_variables)
    df = np.maximum(_EFFICIENCY * evenness * seen**2 * (source.n_rows - sample.n_covariates), 1)
    return 1 / (1 / df + _DISTORTION * (1 - seen) ** 2)


def _calibrated_cutoffs(source: Source, estimate: Estimate, level: Array) -> Array:
    """Cutoffs of an F law for each number of observed variables, scaled to the median distance."""
    q, df = np.arange(source.sample.n_variables + 1), _scatter_df(source)[:, None]
    typical, q = chi2_quantile(q, 0.5), np.maximum(q, 1)
    reach = f_quantile(q, df, level[:, None]) / f_quantile(q, df, 0.5)
    return median_distance(source, estimate, typical)[:, None] * typical * reach


@dataclass(frozen=True, kw_only=True)
class TRC(DistanceTest):
    """Medians and MADs along the principal axes of a scatter made from rank correlations.

    Pass it to `fit`, or pass the name "trc" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    overlap
        A variable fills another's missing cells only if this share of the rows has both.
    max_iter
        The most steps of the regression on covariates. Nothing else iterates.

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
    >>> method = dask_outliers.TRC(alpha=0.001)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "trc"
    overlap: float = 0.5
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("overlap", self.overlap, 0, 1)

    def _estimate(self, source: Source, values: Values) -> Estimate:
        median, mad = map(np.nan_to_num, median_and_mad(source, values))
        spearman, shared = rank_correlations(source, values)
        correlation = 2 * np.sin(np.pi * spearman / 6)
        merit = np.abs(correlation) * (shared >= self.overlap * source.n_rows[:, None, None])
        lines = median, merit, correlation * ratio(mad[:, :, None], mad[:, None, :])
        axes = kernels.rotation.principal_axes(correlation * outer(mad))
        # Filling most of a variable with its median would leave it no spread.
        sparse = (
            np.diagonal(shared, axis1=1, axis2=2) < min(self.overlap, 0.5) * source.n_rows[:, None]
        )
        along = partial(_coordinates, values, lines, axes, sparse)
        middle, spread = map(np.nan_to_num, median_and_mad(source, along))
        root = axes * spread[:, :, None]
        center = median + np.einsum("gk,gkj->gj", middle, axes)
        return Estimate.of(center, root.swapaxes(1, 2) @ root)

    def _solution(self, source: Source) -> Solution:
        if source.sample.n_covariates == 0:
            estimate = self._estimate(source, partial(_residuals, None))
            return Solution(estimate, np.ones(len(estimate), bool), 1)
        fit = solve(cauchy_step, source, robust_start(source.sample), max_iter=self.max_iter)
        residuals = self._estimate(source, partial(_residuals, fit.estimate))
        return fit._replace(estimate=_with_residuals(fit.estimate, residuals))

    def fit(self, source: Source) -> Model:
        solution, level = self._solution(source), self.level(source.n_rows)
        cutoffs = median_cutoffs if self.rule == "published" else _calibrated_cutoffs
        return self.model(source, solution, cutoffs(source, solution.estimate, level))
