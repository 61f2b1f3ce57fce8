"""The completed frame: imputation by any method, multiple imputation, and winsorizing."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import check_free
from dask_outliers.data.ranges import Range
from dask_outliers.data.roles import check_present
from dask_outliers.editing import donors, statuses
from dask_outliers.editing.balancing import Treated, finished
from dask_outliers.editing.bootstrap import redrawn
from dask_outliers.editing.drawing import with_draws
from dask_outliers.editing.examination import Columns, Examination, Examiner
from dask_outliers.editing.treatment import MODES
from dask_outliers.engine.maps import RowMap
from dask_outliers.engine.partitions import Frame, check_frame, schema
from dask_outliers.engine.tickets import with_tickets
from dask_outliers.errors import check_choice, listing
from dask_outliers.model.model import Model
from dask_outliers.model.predictors import Predictor

METHODS = ("mean", "draw", *donors.METHODS)


def added_names(model: Model, prefix: str) -> list[Hashable]:
    return [
        *statuses.names(model.columns, prefix),
        *[f"{prefix}unsolved"] * bool(model.ruleset.given),
    ]


def columns(exam: Examination, treated: Treated, prefix: str) -> Columns:
    """The variables with their new values, and their status columns."""
    names = exam.model.columns
    found: Columns = {}
    for variable, new, status in zip(
        exam.model.layout.roles.variables, treated.new, treated.status, strict=True
    ):
        rows = np.flatnonzero(statuses.changed(status))
        found[variable.name] = variable.rewritten(exam.frame[variable.name], rows, new[rows])
    for name, status in zip(statuses.names(names, prefix), treated.status, strict=True):
        found[name] = pd.Categorical.from_codes(status, dtype=statuses.STATUS, validate=False)
    if exam.model.ruleset.given:
        found[f"{prefix}unsolved"] = treated.unsolved
    return found


@dataclass(frozen=True)
class Imputation:
    """The options that all ways of filling share, checked against a frame."""

    frame: Frame
    model: Model
    outliers: str
    limits: list[Range]
    prefix: str

    @classmethod
    def of(
        cls, frame: Frame, model: Model, outliers: str, bounds: Any, factors: Any, prefix: str
    ) -> Imputation:
        check_choice("outliers", outliers, MODES)
        known = schema(frame)
        model.layout.roles.check(known)
        check_free(known, added_names(model, prefix))
        model.check_predicts()
        return cls(frame, model, outliers, model.ranges(known, bounds, factors), prefix)

    def _map(self, fill: Any, *, positions: bool = False, **options: Any) -> Frame:
        fill = partial(fill, outliers=self.outliers, prefix=self.prefix, **options)
        rows = RowMap(Examiner(self.model, fill, self.limits), self.model.layout.block_rows)
        return rows.over(self.frame, positions=positions)

    def without_fills(self) -> Frame:
        return self._map(_without_fills)

    def by_means(self) -> Frame:
        return self._map(_by_means)

    def by_draws(self, predictor: Predictor | None, seed: int) -> Frame:
        roles = self.model.layout.roles
        roles.check(schema(self.frame), with_id=True)
        return self._map(_by_draws, positions=roles.id is None, predictor=predictor, seed=seed)

    def by_donors(
        self, method: str, seed: int, pool_size: int | None, max_uses: int | None, givers: Frame
    ) -> Frame:
        """Gather the donors in one pass, and allot them in another if their use is capped."""
        check_free(schema(self.frame), [f"{self.prefix}donor"])
        matching = donors.Matching(self.model, self.limits, self.outliers, seed)
        roles = self.model.layout.roles
        frame = self.frame if max_uses is None else with_tickets(self.frame, roles)
        donation = donors.gather(frame, givers, matching, method, pool_size, max_uses)
        return replace(self, frame=frame)._map(
            donated, positions=roles.id is None, donation=donation
        )

    def by_method(
        self, method: str, seed: int, pool_size: int | None, max_uses: int | None, givers: Frame
    ) -> Frame:
        check_choice("method", method, METHODS)
        if method in donors.METHODS:
            givers = self.frame if givers is None else givers
            check_frame("donors", givers)
            return self.by_donors(method, seed, pool_size, max_uses, givers)
        if givers is not None:
            raise ValueError(
                f"donors= is for the methods {listing(donors.METHODS)}, not {method!r}."
            )
        if pool_size is not None or max_uses is not None:
            raise ValueError(f"pool_size and max_uses are for donors, and {method!r} uses none.")
        return self.by_means() if method == "mean" else self.by_draws(self.model.predictor, seed)

    def multiple(self, m: int, seed: int) -> list[Frame]:
        """Redraw the estimates now, and map each copy over the frame."""
        if not isinstance(m, Integral) or m < 2:
            raise ValueError(
                f"m must be a whole number of at least 2, not {m!r}. "
                "For one frame, use impute(method='draw')."
            )
        roles = self.model.layout.roles
        roles.check(schema(self.frame), with_id=True)
        seeds = (np.random.SeedSequence(seed).generate_state(m, np.uint64) >> np.uint64(1)).tolist()
        predictors: list[Predictor | None] = [None] * m
        fitted = self.model.predictor
        if fitted and (drawn := fitted.redrawn(seeds)):
            predictors = list(drawn)
        elif fitted:
            check_present(schema(self.frame), roles.fitted)
            estimates = redrawn(self.frame, self.model, seeds)
            predictors = [replace(fitted, estimate=estimate) for estimate in estimates]
        return list(map(self.by_draws, predictors, seeds))


def _without_fills(exam: Examination, *, outliers: str, prefix: str) -> Columns:
    return columns(exam, finished(exam.treatment(outliers), fills=False), prefix)


def _by_means(exam: Examination, *, outliers: str, prefix: str) -> Columns:
    return columns(exam, exam.treated(outliers), prefix)


def _by_draws(
    exam: Examination, *, outliers: str, prefix: str, predictor: Predictor | None, seed: int
) -> Columns:
    work = with_draws(exam.treatment(outliers), predictor, exam.chance(seed))
    return columns(exam, finished(work), prefix)


def donated(exam: Examination, *, outliers: str, prefix: str, donation: donors.Donation) -> Columns:
    work = exam.treatment(outliers)
    donor = donation.fill(exam, work)
    treated = finished(work)
    found = columns(exam, treated, prefix)
    donation.copy_exactly(found, treated, donor)
    return found | {f"{prefix}donor": donation.names.take(donor, allow_fill=True)}
