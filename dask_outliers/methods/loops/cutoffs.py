"""The settings and the arithmetic of methods that test each row's distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dask_outliers.engine.source import Source
from dask_outliers.errors import check_choice
from dask_outliers.methods.base import Method, check_between, gaussian_model
from dask_outliers.model.model import Model
from dask_outliers.model.scoring import ChiSquareScoring
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import chi2_quantile
from dask_outliers.numerics.fixed_point import Solution


def rescaled(cutoff: Array, n_variables: int) -> Array:
    """The papers' rule as a table: d2 p/q is compared with one cutoff for each group."""
    return cutoff[:, None] * np.arange(n_variables + 1) / n_variables


@dataclass(frozen=True, kw_only=True)
class DistanceTest(Method):
    """A method that flags a row by testing its squared distance.

    Parameters
    ----------
    alpha
        The level of the test.
    adjust
        "bonferroni" tests each row at alpha over its group's number of rows; "none" at alpha.
    rule
        "chi2" judges a row with q observed cells on q degrees of freedom. "published" is the
        rule of the method's paper, which rescales the distance by p/q.
    """

    alpha: float = 0.01
    adjust: Literal["bonferroni", "none"] = "bonferroni"
    rule: Literal["chi2", "published"] = "chi2"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("alpha", self.alpha, 0, 1)
        check_choice("adjust", self.adjust, ("bonferroni", "none"))
        check_choice("rule", self.rule, ("chi2", "published"))

    def level(self, n_rows: Array) -> Array:
        """The level at which each group's rows are tested."""
        return self.alpha / (n_rows if self.adjust == "bonferroni" else np.ones(len(n_rows)))

    def chi2_cutoffs(self, n_rows: Array, n_variables: int) -> Array:
        """Cutoffs by group and number of observed variables."""
        level = self.level(n_rows)
        if self.rule == "published":
            return rescaled(chi2_quantile(n_variables, level), n_variables)
        return chi2_quantile(np.arange(n_variables + 1), level[:, None])

    def model(
        self, source: Source, solution: Solution, cutoffs: Array, doubts: Sequence[str] = ()
    ) -> Model:
        """The model that flags the rows beyond `cutoffs`."""
        threshold = float(-np.log10(self.level(source.n_rows)[-1]))
        scoring = ChiSquareScoring.cutting_at(cutoffs, threshold)
        return gaussian_model(self, source, solution, scoring, threshold, doubts)
