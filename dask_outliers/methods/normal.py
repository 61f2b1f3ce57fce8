"""The normal model by maximum likelihood: the baseline, not robust."""

from __future__ import annotations

from dataclasses import dataclass

from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.eem import all_patterns, eem_on_patterns, eem_step, patterns_fit
from dask_outliers.model.model import Model
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import independent


def maximum_likelihood(source: Source, max_iter: int) -> Solution:
    """The weighted normal estimates of all the rows."""
    start = independent(source.sample)
    if not (source.exhaustive or patterns_fit(source)):
        return solve(eem_step, source, start, max_iter=max_iter)
    patterns = source.reduce(all_patterns, start.center)
    first = independent(patterns.points).shifted(-start.center)
    return eem_on_patterns(patterns, first, start.center, max_iter)


@dataclass(frozen=True, kw_only=True)
class Normal(DistanceTest):
    """EEM: the EM algorithm for the incomplete normal, with every statistic weighted.

    Pass it to `fit`, or pass the name "normal" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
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
    >>> method = dask_outliers.Normal(alpha=0.05)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "normal"
    max_iter: int = 1000

    def fit(self, source: Source) -> Model:
        cutoffs = self.chi2_cutoffs(source.n_rows, source.sample.n_variables)
        return self.model(source, maximum_likelihood(source, self.max_iter), cutoffs)
