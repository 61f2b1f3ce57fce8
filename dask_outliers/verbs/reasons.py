"""The reason for each edit, in words."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dask_outliers.editing import likelihood
from dask_outliers.editing.standing import Standing
from dask_outliers.numerics import slips
from dask_outliers.numerics.arrays import Array

_AMBIGUOUS = "ambiguous: {!r} explains the record about as well"
_VERBS = ("follows from", "leaves an unlikely part in", "breaks")


def _slip(names: list[Hashable], kind: int, factor: float, other: int) -> str:
    if kind == slips.SWAP:
        return f"swapped with {names[other]!r}"
    wrong = f"{max(factor, 1 / factor):.7g} times too {'small' if factor > 1 else 'large'}"
    return {
        slips.PLAIN: "far from its prediction" if other < 0 else _AMBIGUOUS.format(names[other]),
        slips.POWER: f"power of ten: {wrong}",
        slips.UNIT: f"unit factor: {wrong}",
        slips.SIGN: "sign",
        slips.TRANSPOSED: "transposed digits",
    }[kind]


def of_slips(names: list[Hashable], kind: Array, factor: Array, other: Array) -> Array:
    """`other` is the partner in a swap, and else a rival or -1."""
    ranks = [pd.factorize(each)[0] for each in (kind, factor, other)]
    keys = np.ravel_multi_index(ranks, [each.max(initial=0) + 1 for each in ranks])
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    words = [_slip(names, int(kind[i]), factor[i], int(other[i])) for i in first]
    return np.array(words, object)[codes]


def of_rules(
    standing: Standing,
    new: Array,
    broken: Array,
    truths: Array,
    cell: tuple[Array, Array],
    rival: Array,
) -> Array:
    """Each cell's rule: one that its row breaks, or else one that makes it follow an edit.

    `broken` is by relation, and `truths` by given rule. Under given rules, a slip that explains
    the repair is named instead.
    """
    model = standing.model
    program = model.program
    variable, row = cell
    relations = model.ruleset.relations
    names = [*program.checks.names]
    names += [each.rule or words for each, words in zip(relations, model.relations, strict=True)]
    if not names:
        return np.full(len(row), None)
    members = [*program.members[: len(truths)], *(each.equation.weights != 0 for each in relations)]
    # A rule with a gap may be the one that no value can meet.
    doubt = np.vstack([2 * (truths[:, row] < 0) + (truths[:, row] == 0), 2 * broken[:, row]])
    is_relation = np.arange(len(names))[:, None] >= len(truths)
    fit = np.array(members)[:, variable] * (1 + 2 * doubt + is_relation)
    words = np.array([[f"{verb} {name}" for verb in _VERBS] for name in names], object)
    blamed = standing.blamed[cell] > 0
    verb = np.where((fit.max(axis=0) > 4) | (blamed & standing.mended[row]), 2, blamed)
    doubts = np.array([*(f"; {_AMBIGUOUS.format(name)}" for name in model.columns), ""], object)
    reasons = words[fit.argmax(axis=0), verb] + doubts[rival]
    if program.checks:
        errors = likelihood.errors(model, standing.limits, standing.reported.amounts, new, cell)
        slip = (errors.kind != slips.PLAIN) & blamed & ~np.isnan(standing.cells.amounts[cell])
        reasons[slip] = of_slips(model.columns, errors.kind, errors.factor, errors.partner)[slip]
    return reasons
