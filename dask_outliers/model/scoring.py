"""The ways to turn a row's squared distance into its score, to be compared with a threshold."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import special

from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import Array, last_inside, logistic
from dask_outliers.numerics.distributions import chi2_tail, student_log_tail

_LN10 = float(np.log(10))
_LOG_DISTANCES = (-50.0, 500.0)  # from nothing to beyond HUGE squared


@dataclass(frozen=True, eq=False)
class Scoring(ABC):
    """Every field is an array whose first axis is the group."""

    @abstractmethod
    def columns(self, distance2: Array, observed: Array, groups: Array) -> dict[str, Array]:
        """`outlier_score`, which rises with the distance; `p_value`; and any others."""

    def take(self, groups: Array) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[groups] for f in fields(self)})

    def cutoffs(self, threshold: float, n_groups: int, n_variables: int) -> Array:
        """The largest squared distance that passes, by group and number of observed variables."""
        groups, observed = np.indices((n_groups, n_variables + 1)).reshape(2, -1)

        def is_out(log_distance2: Array) -> Array:
            scores = self.columns(np.exp(log_distance2), observed, groups)
            return scores["outlier_score"] > threshold

        low = last_inside(is_out, *np.outer(_LOG_DISTANCES, np.ones(len(groups))))
        return np.exp(low).reshape(n_groups, -1)


@storable("chi-square scoring")
@dataclass(frozen=True, eq=False)
class ChiSquareScoring(Scoring):
    """The score is -log10 of the chi-square tail, plus an offset.

    The offset, by group and number of observed variables, puts each method's own cutoff, with
    its finite-sample factor and its group's size, at the one threshold of the model.
    """

    offset: Array

    @classmethod
    def cutting_at(cls, cutoffs: Array, threshold: float) -> ChiSquareScoring:
        observed = np.indices(cutoffs.shape)[1].ravel()
        log_tail = chi2_tail(cutoffs.ravel(), observed)[1].reshape(cutoffs.shape)
        return cls(threshold + log_tail / _LN10)

    def columns(self, distance2: Array, observed: Array, groups: Array) -> dict[str, Array]:
        tail, score = chi2_tail(distance2, observed)
        score /= -_LN10
        score += self.offset.take(groups * self.offset.shape[1] + observed)
        return {"outlier_score": score, "p_value": tail}


@storable("subset scoring")
@dataclass(frozen=True, eq=False)
class SubsetScoring(ChiSquareScoring):
    """The chi-square scoring, with the log determinant of each group's raw subset as a record."""

    raw_log_det: Array


@storable("student scoring")
@dataclass(frozen=True, eq=False)
class StudentScoring(Scoring):
    """As `ChiSquareScoring`, but the distance over q follows F(q, df)."""

    offset: Array
    df: Array

    @classmethod
    def cutting_at(cls, cutoffs: Array, threshold: float, df: Array) -> StudentScoring:
        log_tail = student_log_tail(cutoffs, np.indices(cutoffs.shape)[1], df[:, None])
        return cls(threshold + log_tail / _LN10, df)

    def columns(self, distance2: Array, observed: Array, groups: Array) -> dict[str, Array]:
        df = self.df[groups]
        log_tail = student_log_tail(distance2, observed, df)
        return {
            "outlier_score": self.offset[groups, observed] - log_tail / _LN10,
            "p_value": np.exp(log_tail),
            "robust_weight": (df + observed) / (df + distance2),
        }


def contamination_logit(distance2: Array, observed: Array, delta: Array, lam: Array) -> Array:
    """The log odds that a row comes from the contaminated part of the mixture."""
    return special.logit(delta) + observed * np.log(lam) / 2 + (1 - lam) / 2 * distance2


@storable("posterior scoring")
@dataclass(frozen=True, eq=False)
class PosteriorScoring(Scoring):
    """The score is the log odds of contamination under the contaminated normal."""

    delta: Array
    lam: Array

    def columns(self, distance2: Array, observed: Array, groups: Array) -> dict[str, Array]:
        own = groups if len(self.lam) > 1 else 0
        logit = contamination_logit(distance2, observed, self.delta[own], self.lam[own])
        posterior = logistic(logit)
        return {
            "outlier_score": logit,
            "p_value": chi2_tail(distance2, observed)[0],
            "posterior": posterior,
            "robust_weight": 1 - (1 - self.lam[own]) * posterior,
        }
