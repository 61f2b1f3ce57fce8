"""Questions that are asked only of some: a column that is blank for certain values of another."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dask_outliers.data.cells import Cells
from dask_outliers.data.labels import Label, factorize
from dask_outliers.data.roles import Roles
from dask_outliers.numerics.arrays import Array

_EXCEPTIONS = 0.02  # of the skipped rows, those that may have an answer all the same
_MOSTLY_FILLED = 0.5
_LEAST_ROWS = 15
_CHANCE = 1e-8  # that so many rows are blank by accident; small, as many patterns are tried
_MOST_LEVELS = 50  # of a column that routes a question
_MOST_YEARS = 120  # an age limit is the one threshold that questionnaires commonly have
_MOST_SKIPS = 3  # for one column


@dataclass(frozen=True)
class Skip:
    """Variable `target` does not apply where `driver` is one of `levels`, or is under `below`."""

    target: int
    driver: Hashable
    levels: tuple[Label, ...]
    below: float

    def words(self, target: Hashable) -> str:
        if not self.levels:
            return f"{target} applies only if {self.driver} >= {self.below:g}"
        return f"{target} does not apply if {self.driver} is {' or '.join(map(repr, self.levels))}"


@dataclass(frozen=True)
class _Driver:
    """A column's labels, and each row's place among them or -1. They may be `ages`, in order."""

    name: Hashable
    labels: list[Label]
    codes: Array
    ages: bool = False

    def patterns(self, counts: Array, blanks: Array) -> Iterator[tuple[Array, float]]:
        """Sets of labels whose rows are blank, each with the limit that describes it, if any."""
        answered = counts - blanks
        if self.ages:
            clean = (answered.cumsum() <= _EXCEPTIONS * counts.cumsum()) & (answered == 0)
            if (clean & (counts > 0))[1:-1].any():
                last = np.flatnonzero((clean & (counts > 0))[:-1])[-1]
                yield np.arange(len(counts)) <= last, float(self.labels[last + 1])
        silent = (answered <= _EXCEPTIONS * counts) & (counts > 0)
        if len(self.labels) > _MOST_LEVELS or self.ages:
            silent &= np.array([label == 0 for label in self.labels])
        yield silent, -math.inf


def _drivers(roles: Roles, frame: pd.DataFrame, cells: Cells) -> Iterator[_Driver]:
    for name in roles.categorical:
        codes, keys = factorize(frame, [name])
        yield _Driver(name, [key[0] for key in keys], codes)
    for variable, amounts in zip(roles.numeric, cells.amounts, strict=True):
        domain = variable.domain
        known = ~np.isnan(amounts)
        values = np.unique(amounts[known])
        ages = domain.step == 1 and domain.low >= 0 and len(values) <= _MOST_YEARS
        if not (ages or domain.closed):  # only 0 can route, and one value stands for the others
            others = amounts[known & (amounts != 0)]
            stand_in = np.sort(others)[len(others) // 2] if len(others) else 0.0
            amounts = np.where(amounts == 0, 0.0, stand_in)
            values = np.unique(amounts[known])
        codes = np.where(known, np.searchsorted(values, amounts), -1)
        labels = [variable.label(value) for value in values.tolist()]
        yield _Driver(variable.name, labels, codes, ages and not domain.closed)


def _skip(target: int, driver: _Driver, blank: Array, rows: Array) -> Iterator[tuple[Array, Skip]]:
    """The skips that a driver shows among some rows, each with the rows that it explains."""
    rows = rows & (driver.codes >= 0)
    counts = np.bincount(driver.codes[rows], minlength=len(driver.labels))
    blanks = np.bincount(driver.codes[rows & blank], minlength=len(driver.labels))
    for skipped, below in driver.patterns(counts, blanks):
        rate = (blanks[~skipped].sum() + 1) / (counts[~skipped].sum() + 2)
        if not (skipped.any() and rate < _MOSTLY_FILLED):
            continue
        # A rare level counts only beside levels that are beyond doubt.
        surest = blanks[skipped].sum() if below > -math.inf else blanks[skipped].max()
        if surest >= _LEAST_ROWS and rate**surest < _CHANCE:
            levels = [driver.labels[i] for i in np.flatnonzero(skipped) if below == -math.inf]
            skip = Skip(target, driver.name, tuple(levels), below)
            yield rows & skipped[driver.codes], skip


def find_skips(roles: Roles, frame: pd.DataFrame, cells: Cells) -> list[Skip]:
    """For each variable, the pattern that explains most blanks, then the next among the rest."""
    blanks = cells.missing[: len(roles.variables)]
    targets = np.flatnonzero((blanks.sum(axis=1) >= _LEAST_ROWS) & ~blanks.all(axis=1)).tolist()
    drivers = list(_drivers(roles, frame, cells)) if targets else []
    drivers = [each for each in drivers if len(each.labels) > 1]
    skips = []
    for target in targets:
        name = roles.variables[target].name
        others = [each for each in drivers if each.name != name]
        rows = np.ones(len(cells), bool)
        for _ in range(_MOST_SKIPS):
            found = [each for x in others for each in _skip(target, x, blanks[target], rows)]
            if not found:
                break
            explained, skip = max(found, key=lambda each: each[0].sum())
            skips.append(skip)
            rows &= ~explained
    return skips
