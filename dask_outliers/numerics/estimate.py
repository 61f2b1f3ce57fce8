"""A normal distribution for each group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import Array, choose, outer


class Inverses(NamedTuple):
    whitening: Array
    precision: Array
    covariate_precision: Array
    free_share: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """The joint centre and scatter of the covariates and the variables, in that order.

    The model is the distribution of the variables given the covariates. The covariates' own
    moments serve only to integrate out a covariate that is missing.

    Attributes
    ----------
    center : (groups, d)
    scatter : (groups, d, d)
    extra : (groups, e)
        A method's further parameters, each on an unbounded scale, iterated with the rest.
    """

    center: Array
    scatter: Array
    n_covariates: int
    extra: Array

    def __post_init__(self) -> None:
        n_groups, d = self.center.shape
        if self.scatter.shape != (n_groups, d, d) or not 0 <= self.n_covariates < d:
            raise ValueError("the centre and the scatter do not match")

    @classmethod
    def of(cls, center: Array, scatter: Array, n_covariates: int = 0) -> Estimate:
        return cls(center, scatter, n_covariates, np.empty((len(center), 0)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "inverses"}

    def __len__(self) -> int:
        return len(self.center)

    @cached_property
    def inverses(self) -> Inverses:
        return Inverses(*twins.gaussian.factorize(self.scatter, self.n_covariates))

    @property
    def singular(self) -> Array:
        """The groups in which a variable is constant, or follows exactly from other columns."""
        return (self.inverses.free_share[:, self.n_covariates :] == 0).any(axis=1)

    @property
    def spread(self) -> Array:
        """Standard deviations, (groups, d)."""
        return np.sqrt(np.maximum(np.diagonal(self.scatter, axis1=1, axis2=2), 0))

    @property
    def slopes(self) -> Array:
        """Regression of the variables on the covariates, (groups, covariates, variables)."""
        k, whitening = self.n_covariates, self.inverses.whitening
        return -np.linalg.solve(whitening[:, k:, k:], whitening[:, k:, :k]).transpose(0, 2, 1)

    @property
    def residual_scatter(self) -> Array:
        """Scatter of the variables given the covariates, (groups, variables, variables)."""
        k = self.n_covariates
        if k == 0:
            return self.scatter
        root = np.linalg.inv(self.inverses.whitening[:, k:, k:])
        return root @ root.transpose(0, 2, 1)

    @cached_property
    def residual_spread(self) -> Array:
        """The variables' standard deviations given the covariates, (groups, variables)."""
        return np.sqrt(np.maximum(np.diagonal(self.residual_scatter, axis1=1, axis2=2), 1e-150))

    def inflated(self, factor: Array | float) -> Estimate:
        """The estimate with each group's residual scatter multiplied by `factor`."""
        k, scatter = self.n_covariates, self.scatter.copy()
        scatter[:, k:, k:] += (np.reshape(factor, (-1, 1, 1)) - 1) * self.residual_scatter
        return replace(self, scatter=scatter)

    def shifted(self, origin: Array) -> Estimate:
        """The same distribution, measured from `origin`."""
        return replace(self, center=self.center - origin)

    def take(self, groups: Array) -> Estimate:
        """The estimates of some groups."""
        return Estimate(
            self.center[groups], self.scatter[groups], self.n_covariates, self.extra[groups]
        )

    def merge(self, others: Sequence[Estimate]) -> Estimate:
        """These groups, followed by those of the others."""
        return self.from_vector(np.vstack([each.vector for each in (self, *others)]))

    def where(self, mask: Array, other: Estimate) -> Estimate:
        """This estimate for the groups in `mask`, and `other` for the rest."""
        if mask.all():
            return self
        return self.from_vector(choose(mask, self.vector, other.vector)) if mask.any() else other

    @property
    def vector(self) -> Array:
        """Each group's parameters in one row."""
        return np.hstack([self.center, self.scatter.reshape(len(self), -1), self.extra])

    def from_vector(self, vector: Array) -> Estimate:
        """The inverse of `vector`."""
        d = self.center.shape[1]
        scatter = vector[:, d : d + d * d].reshape(-1, d, d)
        return Estimate(vector[:, :d], scatter, self.n_covariates, vector[:, d + d * d :])

    @property
    def units(self) -> Array:
        """The natural unit of each entry of `vector`, allowing for the rounding of the centre."""
        spread = np.where(self.spread > 1e-75, self.spread, 1.0)
        squares = outer(spread).reshape(len(self), -1)
        return np.hstack([spread + 1e-5 * np.abs(self.center), squares, np.ones_like(self.extra)])
