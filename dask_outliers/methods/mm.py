"""Yohai's MM regression: an S-estimate, then a bisquare M-step at its scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.methods.base import check_between
from dask_outliers.methods.loops.cutoffs import DistanceTest
from dask_outliers.methods.loops.planes import as_normal, fit_planes
from dask_outliers.model.model import Model
from dask_outliers.numerics.regression import Planes, count_terms, tuning_for
from dask_outliers.numerics.small_samples import new_row_cutoffs

_SCALE_EFFICIENCY = 0.54  # of the S scale, for normal errors


@dataclass(frozen=True, kw_only=True)
class MM(DistanceTest):
    """A regression of each column on the covariates that withstands half the weight being bad.

    Pass it to `fit`, or pass the name "mm" and the settings as keywords.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at `alpha` over its group's number of rows; "none" at `alpha`.
    rule
        "chi2" judges a row on the cells that it has. "published" is the rule of the papers, which
        rescales the distance as if the row were complete.
    efficiency
        Of the coefficients, relative to least squares on normal errors.
    n_starts
        Random starts of the S-estimate, for each group and column.
    max_iter
        The most reweighting steps of each stage.

    References
    ----------
    Yohai, V. J. (1987). High breakdown-point and high efficiency robust estimates for regression.
    The Annals of Statistics, 15.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.MM(efficiency=0.85)
    >>> roles = dict(columns="purchases", covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "mm"
    efficiency: float = 0.95
    n_starts: int = 500
    max_iter: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("efficiency", self.efficiency, 0.3, 1)

    def fit(self, source: Source) -> Model:
        flat, tuning = Planes.flat(source.sample), tuning_for(self.efficiency)
        planes = fit_planes(source, flat, flat.varies, tuning, self.n_starts, self.max_iter)
        solution, n_rows, doubts = as_normal(source, planes, self.max_iter)
        p = source.sample.n_variables
        if self.rule == "published":
            return self.model(source, solution, self.chi2_cutoffs(source.n_rows, p), doubts)
        freedom = np.maximum(n_rows.mean(axis=1) - count_terms(source.sample), 1)
        worth = np.maximum(1 + _SCALE_EFFICIENCY * freedom, p + 2)
        cutoffs = new_row_cutoffs(worth, p, self.level(source.n_rows))
        return self.model(source, solution, cutoffs, doubts)
