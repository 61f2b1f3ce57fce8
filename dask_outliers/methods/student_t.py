"""The multivariate t by maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.base import check_between, gaussian_model, in_groups
from dask_outliers.methods.loops.cutoffs import DistanceTest, rescaled
from dask_outliers.methods.loops.starts import robust_start
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import StudentScoring
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.distributions import f_quantile, student_df_terms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.gaussian import Moments, distances, expected_moments

_FIRST_DF, _LEAST_DF, _MOST_DF = 6.0, 1.0, 1000.0
_SAFE_DF = 10.0  # for each variable: the likelihood is then bounded unless 10 rows in 11 are tied


def _statistics(block: Block, estimate: Estimate, df: Array) -> tuple[Moments, Array]:
    """The E-step; and the likelihood's slope and Fisher information in the degrees of freedom."""
    distance2, row_df, observed = distances(block, estimate), block.lookup(df), block.observed
    weight = (row_df + observed) / (row_df + distance2)
    moments = expected_moments(block, estimate, block.weights * weight, block.weights)
    constant, information = student_df_terms(df, block.n_variables)
    slope = (block.lookup(constant) - np.log1p(distance2 / row_df) + 1 - weight) / 2
    terms = (slope, block.lookup(information))
    return moments, np.array([block.group_sums(block.weights * term) for term in terms])


@dataclass(frozen=True, kw_only=True)
class StudentT(DistanceTest):
    """A heavy-tailed population, in which true extremes are expected and not flagged.

    Pass it to `fit`, or pass the name "student-t" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    df
        The degrees of freedom, or "estimate" for maximum likelihood between 1 and 1,000.
    max_iter
        The most EM steps.

    References
    ----------
    Little, R. J. A. and Rubin, D. B. (1987). Statistical Analysis with Missing Data. Wiley.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.StudentT(df=10)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "student-t"
    df: float | Literal["estimate"] = "estimate"
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df != "estimate":
            check_between("df", self.df, 0, 1e7)

    def _df(self, estimate: Estimate, least: Array) -> Array:
        if self.df != "estimate":
            return np.maximum(least, self.df)
        return np.maximum(least, 1 / np.clip(estimate.extra[:, 0], 1 / _MOST_DF, 1 / _LEAST_DF))

    def _step(self, least: Array, rows: Rows, estimate: Estimate) -> Estimate:
        """An EM step, and a scoring step in 1/df, in which the likelihood is nearly quadratic."""
        df = self._df(estimate, least)
        moments, (slope, information) = rows.reduce(_statistics, estimate, df)
        new = moments.maximize(estimate)
        if self.df != "estimate":
            return new
        inverse = 1 / df - np.clip(ratio(slope, information * df**2), -0.2, 0.2)
        return replace(new, extra=np.clip(inverse, 1 / _MOST_DF, 1 / _LEAST_DF)[:, None])

    def fit(self, source: Source) -> Model:
        extra = np.full((len(source.n_rows), 1), 1 / _FIRST_DF)
        start = replace(robust_start(source.sample), extra=extra)
        least, level, p = np.zeros(len(start)), self.level(source.n_rows), len(start.center.T)
        solution = solve(partial(self._step, least), source, start, max_iter=self.max_iter)
        if (collapsed := solution.estimate.singular & ~start.singular).any():
            least = collapsed * _SAFE_DF * source.sample.n_variables
            solution = solve(partial(self._step, least), source, start, max_iter=self.max_iter)
            collapsed &= ~solution.estimate.singular
        doubt = (
            f"the scatter of student-t collapsed{in_groups(source.layout, collapsed)} onto rows "
            f"that are tied or exactly related, so df was raised to at least {least.max():g}, "
            "which resists outliers less. The default method copes better."
        )
        df = self._df(solution.estimate, least)
        q = np.maximum(np.arange(p - start.n_covariates + 1), 1)
        cutoffs = q * f_quantile(q, df[:, None], level[:, None])
        if self.rule == "published":
            cutoffs = rescaled(cutoffs[:, -1], len(q) - 1)
        threshold = float(-np.log10(level[-1]))
        scoring = StudentScoring.cutting_at(cutoffs, threshold, df)
        return gaussian_model(
            self, source, solution, scoring, threshold, [doubt] if collapsed.any() else []
        )
