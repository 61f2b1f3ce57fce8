"""A block of rows seen through a model. Every verb reads its table from one."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dask_outliers.data.labels import record_keys
from dask_outliers.data.moments import weights_of
from dask_outliers.data.ranges import Range
from dask_outliers.data.reviewed import decisions_in, reviewed
from dask_outliers.editing import mending
from dask_outliers.editing.balancing import Treated, finished
from dask_outliers.editing.drawing import with_draws, with_possible_values
from dask_outliers.editing.standing import Standing
from dask_outliers.editing.treatment import Treatment
from dask_outliers.editing.trust import with_decisions, without_wrong_past
from dask_outliers.model.model import Model
from dask_outliers.model.verdict import Verdict
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.distributions import uniforms

#: Means, draws, or draws only for the kinds of column whose means are no possible values.
FILLS = ("mean", "draw", "auto")


class Examination(Verdict):
    """The steps from a frame to its treated values, each computed once, when first asked for.

    `offset` is the position of the first row in the file. `limits` has a range for each
    variable; by default, those that the model and the frame's dtypes allow. `received` is the
    frame as it came, and `frame` has a reviewer's new values in it.
    """

    def __init__(
        self, model: Model, frame: pd.DataFrame, offset: int = 0, limits: list[Range] | None = None
    ) -> None:
        variables = model.layout.roles.variables
        self.received = frame
        self.frame = reviewed(frame, variables)
        cells = model.cells(without_wrong_past(model, self.frame))
        super().__init__(model, with_decisions(model, cells, decisions_in(frame, variables)))
        self.offset = offset
        self._limits = limits
        self._treated: dict[tuple[str, str], Treated] = {}

    @property
    def positions(self) -> Array:
        """Each row's place in the file, from 0."""
        return np.arange(self.offset, self.offset + len(self.frame), dtype=np.int64)

    @cached_property
    def weights(self) -> Array:
        """The sampling weights, or ones for a frame that lacks them."""
        name = self.model.layout.roles.weights
        return weights_of(self.frame, name if name in self.frame.columns else None)

    @cached_property
    def keys(self) -> Array:
        """What each row's random numbers depend on: its id, or else its position."""
        roles = self.model.layout.roles
        if roles.id is None:
            return self.positions
        return record_keys(self.frame, roles.identity, roles.numeric)

    def chance(self, seed: int) -> Callable[[Any, int], Array]:
        """A function that gives uniform numbers for some rows, from a numbered stream."""
        return lambda rows, stream: uniforms(self.keys[rows], seed, stream)

    @cached_property
    def mended(self) -> Standing:
        """The cells once broken rules are mended and all deductions made."""
        return self._mend(self)

    def _mend(self, verdict: Verdict) -> Standing:
        self.model.check_predicts()
        limits = self._limits or self.model.ranges(self.frame)
        return mending.mended(verdict, limits)

    @cached_property
    def editable(self) -> Standing:
        """`mended`, without the deductions that only pass an error on."""
        return mending.doubted(self.mended, by_detector=True)

    def standing(self, outliers: str) -> Standing:
        """The cells that a treatment of that mode starts from."""
        if outliers == "keep":
            return self.mended
        if outliers == "winsorize":
            return mending.doubted(self.mended, by_detector=False)
        return self.editable if outliers == "edit" else mending.cleared(self.editable, self.flagged)

    def treatment(self, outliers: str) -> Treatment:
        """The outliers treated, and the other open cells still to fill."""
        return Treatment(self.standing(outliers), outliers)

    def treated(self, outliers: str, fill: str = "mean") -> Treated:
        """The rows with their outliers treated, and one of the `FILLS` in their gaps."""
        if (outliers, fill) not in self._treated:
            work = self.treatment(outliers)
            if fill == "draw":
                with_draws(work, self.model.predictor, self.chance(self.model.seed))
            elif fill == "auto":
                with_possible_values(work, self.chance(self.model.seed))
            self._treated[outliers, fill] = finished(work.with_means())
        return self._treated[outliers, fill]

    @cached_property
    def edited(self) -> tuple[Standing, Treated]:
        """The flagged rows alone, before and after `outliers="edit"`."""
        rows = np.flatnonzero(self.flagged)
        if "mended" in vars(self):
            standing = self.editable.take(rows)
        else:  # no other table has needed all the rows mended, which takes a third longer
            some = Verdict(self.model, self.cells.take(rows))
            if "detected" in vars(self):
                some.detected = {name: column[rows] for name, column in self.detected.items()}
            standing = replace(mending.doubted(self._mend(some), by_detector=True), earlier=None)
        return standing, finished(Treatment(standing, "edit").with_means())


@dataclass(frozen=True)
class Examiner:
    """A row function for the engine: `read(examination, *further arguments)` of each block."""

    model: Model
    read: Callable[..., Any]
    limits: list[Range] | None = None

    def __call__(self, frame: pd.DataFrame, offset: int = 0, *arguments: Any) -> Any:
        return self.read(Examination(self.model, frame, offset, self.limits), *arguments)


#: New or rewritten columns by name.
Columns = dict[Hashable, Any]
