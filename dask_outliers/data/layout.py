"""How a frame's rows become the arrays that a model works on."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Container, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from dask_outliers.data.cells import Cells, differ
from dask_outliers.data.labels import Key, Label, factorize
from dask_outliers.data.roles import Roles
from dask_outliers.data.transforms import Transform
from dask_outliers.errors import DataWarning, listing
from dask_outliers.numerics.arrays import HUGE, Array

_BLOCK_CELLS = 1 << 20
_BLOCK_ROWS_PER_GROUP = 64


def chunks(frame: pd.DataFrame, size: int) -> Iterator[tuple[int, pd.DataFrame]]:
    """Cut a frame into even pieces of at most `size` rows, at least one, with their offsets."""
    if len(frame) <= size:
        yield 0, frame
        return
    size = -(-len(frame) // -(-len(frame) // size))
    for start in range(0, len(frame), size):
        yield start, frame.iloc[start : start + size]


def shown(key: Key | None) -> object:
    """A group's key as the user writes it: one label, or a tuple of them."""
    return key[0] if key is not None and len(key) == 1 else key


def _transformed(values: Array, transform: Transform, *, keep_absurd: bool) -> Array:
    """Values on the model's scale. An absurd one stays absurd, or else becomes missing."""
    if transform.name == "none" and keep_absurd:
        return values
    absurd, out = np.flatnonzero(np.abs(values) >= HUGE), values.copy()
    out[absurd] = np.nan
    transform.apply(out)
    if keep_absurd:
        out[absurd] = values[absurd]
    return out


