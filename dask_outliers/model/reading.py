"""How the mixture reads the rows that the layout has converted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_outliers.data.layout import Layout
from dask_outliers.data.transforms import Transform
from dask_outliers.model.storage import storable
from dask_outliers.numerics.arrays import HUGE, Array
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.margins import Coding, Margin

storable("margin")(Margin)
storable("coding")(Coding)
storable("classes")(Classes)


@storable("reading")
@dataclass(frozen=True)
class Reading:
    """The mixture chooses scales of its own, so it takes values back to the user's.

    Its columns are the numeric covariates, the code of each categorical one, whether each
    `routed` variable is blank, and then the variables. A blank tells of the answer that routed it.
    """

    covariates: tuple[Transform, ...]
    n_levels: tuple[int, ...]
    routed: tuple[int, ...]
    variables: tuple[Transform, ...]

    @classmethod
    def of(cls, layout: Layout) -> Reading:
        variables = [layout.roles.variables[j] for j in layout.modelled]
        return cls(
            covariates=tuple(covariate.transform for covariate in layout.roles.predictors),
            n_levels=tuple(map(len, layout.levels)),
            routed=tuple(j for j, variable in enumerate(variables) if variable.routed),
            variables=tuple(variable.transform for variable in variables),
        )

    @property
    def n_trusted(self) -> int:
        return len(self.covariates) + len(self.n_levels) + len(self.routed)

    def blank_column(self, variable: int) -> int:
        """Where it says whether a routed variable is blank."""
        return self.n_trusted - len(self.routed) + self.routed.index(variable)

    def amounts(self, values: Any) -> Array:
        """The mixture's (columns, n) values, from those of `Cells`."""
        values = np.clip(values, -HUGE, HUGE)
        own = values[len(values) - len(self.variables) :]
        columns = [each.invert(row) for each, row in zip(self.covariates, values, strict=False)]
        first = len(columns)
        for n_levels in self.n_levels:
            dummies = values[first : first + max(n_levels - 1, 0)]
            columns.append((dummies * np.arange(1, len(dummies) + 1)[:, None]).sum(axis=0))
            first += len(dummies)
        columns += [np.isnan(own[j]) * 1.0 for j in self.routed]
        for transform, row in zip(self.variables, own, strict=True):
            columns.append(np.where(np.abs(row) < HUGE, transform.invert(row), row))
        return np.array(columns)

    def verify(self, layout: Layout, coding: Coding, classes: Classes) -> None:
        """Raise a `ValueError` unless these, read from a file, belong together."""
        shape = (coding.n_trusted, len(coding.margins))
        if self != Reading.of(layout) or shape != (
            self.n_trusted,
            self.n_trusted + len(self.variables),
        ):
            raise ValueError("the mixture does not match the columns")
        classes.verify(coding, layout.n_groups)
