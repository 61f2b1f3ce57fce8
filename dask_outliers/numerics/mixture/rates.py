"""How often each explanation holds, and what that makes of a row's evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_outliers.numerics.arrays import Array, logistic
from dask_outliers.numerics.merging import Each, merge
from dask_outliers.numerics.mixture import evidence as kinds
from dask_outliers.numerics.mixture.cell_errors import SHOWS
from dask_outliers.numerics.mixture.evidence import Evidence
from dask_outliers.numerics.mixture.joint_errors import GROSS

KINDS = ("slip", "noise", "two cells", "swap", "unit", "row")
# Rows' worth of prior belief, small enough for a few errors to overrule it.
_PRIOR_ROWS = 10.0
_PRIOR_SINGLE = 2.0
#: In each form: a power of ten, a sign, a unit, a size, an added amount. A level has its own rate.
_PRIOR_FORM = np.repeat([1.5, 0.5, 0.15, 0.3, 1.0, 1e-9], [6, 1, 10, kinds.N_SIZES, 1, 1])
_PRIOR_JOINT = np.array([0.5, 0.25, 0.25, 0.05])
_PRIOR_IN_FORM = np.array([2.0, 0.5])  # that a wrong unit takes a column in, and that it does not
_PRIOR_EXTREME = 0.5  # on each side of each column
_PRIOR_TAIL = np.array([8.0, 2.0])  # a long tail could excuse real errors, so it must be earned
_OWN_FORM = 20.0  # a column needs so many errors of a form for its own rate to count by half
#: Wrong levels mostly leave their rows ordinary, so the data cannot tell their rate.
_LEVEL_RATE = 1e-3
_MOST_EXTREMES = 0.1  # a larger share is no tail, and would excuse a block of errors
_FIRST_GUESS = 0.01  # of the share of rows with an error; EM soon leaves it
_STEPS = 12  # in each round of the fit; the rates then move by less than their standard errors
_SAFETY = 2.0  # the factor by which the odds of a screened cell stay below even, at the least
_DOUBT = 0.1  # low, as a true row that is left out of the start comes back, and an error stays in
_SURE = 0.9  # well above the share that editing asks of a slip, which knows more rivals
_LARGE_POWERS = np.flatnonzero(np.abs(np.log10(np.abs(kinds.FACTORS))) > 1.9)


class Odds(NamedTuple):
    """Each row's log odds of an error, and each explanation's share among those of its side."""

    log_odds: Array
    forms: Array
    joint: Array
    extremes: Array


class _Counts(NamedTuple):
    """How many rows are expected to have each explanation; a mergeable value."""

    n_rows: Array
    single: Array
    by_variable: Array
    joint: Array
    taken: Array
    spared: Array
    extremes: Array
    tails: Array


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
    in_forms : (variables,) float
        The chance that a form in the wrong unit includes the variable, as it would not a count.
    extremes : (groups, variables, 2) float
        Of a true extreme, below and above.
    tails : (tails,) float
        How those are split over the lengths of tail.
    """

    single: Array
    forms: Array
    joint: Array
    in_forms: Array
    extremes: Array
    tails: Array

    @classmethod
    def guess(cls, n_groups: int, n_variables: int) -> Rates:
        return cls(
            single=np.full(n_groups, _FIRST_GUESS),
            forms=np.tile(_PRIOR_FORM / _PRIOR_FORM.sum(), (n_variables, 1)),
            joint=np.tile(_FIRST_GUESS * _PRIOR_JOINT, (n_groups, 1)),
            in_forms=np.full(n_variables, _PRIOR_IN_FORM[0] / _PRIOR_IN_FORM.sum()),
            extremes=np.full((n_groups, n_variables, 2), _FIRST_GUESS / 5),
            tails=_PRIOR_TAIL / _PRIOR_TAIL.sum(),
        )

    @property
    def shared_forms(self) -> Array:
        return np.maximum(self.forms.mean(axis=0), 1e-12)

    @property
    def plain(self) -> float:
        """The distance from its prediction within which no error is common enough to be found."""
        odds = _SAFETY * self.by_kind.sum(axis=1).max() / len(self.forms)
        return float(np.clip(np.sqrt(2 * max(-np.log(odds), 0)), SHOWS, GROSS))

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
        pairs = zip(vars(self).values(), vars(self.guess(n_groups, p)).values(), strict=True)
        if any(own.shape != right.shape for own, right in pairs):
            raise ValueError("the rates do not match the columns and groups")
        if not all((np.isfinite(array) & (array > 0)).all() for array in vars(self).values()):
            raise ValueError("the rates are not all positive")
        if not (self.in_forms < 1).all():
            raise ValueError("a chance is not below 1")

    def odds(self, evidence: Evidence, groups: Array) -> Odds:
        singles = evidence.singles
        joint = evidence.joint
        n = len(groups)
        q = np.maximum(evidence.degrees, 1)
        own = groups[singles.row]
        rates = np.log(self.forms)[singles.variable]
        rates += np.log(self.single[own] / q[singles.row])[:, None]
        rates[:, kinds.LEVEL] = np.log(_LEVEL_RATE)
        forms = singles.forms + rates
        n_pairs = np.maximum(q * (q - 1) / 2, 1)[joint.row]
        several = joint.ratio + np.log(self.joint[groups[joint.row], joint.kind])
        several -= np.log(n_pairs) * (joint.kind <= kinds.SWAP)
        several += joint.cells @ np.log(self.in_forms) * (joint.kind == kinds.FORM)
        several += joint.spared @ np.log1p(-self.in_forms)
        # Rows with nothing to explain are still ranked, by their worst cell, far below all others.
        slight = 2 * np.minimum(evidence.away.max(axis=1), 3) - 16
        top = slight.copy()
        np.maximum.at(top, singles.row, forms.max(axis=1, initial=-np.inf))
        np.maximum.at(top, joint.row, several)
        forms = _exp(forms - top[singles.row, None])
        several = _exp(several - top[joint.row])
        wrong = _exp(slight - top) + np.bincount(singles.row, forms.sum(axis=1), n)
        wrong += np.bincount(joint.row, several, n)
        extremes = _exp(singles.extreme) * self.tails
        extremes *= self.extremes[own, singles.variable, singles.side, None]
        right = 1 + np.bincount(singles.row, extremes.sum(axis=1), n)
        return Odds(
            log_odds=top + np.log(wrong / right) + evidence.excess,
            forms=forms / wrong[singles.row, None],
            joint=several / wrong[joint.row],
            extremes=extremes / right[singles.row, None],
        )

    def _expect(self, evidence: Evidence, groups: Array) -> _Counts:
        singles = evidence.singles
        joint = evidence.joint
        n_groups, p, _ = self.extremes.shape
        odds = self.odds(evidence, groups)
        wrong = logistic(odds.log_odds)

        found = odds.forms * wrong[singles.row, None]
        found[:, kinds.LEVEL] = 0
        together = odds.joint * wrong[joint.row]
        several = np.zeros(self.joint.shape)
        np.add.at(several, (groups[joint.row], joint.kind), together)
        true = odds.extremes * (1 - wrong[singles.row, None])
        extremes = np.zeros(self.extremes.shape)
        np.add.at(extremes, (groups[singles.row], singles.variable, singles.side), true.sum(axis=1))
        return _Counts(
            n_rows=np.bincount(groups, minlength=n_groups),
            single=np.bincount(groups[singles.row], found.sum(axis=1), n_groups),
            by_variable=np.column_stack([np.bincount(singles.variable, x, p) for x in found.T]),
            joint=several,
            taken=together * (joint.kind == kinds.FORM) @ joint.cells,
            spared=together @ joint.spared,
            extremes=extremes,
            tails=true.sum(axis=0),
        )

    @classmethod
    def _of(cls, counts: _Counts) -> Rates:
        n_rows = counts.n_rows + _PRIOR_ROWS
        by_variable = counts.by_variable
        shared = by_variable.sum(axis=0) + _PRIOR_FORM
        each = shared / len(by_variable)
        taken = counts.taken + _PRIOR_IN_FORM[0]
        spared = counts.spared + _PRIOR_IN_FORM[1]
        extremes = (counts.extremes + _PRIOR_EXTREME) / n_rows[:, None, None]
        tails = counts.tails + _PRIOR_TAIL
        return cls(
            single=(counts.single + _PRIOR_SINGLE) / n_rows,
            forms=shared / shared.sum() * (by_variable + _OWN_FORM) / (each + _OWN_FORM),
            joint=(counts.joint + _PRIOR_JOINT) / n_rows[:, None],
            in_forms=taken / (taken + spared),
            extremes=np.minimum(extremes, _MOST_EXTREMES),
            tails=tails / tails.sum(),
        )

    def fitted(self, evidence: Sequence[Evidence], groups: Sequence[Array], each: Each) -> Rates:
        """Some steps of EM on stretches of rows, in which every record counts once."""
        rates = self
        for _ in range(_STEPS):
            rates = self._of(merge(each(rates._expect, evidence, groups)))
        return rates