@dataclass(frozen=True, eq=False)
class Layout:
    """The roles of the columns, and what the fitted file showed of their categories and groups.

    Group `i` is `groups[i]`. The last group, `pooled`, stands for all rows together: it serves
    the groups in `pooled_groups` (None for a missing key), each listed with its reason, and any
    group that is new. Without `by` it is the only one.

    `unmodelled` are the positions of the variables that the method does not see, since the rules
    say all of them.
    """

    roles: Roles
    levels: tuple[tuple[Label, ...], ...] = ()
    groups: tuple[Key, ...] = ()
    pooled_groups: tuple[tuple[Key | None, str], ...] = ()
    unmodelled: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if len(self.levels) != len(self.roles.categorical):
            raise ValueError("the categories do not match the covariates")

    @cached_property
    def modelled(self) -> list[int]:
        """The positions of the variables that the method sees."""
        return [j for j in range(len(self.roles.variables)) if j not in self.unmodelled]

    @property
    def modelled_names(self) -> list[Hashable]:
        return [self.roles.variables[j].name for j in self.modelled]

    @property
    def pooled(self) -> int:
        return len(self.groups)

    @property
    def n_groups(self) -> int:
        return len(self.groups) + 1

    @cached_property
    def terms(self) -> list[object]:
        """The names of the covariate rows of `Cells.values`. A category's first level has none."""
        dummies = [
            f"{name}[{level}]"
            for name, levels in zip(self.roles.categorical, self.levels, strict=True)
            for level in levels[1:]
        ]
        return [*(covariate.name for covariate in self.roles.predictors), *dummies]

    @property
    def n_covariates(self) -> int:
        return len(self.terms)

    @property
    def width(self) -> int:
        return len(self.terms) + len(self.modelled)

    @property
    def block_rows(self) -> int:
        """Few enough rows to stay in cache, but enough for each group to fill a loop."""
        rows = _BLOCK_CELLS // max(self.width + len(self.unmodelled), 10)
        return min(max(rows, _BLOCK_ROWS_PER_GROUP * self.n_groups), 8 * rows)

    @cached_property
    def _positions(self) -> dict[Key | None, int]:
        own: dict[Key | None, int] = {key: position for position, key in enumerate(self.groups)}
        return {**{key: self.pooled for key, _ in self.pooled_groups}, **own}

    def unpooled(self) -> Layout:
        """The layout in which the groups that share the pooled model stand alone too."""
        small = tuple(key for key, _ in self.pooled_groups if key is not None)
        return replace(self, groups=self.groups + small, pooled_groups=())

    def group_of(self, frame: pd.DataFrame) -> Array:
        """Each row's group."""
        if not self.roles.by:
            return np.zeros(len(frame), np.int64)
        codes, keys = factorize(frame, self.roles.by)
        table = np.array([*(self._positions.get(key, -1) for key in keys), self.pooled])
        if new := [shown(keys[i]) for i in np.flatnonzero(table < 0) if i in codes]:
            message = f"the fit had no group {listing(new)}, so the pooled model is used for it."
            warnings.warn(message, DataWarning, stacklevel=2)
        return np.where(table < 0, self.pooled, table)[codes]

    def level_of(self, frame: pd.DataFrame, covariate: int) -> Array:
        """Each row's place among a categorical covariate's levels; -1 if it is missing or new."""
        codes, keys = factorize(frame, [self.roles.categorical[covariate]])
        positions: dict[Key, int] = {(level,): i for i, level in enumerate(self.levels[covariate])}
        return np.array([*(positions.get(key, -1) for key in keys), -1])[codes]

    def unknown(self, frame: pd.DataFrame) -> Counter[tuple[Hashable, ...]]:
        """Rows with a key that the fit did not see, by the columns of that key."""
        known: dict[tuple[Hashable, ...], Container[Key | None]] = {}
        if self.roles.by:
            known[self.roles.by] = self._positions
        for name, levels in zip(self.roles.categorical, self.levels, strict=True):
            known.setdefault((name,), {(level,) for level in levels})
        counts: Counter[tuple[Hashable, ...]] = Counter()
        for names, seen in known.items():
            codes, keys = factorize(frame, names)
            counts[names] = int(np.array([*(key not in seen for key in keys), False])[codes].sum())
        return counts

    def cells(self, frame: pd.DataFrame) -> Cells:
        """Convert rows. A new or missing category, or an absurd covariate, counts as missing."""
        given, outside, variables, covariates = [], [], [], []
        for j, variable in enumerate(self.roles.numeric):
            column = frame[variable.name]
            raw = variable.floats(column)
            is_variable = j < len(self.roles.variables)
            reader = variable if is_variable else replace(variable, auto=False)
            seen, inapplicable, _ = reader.interpret(raw, column.dtype)
            given.append(seen if inapplicable is None else variable.amounts(raw, column.dtype))
            if not is_variable:
                covariates.append(_transformed(seen, variable.transform, keep_absurd=False))
                continue
            outside.append(inapplicable)
            if j not in self.unmodelled:
                variables.append(_transformed(seen, variable.transform, keep_absurd=True))
        for variable in self.roles.history:
            linked = variable.name in frame.columns
            seen = variable.read(frame)[0] if linked else np.full(len(frame), np.nan)
            covariates.append(_transformed(seen, variable.transform, keep_absurd=False))
        for covariate, levels in enumerate(self.levels):
            level = self.level_of(frame, covariate)
            dummies = level == np.arange(1, len(levels))[:, None]
            covariates += list(np.where(level < 0, np.nan, dummies))
        return Cells(given, outside, covariates + variables, self.group_of(frame))

    def revised(self, cells: Cells, amounts: Array) -> Cells:
        """The cells with other amounts, which are read as if the file had held them.

        A new value that a chosen log cannot take is left to the rule that gave it.
        """
        changed = differ(amounts, cells.amounts)
        if not changed.any():
            return cells
        values = cells.values.copy()
        outside = cells.not_applicable[: len(self.roles.variables)]
        for place, j in enumerate(self.modelled, len(values) - len(self.modelled)):
            rows = np.flatnonzero(changed[j])
            variable = replace(self.roles.variables[j], auto=False)
            seen, inapplicable, _ = variable.interpret(amounts[j, rows], np.float64)
            values[place, rows] = _transformed(seen, variable.transform, keep_absurd=True)
            outside[j, rows] &= np.isnan(seen) & bool(variable.not_applicable)
            if inapplicable is not None:
                outside[j, rows] |= inapplicable
        return replace(cells, given=amounts, outside=outside, columns=values)
