"""The end of a treatment: the rules are made to hold, and each cell gets its status."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dask_outliers.data.cells import MISSING, NOT_APPLICABLE, SUSPECT
from dask_outliers.data.dtypes import representable
from dask_outliers.data.ranges import Range
from dask_outliers.editing import statuses
from dask_outliers.editing.constraints import constrain
from dask_outliers.editing.mending import out_of_range
from dask_outliers.editing.treatment import Treatment
from dask_outliers.numerics.arrays import Array
from dask_outliers.rules.relations import deduce
from dask_outliers.rules.ruleset import RuleSet

_TINY = 1e-100  # so that a cell of 0 can move, and a column outside all relations divides
_RANK = 1e-12  # relations that agree to this, on the free cells, count as one


class Treated(NamedTuple):
    """(variables, n) arrays: the new values, which count where `statuses.changed`, and statuses."""

    new: Array
    status: Array


def _round(limits: list[Range], amounts: Array, cells: Array) -> None:
    for j, limit in enumerate(limits):
        amounts[j, cells[j]] = representable(
            amounts[j, cells[j]], limit.dtype, limit.least, limit.high
        )


def _share_out(rules: RuleSet, limits: list[Range], amounts: Array, free: Array) -> None:
    """Move the `free` cells in proportion to their size, until the relations hold."""
    equations = [relation.equation for relation in rules.relations]
    related = np.array([equation.weights for equation in equations]).any(axis=0)
    gaps = np.array([equation.residual(amounts) for equation in equations]).T
    rows = np.flatnonzero((np.abs(gaps) > 0).any(axis=1) & free[related].any(axis=0))
    own = amounts[:, rows]
    free = free[:, rows]
    weights = np.array([equation.gradient(own) for equation in equations]).transpose(2, 0, 1)
    size = np.where(free, np.abs(own) + _TINY, 0).T / np.maximum(np.abs(weights).max(1), _TINY)
    system = weights * ~np.isnan(gaps[rows, :, None])
    moves = system * size[:, None]
    norm = np.sqrt((moves * system).sum(axis=2, keepdims=True))
    norm[norm == 0] = 1
    moves /= norm
    inverse = np.linalg.pinv(moves @ (system / norm).transpose(0, 2, 1), _RANK, hermitian=True)
    own -= (moves * (inverse @ (np.nan_to_num(gaps[rows, :, None]) / norm))).sum(axis=1).T
    _round(limits, own, free)
    for relation in sorted(rules.relations, key=lambda each: -len(each.equation.members)):
        members = relation.equation.members  # the largest free cell takes the rounding
        at = np.flatnonzero(free[members].any(0) & ~np.isnan(own[members]).any(0))
        last = np.zeros_like(free)
        last[members[np.where(free, np.abs(own), -1)[members].argmax(axis=0)][at], at] = True
        own = deduce([relation], np.where(last, np.nan, own), last)
        free[members[:, None], at] = False
    amounts[:, rows] = own


def _recomputed(rules: RuleSet, amounts: Array, stale: Array) -> Array:
    """The amounts with `stale` cells deduced afresh, each from its own relation where it can be."""
    new = np.where(stale, np.nan, amounts)
    for relation in rules.relations:
        new = deduce([relation], new, stale & (np.arange(len(new)) == relation.dependent)[:, None])
    new = rules.deduce(new, stale)
    return np.where(np.isnan(new), amounts, new)


def _balanced(work: Treatment, amounts: Array, free: Array, opened: Array) -> Array:
    """Make the relations hold: by the `free` cells if they can, else by dependent ones."""
    rules = work.model.rules
    limits = work.standing.limits
    predicted = rules.deduce(amounts, opened)
    free = (free | (opened & np.isnan(amounts))) & ~np.isnan(predicted)
    amounts = predicted.copy()
    _share_out(rules, limits, amounts, free)
    if work.outliers == "keep":
        return amounts
    failed = (out_of_range(work.model, limits, amounts) & free).any(axis=0)
    amounts[:, failed] = predicted[:, failed]
    for _ in rules.relations:
        broken = rules.breaches(amounts, work.standing.reported.not_applicable) > 0
        if not broken.any():
            break
        stale = np.zeros(amounts.shape, bool)
        stale[rules.dependent] = broken | (broken.any(axis=0) & free[rules.dependent])
        amounts = _recomputed(rules, amounts, stale)
    return amounts


def _within_rules(work: Treatment, fills: bool) -> Treated:
    standing = work.standing
    modelled = work.model.layout.modelled
    given = standing.reported.amounts
    missing = standing.reported.missing
    blamed = standing.blamed > 0
    written = ~np.isnan(work.new)
    amounts = standing.cells.amounts.copy()
    amounts[modelled] = np.where(written, work.new, amounts[modelled])
    if work.model.rules.relations:
        free = np.zeros_like(missing)
        free[modelled] = written & (work.state == MISSING)
        amounts = _balanced(work, amounts, free, missing | blamed)
    if work.outliers == "keep":
        amounts = np.where(missing, amounts, given)
    if not fills:
        amounts[missing] = np.nan
    new = ~np.isnan(amounts) & (amounts != given)
    refused = new & out_of_range(work.model, standing.limits, amounts)
    new &= ~refused
    _round(standing.limits, amounts, new)
    state = standing.reported.state.copy()
    state[modelled] = np.where(
        (work.state == NOT_APPLICABLE) & ~standing.cells.not_applicable[modelled] & ~new[modelled],
        NOT_APPLICABLE,
        state[modelled],
    )
    replaced = blamed & ~refused & (work.outliers == "replace")
    state[~missing & ((new & (amounts != given)) | replaced)] = SUSPECT
    pulled = (work.state == SUSPECT).any(axis=0) & ~blamed & (work.outliers == "winsorize")
    status = statuses.of(state, np.where(missing, new, ~np.isnan(amounts)), pulled)
    return Treated(amounts[: len(standing.limits)], status[: len(standing.limits)])


def finished(work: Treatment, *, fills: bool = True) -> Treated:
    """The result of a treatment. Without `fills`, a missing cell stays so even if it is deduced."""
    constrain(work)
    if work.model.rules:
        return _within_rules(work, fills)
    pulled = work.outliers == "winsorize"
    return Treated(work.new, statuses.of(work.state, ~np.isnan(work.new), pulled))
