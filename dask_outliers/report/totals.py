"""What a review, the suggested edits and the fills each do to the totals and means."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_outliers.data import shapes
from dask_outliers.data.roles import Variable
from dask_outliers.editing import statuses
from dask_outliers.editing.balancing import Treated
from dask_outliers.editing.examination import Examination
from dask_outliers.editing.expected_errors import counted
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE, Array

#: Each stage has the changes of those before it.
STAGES = ("reported", "reviewed", "edited", "completed")
REPORTED, REVIEWED, EDITED, COMPLETED = range(4)
_STATUSES = (statuses.REVIEWED, statuses.EDITED, statuses.IMPUTED)
_INTENSIVE = re.compile(
    r"\b(age|height|ht|length|width|depth|girth|waist|circumference|bmi|weight|wt|temp\w*|pressure"
    r"|pulse|speed|rate|ratio|per|pct|perc\w*|prop\w*|share|index|score|scale|level|rank|price"
    r"|growth|change"
    r"|mean|avg|average|median|density|concentration|log|ln|lat\w*|lon\w*|altitude|elevation"
    r"|distance|duration|time|years?|yrs?|months?|experience|tenure|hourly|percapita|pc)\b|%"
)
_EXTENSIVE = re.compile(
    r"\b(total|tot|sum|amount|count|number|num|turnover|sales|revenue|income|wages|salaries|payroll"
    r"|costs?|profits?|purchases|expen\w*|spending|invest\w*|exports?|imports?|output|production"
    r"|employ\w*|staff|pop|population|acres?|hectares?|area|hours)\d*\b"
)
_SPREAD_OUT = 3.0  # the top decile over the median: sizes of firms and towns, but not of bodies


class Sums(NamedTuple):
    """Each array has the variables on its last axis. A category's cells count 1 each.

    Attributes
    ----------
    totals, weights : (stages, variables)
        Weighted sums, and the weights of the cells that are in them.
    size, moved
        The edited total and the edits' weighted changes, both without their signs.
    n_cells
        Those that have a value or lack one; a question that did not apply is not among them.
    counts, parts : (3, variables)
        The cells that are reviewed, edited and imputed, and what they add to the completed total.
    """

    totals: Array
    weights: Array
    size: Array
    moved: Array
    n_cells: Array
    counts: Array
    parts: Array


def _amounts(variable: Variable, column: pd.Series) -> Array:
    """What each cell adds to its total, or NaN."""
    if variable.domain.kind == "category":
        return 0 * variable.read(column.to_frame(variable.name))[0] + 1
    amounts = counted(variable, column)
    return np.where(np.abs(amounts) < HUGE, amounts, np.nan)


def sums_of(exam: Examination, filled: Treated) -> tuple[Sums, Array]:
    """The suspect records as edited, and the others as `filled`.

    Returns also what the edits of each suspect record add to each weighted total.
    """
    flagged = np.flatnonzero(exam.flagged)
    weights = exam.weights
    found = []
    changes = np.empty((len(flagged), len(filled.new)))
    for j, variable in enumerate(exam.model.layout.roles.variables):
        new = filled.new[j].copy()
        status = filled.status[j].copy()
        new[flagged] = exam.edited[1].new[j]
        status[flagged] = exam.edited[1].status[j]
        category = variable.domain.kind == "category"
        at = np.flatnonzero(statuses.changed(status) | (status == statuses.REVIEWED))
        new = 0 * new[at] + 1 if category else _amounts(variable, pd.Series(new[at]))
        reported = reviewed = _amounts(variable, exam.received[variable.name])
        if exam.frame is not exam.received:
            reviewed = _amounts(variable, exam.frame[variable.name])
        # Only the cells that change are followed through the stages.
        stages = np.empty((len(STAGES), len(at)))
        stages[REPORTED], stages[REVIEWED] = reported[at], reviewed[at]
        stages[EDITED] = np.where(status[at] == statuses.EDITED, new, stages[REVIEWED])
        stages[COMPLETED] = np.where(status[at] == statuses.IMPUTED, new, stages[EDITED])
        held = ~np.isnan(stages)
        stages = np.where(held, stages, 0) * weights[at]
        kept = ~np.isnan(reviewed)
        kept[at] = False
        rest = np.where(kept, reviewed, 0) * weights
        moved = np.zeros(len(weights))
        moved[at] = (stages[EDITED] - stages[REVIEWED]) * (not category)
        changes[:, j] = moved[flagged]
        marks = status[at] == np.array(_STATUSES)[:, None]
        own = Sums(
            totals=stages.sum(axis=1) + rest.sum(),
            weights=(held * weights[at]).sum(axis=1) + (kept * weights).sum(),
            size=np.abs(stages[EDITED]).sum() + np.abs(rest).sum(),
            moved=np.abs(changes[:, j]).sum(),
            n_cells=np.array(np.count_nonzero(kept | (status != statuses.NOT_APPLICABLE))),
            counts=marks.sum(axis=1),
            parts=(marks * stages[COMPLETED]).sum(axis=1),
        )
        found.append(own)
    return Sums(*(np.stack(field, axis=-1) for field in zip(*found, strict=True))), changes


def adds_up(model: Model, j: int, rows: pd.DataFrame) -> bool:
    """Whether a variable's total means something, by its kind, its name and some of its values.

    A mean is never absurd, so it takes evidence to show a total.
    """
    variable = model.layout.roles.variables[j]
    if variable.domain.kind in ("category", "ordinal", "share"):
        return False
    words = shapes.words(variable.name)
    if _INTENSIVE.search(words):
        return False
    sums = (each for each in model.ruleset.relations if each.is_linear)
    if _EXTENSIVE.search(words) or any(
        j in each.equation.members and len(each.equation.members) > 2 for each in sums
    ):
        return True
    sizes = np.abs(_amounts(variable, rows[variable.name]))
    if not len(sizes := sizes[sizes > 0]):
        return False
    median, top = np.quantile(sizes, [0.5, 0.9])
    return bool(top > _SPREAD_OUT * median and top >= 1)
