"""Errors in the cells of a heavy-tailed population, as Ghosh-Dastidar and Schafer proposed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_outliers.data.roles import Roles
from dask_outliers.engine.source import Source
from dask_outliers.engine.tempering import tempered
from dask_outliers.methods.bacon import BaconEEM, forced_doubts
from dask_outliers.methods.base import Method, check_between, gaussian_model
from dask_outliers.model.detectors.cellwise import CellwiseDetector
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import ChiSquareScoring
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.cellwise import CellMixture, fit_mixture
from dask_outliers.numerics.fixed_point import Solution

_KINDS = ("none", "log", "log1p", "asinh")


def _transforms(roles: Roles) -> Array:
    used = [variable.transform for variable in roles.variables]
    return np.array([[_KINDS.index(t.name) for t in used], [used.index(t) for t in used]])


@dataclass(frozen=True, kw_only=True)
class Cellwise(Method):
    """Weigh, for each row, true extremes against slips, swaps, wrong units and other errors.

    Pass it to `fit`, or pass the name "cellwise" and the settings as keywords.

    Parameters
    ----------
    cutoff
        The posterior probability of an error above which a row is an outlier.
    design_effect
        Weights more uneven than this are flattened to it, since a few heavy rows would else
        stand for the whole file. None uses them as they are. Weights enter the centre and the
        scatter only: the mixture counts each row once.
    max_iter
        The most steps of each of the two loops, for the core and for the mixture.

    References
    ----------
    Ghosh-Dastidar, B. and Schafer, J. L. (2006). Outlier detection and editing procedures for
    continuous multivariate data.

    Examples
    --------
    >>> import dask_outliers
    >>> firms = dask_outliers.datasets.business_survey(500)
    >>> firms.loc[1, "purchases"] *= 1000
    >>> method = dask_outliers.Cellwise(cutoff=0.9)
    >>> roles = dict(columns=["turnover", "purchases"], covariates="register_turnover")
    >>> firms.outliers.detect(method, transform="log", **roles)["outlier"].head(3).tolist()
    [False, True, False]
    """

    name = "cellwise"
    cutoff: float = 0.5
    design_effect: float | None = 2.0
    max_iter: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("cutoff", self.cutoff, 0, 1)
        if self.design_effect not in (None, 1):
            check_between("design_effect", self.design_effect, 1, np.inf)

    def fit(self, source: Source) -> Model:
        if self.design_effect is not None:
            source = tempered(source, self.design_effect)
        core, cutoffs, forced = BaconEEM(max_iter=self.max_iter).search(source)
        transforms = _transforms(source.layout.roles)
        mixture, settled, n_iter = fit_mixture(
            source.sample, core.estimate, transforms, self.max_iter
        )
        normal = gaussian_model(
            self,
            source,
            Solution(core.estimate, core.converged & settled, core.n_iter + n_iter),
            ChiSquareScoring(np.zeros_like(cutoffs)),
            float(special.logit(self.cutoff)),
            forced_doubts(source.layout, forced),
        )
        kept = ~core.estimate.singular
        mixture = CellMixture(
            mixture.df[kept], mixture.scale[kept], mixture.rates[kept], transforms
        )
        return replace(normal, detector=CellwiseDetector(mixture=mixture))
