"""What the output pass notices about a file, beyond what its model warned of."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import to_floats
from dask_outliers.errors import listing
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.merging import merge

_BEYOND = 0.25  # of the observed range


class Cautions(NamedTuple):
    """A mergeable statistic; the arrays are by variable.

    Attributes
    ----------
    unknown : rows with a group or category that the model lacks
    untransformable, filled : counts of cells
    reach : (2, 2, variables)
        Of the observed and of the imputed values, the largest and minus the least.
    """

    unknown: Counter[tuple[Hashable, ...]]
    untransformable: Array
    filled: Array
    reach: Array

    @classmethod
    def of(
        cls, rows: pd.DataFrame, imputed: pd.DataFrame | None, model: Model, prefix: str
    ) -> Cautions:
        variables = model.layout.roles.variables
        outside = [0 if v.auto or v.labels else v.read(rows)[2] for v in variables]
        filled, reach = np.zeros(len(variables), int), np.full((2, 2, len(variables)), -np.inf)
        if imputed is not None:
            for j, name in enumerate(model.columns):
                if j in model.layout.roles.categories:
                    continue
                values, status = to_floats(imputed[name]), imputed[f"{prefix}{name}_status"]
                old, new = (values[(status == kind).to_numpy()] for kind in ("observed", "imputed"))
                filled[j] = len(new)
                for ends, some in zip(reach[:, :, j], (old, new), strict=True):
                    ends[:] = some.max(initial=-np.inf), -some.min(initial=np.inf)
        return cls(model.layout.unknown(rows), np.array(outside), filled, reach)

    def merge(self, others: Sequence[Cautions]) -> Cautions:
        unknown, outside, filled, reach = zip(self, *others, strict=True)
        return Cautions(merge(unknown), merge(outside), merge(filled), np.max(reach, axis=0))

    def warnings(self, model: Model, *, fitted_here: bool) -> Iterator[str]:
        """The sentences. A file that the model was not fitted on says little about the range."""
        roles = model.layout.roles
        for names, count in (+self.unknown).items():
            effect = "the pooled model is used" if names == roles.by else "it counts as missing"
            yield (
                f"{count:,} records have a value of {listing(names)} that the fit did not see. "
                f"For them {effect}, and errors may be missed."
            )
        if outside := [roles.columns[j] for j in np.flatnonzero(self.untransformable)]:
            yield (
                f"{self.untransformable.sum():,} values of {listing(outside)} are too low for "
                "their transform, and are not checked. To have them checked, pass --transform auto."
            )
        pairs = zip(roles.variables, self.filled, strict=True)
        if zeros := [v.name for v, count in pairs if count and 0 in v.not_applicable]:
            yield (
                f"Zeros are outside the model in {listing(zeros)}, so gaps there are filled as "
                "if they were not 0, which overstates totals. Where a gap means 0, enter that."
            )
        observed, imputed = self.reach
        known = np.isfinite(observed).all(axis=0) & fitted_here
        limit = np.where(known, observed + _BEYOND * observed.sum(axis=0, where=known), np.inf)
        if far := [roles.columns[j] for j in np.flatnonzero((imputed > limit).any(axis=0))]:
            yield (
                f"Some values imputed in {listing(far)} lie far outside the observed range. Look "
                "for an extreme record, or for a code to pass as --missing."
            )