def _exp(x: Array) -> Array:
    """Kept from overflow, and from underflow, which is many times slower."""
    return np.exp(np.clip(x, -300, 300))


def blame(evidence: Evidence, odds: Odds, wanted: Array) -> Array:
    """(variables + 1, wanted rows): each cell's chance of being wrong if its row is.

    Last comes the chance that no few cells are.
    """
    singles = evidence.singles
    joint = evidence.joint
    p = evidence.away.shape[1]
    which, variable = np.nonzero(np.column_stack([joint.cells, joint.kind == kinds.ROW]))
    row = np.append(singles.row, joint.row[which])
    variable = np.append(singles.variable, variable)
    chance = np.append(odds.forms.sum(axis=1), odds.joint[which])
    m = np.count_nonzero(wanted)
    place = np.where(wanted, wanted.cumsum() - 1, m)[row]
    shares = np.bincount(variable * (m + 1) + place, chance, (p + 1) * (m + 1))
    return shares.reshape(p + 1, m + 1)[:, :m]


def sure_powers(evidence: Evidence, odds: Odds) -> tuple[Array, Array, Array]:
    """The rows that, if wrong, surely have a power of ten in some cells; that; and (m, p) cells."""
    singles = evidence.singles
    joint = evidence.joint
    n, p = evidence.away.shape
    one, form = np.nonzero(odds.forms[:, : kinds.N_POWERS] > _SURE)
    several = np.flatnonzero((odds.joint > _SURE / 2) & (joint.factor > 0))
    leader = np.full(n, -1)
    leader[joint.row[several]] = several
    # The same cells may be weighed both as a pair and as a form.
    same = np.flatnonzero(
        (leader[joint.row] >= 0) & (joint.factor == joint.factor[leader[joint.row]])
    )
    same = same[(joint.cells[same] == joint.cells[leader[joint.row[same]]]).all(axis=1)]
    several = leader[np.bincount(joint.row[same], odds.joint[same], n) > _SURE]
    return (
        np.append(singles.row[one], joint.row[several]),
        np.append(kinds.FACTORS[form], joint.factor[several]),
        np.vstack([singles.variable[one, None] == np.arange(p), joint.cells[several]]),
    )


def form_share(evidence: Evidence, odds: Odds) -> Array:
    """Each row's chance of being a form in the wrong unit, if it is wrong."""
    joint = evidence.joint
    return np.bincount(joint.row, odds.joint * (joint.kind == kinds.FORM), len(odds.log_odds))


def grossly_wrong(evidence: Evidence, odds: Odds) -> Array:
    """The rows that may well have a cell, or their whole form, a hundredfold off or more."""
    powers = odds.forms[:, _LARGE_POWERS].sum(axis=1)
    cells = np.bincount(evidence.singles.row, powers, len(odds.log_odds))
    return (cells + form_share(evidence, odds)) * logistic(odds.log_odds) > _DOUBT
