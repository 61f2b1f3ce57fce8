"""The contaminated normal of Ghosh-Dastidar and Schafer (2006)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from dask_outliers.engine.solve import solve
from dask_outliers.engine.source import Source
from dask_outliers.methods.base import Method, check_between, gaussian_model
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import PosteriorScoring, contamination_logit
from dask_outliers.numerics.arrays import Array, ratio
from dask_outliers.numerics.block import Block, Rows
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import Solution
from dask_outliers.numerics.gaussian import Moments, distances, expected_moments, independent

# On clean data the likelihood is flat in both settings. Estimates are kept where the
# contaminated part is a minority with at least twice the variance, so that it stays distinct.
_LOWEST, _HIGHEST = np.array([1e-6, 1e-200]), np.array([0.5, 0.5])
_START = {"delta": 0.05, "lam": 0.25}


def _statistics(
    block: Block, estimate: Estimate, delta: Array, lam: Array
) -> tuple[Moments, Array]:
    distance2, groups, observed = distances(block, estimate), block.run_group, block.run_observed
    at_zero = contamination_logit(np.zeros(len(groups)), observed, delta[groups], lam[groups])
    gap = block.lookup(1 - lam)
    odds = np.exp(np.clip(block.per_row(at_zero) + 0.5 * gap * distance2, -700, 700))
    clean = block.weights / (1 + odds)
    spoilt = clean * odds
    moments = expected_moments(block, estimate, clean + block.lookup(lam) * spoilt, block.weights)
    terms = (spoilt, spoilt * distance2, spoilt * block.observed)
    return moments, np.array([block.group_sums(term) for term in terms])


def fit_mixture(
    source: Source, settings: Array, estimated: Array, max_iter: int
) -> tuple[Solution, PosteriorScoring]:
    """EM from each group's (delta, lam) in `settings`, updating the two where `estimated`."""

    def current(estimate: Estimate) -> Array:
        found = np.clip(np.exp(np.minimum(estimate.extra, 0)), _LOWEST, _HIGHEST)
        return np.where(estimated, found, settings).T

    def step(rows: Rows, estimate: Estimate) -> Estimate:
        moments, (share, distance2, observed) = rows.reduce(
            _statistics, estimate, *current(estimate)
        )
        found = np.column_stack([ratio(share, moments.divisor), ratio(observed, distance2)])
        extra = np.log(np.where(estimated, np.clip(found, _LOWEST, _HIGHEST), settings))
        return replace(moments.maximize(estimate), extra=extra)

    start = replace(independent(source.sample), extra=np.log(settings))
    solution = solve(step, source, start, max_iter=max_iter)
    return solution, PosteriorScoring(*current(solution.estimate))


@dataclass(frozen=True, kw_only=True)
class ContaminatedNormal(Method):
    """A normal population in which a share `delta` of rows has its variance inflated by 1/`lam`.

    Pass it to `fit`, or pass the name "contaminated-normal" and the settings as keywords.

    Parameters
    ----------
    delta
        A number between 0 and 1, or "estimate" for maximum likelihood, at most 0.5.
    lam
        The clean variance over the inflated one. It takes the same values as `delta`.
    cutoff
        The posterior probability of contamination above which a row is an outlier.
    max_iter
        The most EM steps.

    References
    ----------
    Ghosh-Dastidar, B. and Schafer, J. L. (2006). Outlier detection and editing procedures for
    continuous multivariate data.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.ContaminatedNormal(delta=0.05, lam=0.01)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "contaminated-normal"
    delta: float | Literal["estimate"] = 0.04
    lam: float | Literal["estimate"] = 0.5
    cutoff: float = 0.5
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in _START:
            if getattr(self, option) != "estimate":
                check_between(option, getattr(self, option), 0, 1)
        check_between("cutoff", self.cutoff, 0, 1)

    def fit(self, source: Source) -> Model:
        given = {option: getattr(self, option) for option in _START}
        estimated = np.array([value == "estimate" for value in given.values()])
        first = [
            _START[option] if value == "estimate" else value for option, value in given.items()
        ]
        settings = np.tile(np.array(first, float), (len(source.n_rows), 1))
        return self.model(source, *fit_mixture(source, settings, estimated, self.max_iter))

    def model(self, source: Source, solution: Solution, scoring: PosteriorScoring) -> Model:
        return gaussian_model(self, source, solution, scoring, float(special.logit(self.cutoff)))
