"""From some rows to all the evidence on them."""

from __future__ import annotations

import numpy as np

from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.mixture import cell_errors
from dask_outliers.numerics.mixture.classes import Survey
from dask_outliers.numerics.mixture.evidence import ROW, Evidence, Joint, Rows, Singles, joined
from dask_outliers.numerics.mixture.joint_errors import is_far, joint_errors
from dask_outliers.numerics.mixture.margins import FARTHEST
from dask_outliers.numerics.mixture.rates import Rates

_BROKEN_ORDER = 10.0  # the log ratio for a broken inequality: enough to outweigh the rate of levels
_IN_KNOT = 16.0  # and for a row in a knot: enough to outweigh the rate of such rows in any sample


def _excess(rows: Rows) -> Array:
    coding = rows.coding
    excess = np.zeros(len(rows.coded.groups))
    for j in coding.continuous:
        at = np.abs(rows.coded.points[:, coding.place[j]]) >= FARTHEST
        if j >= coding.n_trusted and at.any():
            excess[at] += np.log(np.abs(coding.margins[j].point(rows.values[j, at])) / FARTHEST)
    return excess


def _in_full(rows: Rows, forms: Array, survey: Survey | None = None) -> Evidence:
    survey = survey or rows.classes.survey(rows.coded, cells=True)
    away = rows.away(survey)
    degrees = rows.coding.degrees(rows.coded)
    continuous = cell_errors.continuous_cells(rows, away)
    singles = joined(continuous, cell_errors.discrete_cells(rows, survey))
    joint = joint_errors(rows, survey, away, degrees, forms)
    seen = ~np.isnan(rows.values[rows.coding.n_trusted :]).T
    return Evidence(singles, joint, survey.distance2, degrees, away, seen, _excess(rows))


def _first_look(rows: Rows, plain: float) -> tuple[Survey, Array, Array, Array]:
    """By one member: the survey, the cells' distances, the degrees, and the rows in doubt."""
    coding = rows.coding
    survey = rows.classes.first_member.survey(rows.coded, cells=True)
    away = rows.away(survey)
    degrees = coding.degrees(rows.coded)
    doubtful = (away > plain).any(axis=1) | is_far(survey.distance2, degrees)
    rare = survey.rarity * cell_errors.level_shares(rows) > cell_errors.RARE
    doubtful[np.flatnonzero(rare) // max(rare.shape[1], 1)] = True
    doubtful |= coding.strays(rows.values, rows.coded).any(axis=0)
    return survey, away, degrees, np.flatnonzero(doubtful)


def measure(rows: Rows, rates: Rates) -> tuple[Array, Array]:
    """The `distance2` and `degrees` of the evidence, without weighing any error."""
    classes = rows.classes
    if classes.n_members == 1 or not classes.steady:
        return classes.survey(rows.coded).distance2, rows.coding.degrees(rows.coded)
    survey, _, degrees, some = _first_look(rows, rates.plain)
    survey.distance2[some] = classes.survey(rows.coded.take(some)).distance2
    return survey.distance2, degrees


def _screened(rows: Rows, forms: Array, plain: float) -> Evidence:
    """One member dismisses the plain rows, and all members weigh the others."""
    coding = rows.coding
    survey, away, degrees, some = _first_look(rows, plain)
    whole = Survey(*(part[some] for part in survey)) if rows.classes.n_members == 1 else None
    found = _in_full(rows.take(some), forms, whole)
    survey.distance2[some] = found.distance2
    away[some] = found.away
    excess = np.zeros(len(away))
    excess[some] = found.excess
    singles = found.singles._replace(row=some[found.singles.row])
    joint = found.joint._replace(row=some[found.joint.row])
    seen = ~np.isnan(rows.values[coding.n_trusted :]).T
    return Evidence(singles, joint, survey.distance2, degrees, away, seen, excess)


def weigh(rows: Rows, rates: Rates, *, screen: bool) -> Evidence:
    """The evidence on some rows.

    A `screen` leaves out that which is too slight to flag a row, but which EM needs for the rates.
    """
    if screen:
        return _screened(rows, rates.shared_forms, rates.plain)
    return _in_full(rows, rates.shared_forms)


def with_knot(evidence: Evidence, rows: Array) -> Evidence:
    """Add that some rows are wrong as a whole, since they lie in a knot."""
    cells = np.zeros((len(rows), evidence.away.shape[1]), bool)
    knot = Joint.of(rows, ROW, np.full(len(rows), _IN_KNOT), cells)
    return evidence._replace(joint=joined(evidence.joint, [knot]))


def with_orders(evidence: Evidence, values: Array, orders: list[tuple[int, int]]) -> Evidence:
    """Add that one of two columns is wrong, in rows where the first exceeds the second."""
    k = len(values) - evidence.away.shape[1]
    parts = []
    for order in orders:
        lesser, greater = values[list(order)]
        row = np.flatnonzero(lesser - greater > 1e-12 * np.abs(greater))
        for variable in (j - k for j in order if j >= k):
            ratio = _BROKEN_ORDER + np.log1p(evidence.away[row, variable])
            parts.append(Singles.of_levels(row, variable, ratio))
    return evidence._replace(singles=joined(evidence.singles, parts))
