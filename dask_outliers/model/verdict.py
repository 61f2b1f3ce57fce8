"""From some cells to their scores: the rules' part and the detector's, put together."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dask_outliers.data.cells import OBSERVED, Cells
from dask_outliers.model.detectors.base import Scores
from dask_outliers.numerics.arrays import Array

if TYPE_CHECKING:
    from dask_outliers.model.model import Model


class Verdict:
    """What a model says of some cells. Each step is computed once, when first asked for."""

    def __init__(self, model: Model, cells: Cells) -> None:
        self.model = model
        self.cells = cells

    @cached_property
    def deduced(self) -> Cells:
        """The cells, with the missing ones that the rules give."""
        if not self.model.rules.relations:
            return self.cells
        amounts = self.model.rules.deduce(self.cells.amounts, self.cells.missing)
        return self.model.layout.revised(self.cells, amounts)

    @cached_property
    def breaches(self) -> Array:
        """(relations, n): by how many spreads each is broken; 0 if it holds, NaN if unknown."""
        return self.model.rules.breaches(self.deduced.amounts, self.cells.not_applicable)

    @cached_property
    def detected(self) -> Scores:
        """The detector's own scores."""
        return self.model.detect(self.deduced.columns, self.deduced.groups)

    @cached_property
    def scores(self) -> Scores:
        """The detector's scores, overruled where a row breaks a rule."""
        rules = self.model.rules
        scores = dict(self.detected)
        if not rules.relations:
            return scores
        floors = self.model.layout.roles.floors
        shortfall = rules.shortfall(self.deduced.amounts, self.cells.missing, floors)
        breach = np.fmax(np.fmax.reduce(self.breaches, axis=0), shortfall)
        detected = is_judged(scores)
        score = np.where(detected, scores["outlier_score"], rules.base_score - 1)
        raised = np.maximum(score, rules.base_score) + 1 + np.log1p(breach)
        scores["outlier_score"] = np.where(breach > 0, raised, score)
        seen = self.cells.state[: len(self.model.columns)] == OBSERVED
        seen[list(rules.empty)] = False
        checked = detected | ~np.isnan(self.breaches).all(axis=0)
        count = np.maximum(seen.sum(axis=0), breach > 0) * checked
        scores["n_observed"] = count.astype(scores["n_observed"].dtype)
        if "posterior" in scores:
            scores["posterior"] = np.where(breach > 0, 1.0, scores["posterior"])
        return scores

    @cached_property
    def flagged(self) -> Array:
        """(n,) bool: the outliers."""
        return self.model.flags(self.scores)


def is_judged(scores: Scores) -> Array:
    """The rows that have a value to judge."""
    return (scores["n_observed"] > 0) & ~np.isnan(scores["outlier_score"])
