"""How often each explanation holds, and what that makes of a row's evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, logistic
from dask_outliers.numerics.mixture import explanations as kinds
from dask_outliers.numerics.mixture.explanations import Evidence

KINDS = ("slip", "noise", "two cells", "swap", "unit", "row")
# Rows' worth of prior belief: in an error in one cell, in each of its forms, in each kind of
# error in several cells, and in a true extreme on one side of a column.
_PRIOR_SINGLE = 1.0
_PRIOR_FORM = np.array([1.5] * 6 + [0.5] + [0.15] * 10 + [0.3] * 9 + [1.0, 1e-9])
_PRIOR_JOINT = np.array([0.2, 0.1, 0.1, 0.02])
_PRIOR_EXTREME = 0.5
_PRIOR_ROWS = 10.0
_OWN_FORM = 20.0
_LEVEL_RATE = 1e-3
_MOST_EXTREMES = 0.1
_STEPS = 12


class Odds(NamedTuple):
    """Each row's log odds of an error, and each explanation's share among those of its side."""

    log_odds: Array
    forms: Array
    joint: Array
    extremes: Array


@dataclass(frozen=True, eq=False)
class Rates:
    """Per row of each group.

    Attributes
    ----------
    single : (groups,) float
        Of an error in one cell.
    forms : (variables, forms) float
        How that is split, over a row's cells and the forms of error. The mean row adds up to 1.
    joint : (groups, kinds) float
    extremes : (groups, variables, 2) float
        Of a true extreme, below and above.
    """

    single: Array
    forms: Array
    joint: Array
    extremes: Array

    @classmethod
    def guess(cls, n_groups: int, n_variables: int) -> Rates:
        return cls(
            np.full(n_groups, 0.01),
            np.tile(_PRIOR_FORM / _PRIOR_FORM.sum(), (n_variables, 1)),
            np.tile(0.01 * _PRIOR_JOINT, (n_groups, 1)),
            np.full((n_groups, n_variables, 2), 2e-3),
        )

    @property
    def shared_forms(self) -> Array:
        return np.maximum(self.forms.mean(axis=0), 1e-12)

    @property
    def by_kind(self) -> Array:
        """(groups, kinds): the share of rows that show each of the `KINDS` of error."""
        slip = self.forms[:, : kinds.SIZE].sum() / self.forms.sum()
        return np.column_stack([self.single * slip, self.single * (1 - slip), self.joint])

    @property
    def rates(self) -> Array:
        """(groups, rates): those of the kinds of error, then those of the true extremes."""
        return np.column_stack([self.by_kind, self.extremes.reshape(len(self.single), -1)])

    def verify(self, n_groups: int, p: int) -> None:
        """Raise a `ValueError` if these, read from a file, cannot have come from a fit."""
        arrays = (self.single, self.forms, self.joint, self.extremes)
        shapes = ((n_groups,), (p, kinds.N_FORMS), (n_groups, kinds.N_JOINT), (n_groups, p, 2))
        if tuple(array.shape for array in arrays) != shapes:
            raise ValueError("the rates do not match the columns and groups")
        if not all((np.isfinite(array) & (array > 0)).all() for array in arrays):
            raise ValueError("the rates are not all positive")

    def odds(self, evidence: Evidence, groups: Array) -> Odds:
        singles = evidence.singles
        joint = evidence.joint
        n = len(groups)
        q = np.maximum(evidence.degrees, 1)
        own = groups[singles.row]
        rates = self.forms[singles.variable] * (self.single[own] / q[singles.row])[:, None]
        rates[:, kinds.LEVEL] = _LEVEL_RATE
        forms = singles.forms + np.log(rates)
        n_pairs = np.maximum(q * (q - 1) / 2, 1)[joint.row]
        several = joint.ratio + np.log(self.joint[groups[joint.row], joint.kind])
        several -= np.log(n_pairs) * (joint.kind <= kinds.SWAP)
        # Rows with nothing to explain are still ranked, by their worst cell.
        slight = 2 * np.minimum(evidence.away.max(axis=1), 3) - 16
        top = slight.copy()
        np.maximum.at(top, singles.row, forms.max(axis=1, initial=-np.inf))
        np.maximum.at(top, joint.row, several)
        forms = np.exp(forms - top[singles.row, None])
        several = np.exp(several - top[joint.row])
        wrong = np.exp(slight - top) + np.bincount(singles.row, forms.sum(axis=1), n)
        wrong += np.bincount(joint.row, several, n)
        extremes = np.exp(np.minimum(singles.extreme, 300))
        extremes *= self.extremes[own, singles.variable, singles.side]
        right = 1 + np.bincount(singles.row, extremes, n)
        return Odds(
            top + np.log(wrong / right) + evidence.excess,
            forms / wrong[singles.row, None],
            several / wrong[joint.row],
            extremes / right[singles.row],
        )

    def _step(self, evidence: Evidence, groups: Array) -> Rates:
        singles = evidence.singles
        joint = evidence.joint
        n_groups, p, _ = self.extremes.shape
        odds = self.odds(evidence, groups)
        wrong = logistic(odds.log_odds)
        n_rows = np.bincount(groups, minlength=n_groups) + _PRIOR_ROWS
        found = odds.forms * wrong[singles.row, None]
        found[:, kinds.LEVEL] = 0
        single = np.bincount(groups[singles.row], found.sum(axis=1), n_groups) + _PRIOR_SINGLE
        by_variable = np.zeros(self.forms.shape)
        np.add.at(by_variable, singles.variable, found)
        shared = by_variable.sum(axis=0) + _PRIOR_FORM + 1e-9
        forms = shared / shared.sum() * (by_variable + _OWN_FORM) / (shared / p + _OWN_FORM)
        several = np.tile(_PRIOR_JOINT, (n_groups, 1))
        np.add.at(several, (groups[joint.row], joint.kind), odds.joint * wrong[joint.row])
        extremes = np.full(self.extremes.shape, _PRIOR_EXTREME)
        place = (groups[singles.row], singles.variable, singles.side)
        np.add.at(extremes, place, odds.extremes * (1 - wrong[singles.row]))
        extremes = np.minimum(extremes / n_rows[:, None, None], _MOST_EXTREMES)
        return Rates(single / n_rows, forms, several / n_rows[:, None], extremes)

    def fitted(self, evidence: Evidence, groups: Array) -> Rates:
        """Some steps of EM, in which every record counts once."""
        rates = self
        for _ in range(_STEPS):
            rates = rates._step(evidence, groups)
        return rates


def blame(evidence: Evidence, odds: Odds) -> Array:
    """(variables + 1, n): each cell's chance of being wrong if its row is; last, that of no few."""
    singles = evidence.singles
    joint = evidence.joint
    n, p = evidence.away.shape
    shares = np.zeros((n, p + 1))
    np.add.at(shares, (singles.row, singles.variable), odds.forms.sum(axis=1))
    cells = np.column_stack([joint.cells, joint.kind == kinds.ROW])
    np.add.at(shares, joint.row, cells * odds.joint[:, None])
    return shares.T
