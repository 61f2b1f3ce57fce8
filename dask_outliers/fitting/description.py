"""What a sample shows of each column: its kind, its range and its spikes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from dask_outliers.data import shapes
from dask_outliers.data.domains import Domain, domain_of
from dask_outliers.data.roles import Roles, Variable


def _domain(variable: Variable, rows: pd.DataFrame) -> Domain:
    if variable.labels:
        codes = tuple(np.arange(len(variable.labels), dtype=float).tolist())
        return Domain("category", 0.0, codes[-1], 1.0, codes)
    ordered = shapes.sorted_values(variable, rows, in_range=not variable.auto)
    codes = tuple(shapes.suspicious_codes(shapes.glance(variable, rows)))
    domain = domain_of(ordered, variable.kind, codes)
    return replace(domain, low=max(domain.low, 0.0)) if variable.amount else domain


def with_domains(roles: Roles, rows: pd.DataFrame) -> Roles:
    """The roles, with the domain of each numeric column as some rows show it."""
    described = tuple(replace(each, domain=_domain(each, rows)) for each in roles.numeric)
    p = len(roles.variables)
    return replace(roles, variables=described[:p], covariates=described[p:])
