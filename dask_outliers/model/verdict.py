"""From some cells to their scores: the rules' part and the detector's, put together."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dask_outliers.data.cells import OBSERVED, Cells
from dask_outliers.model.detectors.base import LEADS, Scores
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.solver import Point
from dask_outliers.rules.program import Demand

if TYPE_CHECKING:
    from dask_outliers.model.model import Model


class Verdict:
    """What a model says of some cells. Each step is computed once, when first asked for."""

    def __init__(self, model: Model, cells: Cells) -> None:
        self.model = model
        self.cells = cells

    @cached_property
    def truths(self) -> Array:
        """(given rules, n): 1 where each holds, -1 where it fails, and 0 where it is open."""
        program = self.model.program
        if not program.checks:
            return np.empty((0, len(self.cells)), np.int8)
        return program.truths(self.cells, self.cells.amounts)

    @cached_property
    def n_failed(self) -> Array:
        """(n,): how many given rules each row fails."""
        return (self.truths < 0).sum(axis=0, dtype=np.int64)

    @cached_property
    def _implied(self) -> tuple[Array, Point]:
        """The rows that fail no given rule and have a gap in one, and what the solver deduces."""
        program = self.model.program
        gaps = self.cells.missing
        named = program.named(len(program.checks))
        rows = np.flatnonzero(gaps[named].any(axis=0) & (self.n_failed == 0))
        own = self.cells.take(rows)
        return rows, program.problem(own, own.amounts, gaps[:, rows], Demand.FIRM).deduced()

    @cached_property
    def failing(self) -> Array:
        """(n,) bool: the rows that fail a given rule, or whose gaps no values can fill."""
        failing = self.n_failed > 0
        if self.model.program.checks:
            rows, point = self._implied
            failing[rows] = ~point.feasible
        return failing

    @cached_property
    def deduced(self) -> Cells:
        """The cells, with the missing ones that the rules give."""
        model = self.model
        if not (model.ruleset.relations or model.program.checks):
            return self.cells
        amounts = model.ruleset.deduce(self.cells.amounts, self.cells.missing)
        if model.program.checks:
            rows, point = self._implied
            implied = np.where(point.feasible, point.values[: len(amounts)], np.nan)
            amounts[:, rows] = np.where(np.isnan(implied), amounts[:, rows], implied)
        return model.layout.revised(self.cells, amounts)

    @cached_property
    def breaches(self) -> Array:
        """(relations, n): by how many spreads each is broken; 0 if it holds, NaN if unknown."""
        rules = self.model.ruleset
        breaches = rules.breaches(self.deduced.amounts, self.cells.not_applicable)
        if self.cells.decisions is not None:  # a reviewer outranks what the fit has learnt
            for own, relation in zip(breaches, rules.relations, strict=True):
                members = [j for j in relation.equation.members if j < len(self.model.columns)]
                own[self.cells.decided[members].all(axis=0)] = 0
        return breaches

    @cached_property
    def detected(self) -> Scores:
        """The detector's own scores, and its leads."""
        return self.model.detect(self.deduced.columns, self.deduced.groups, leads=True)

    @cached_property
    def breach(self) -> Array:
        """(n,): how badly each row breaks the rules; 0 if it does not."""
        rules = self.model.ruleset
        floors = self.model.layout.roles.floors
        shortfall = rules.shortfall(self.deduced.amounts, self.cells.missing, floors)
        breach = np.fmax(np.fmax.reduce(self.breaches, axis=0, initial=0), shortfall)
        return breach + np.maximum(self.n_failed, self.failing)

    def _counting_decided(self, scores: Scores) -> Scores:
        """A decided cell counts as checked, even where the detector was not shown it."""
        if self.cells.decisions is None:
            return dict(scores)
        modelled = self.model.layout.modelled
        unseen = np.isnan(self.cells.values[len(self.cells.values) - len(modelled) :])
        confirmed = (self.cells.decided & (self.cells.state == OBSERVED))[modelled]
        count = (confirmed & unseen).sum(axis=0).astype(scores["n_observed"].dtype)
        settled = (count > 0) & ~is_judged(scores)
        return scores | {
            "outlier_score": np.where(settled, self.model.threshold - 1, scores["outlier_score"]),
            "n_observed": scores["n_observed"] + count,
        }

    @cached_property
    def scores(self) -> Scores:
        """The detector's scores, overruled where a row breaks a rule."""
        rules = self.model.ruleset
        scores = self._counting_decided(self.detected)
        scores.pop(LEADS, None)
        if not (rules.relations or rules.given):
            return scores
        breach = self.breach
        detected = is_judged(scores)
        score = np.where(detected, scores["outlier_score"], rules.base_score - 1)
        raised = np.maximum(score, rules.base_score) + 1 + np.log1p(breach)
        scores["outlier_score"] = np.where(breach > 0, raised, score)
        seen = self.cells.state[: len(self.model.columns)] == OBSERVED
        seen[list(rules.empty)] = False
        checked = (
            detected | ~np.isnan(self.breaches).all(axis=0) | self.truths.any(axis=0) | self.failing
        )
        count = np.maximum(seen.sum(axis=0), breach > 0) * checked
        scores["n_observed"] = count.astype(scores["n_observed"].dtype)
        if "posterior" in scores:
            scores["posterior"] = np.where(breach > 0, 1.0, scores["posterior"])
        return scores | ({"n_failed": self.n_failed} if rules.given else {})

    @cached_property
    def flagged(self) -> Array:
        """(n,) bool: the outliers.

        Unless the scores are at hand, the detector is spared the rows that a given rule flags:
        they are the ones that take it longest.
        """
        model = self.model
        flags_breaches = model.threshold <= model.ruleset.base_score + 1
        if "detected" in vars(self) or not (model.program.checks and flags_breaches):
            return model.flags(self.scores)
        flagged = self.breach > 0
        rows = np.flatnonzero(~flagged)
        scores = model.detect(self.deduced.values[:, rows], self.deduced.groups[rows])
        unjudged = model.ruleset.base_score - 1 > model.threshold  # as `scores` has it
        flagged[rows] = np.where(is_judged(scores), model.flags(scores), unjudged)
        return flagged


def is_judged(scores: Scores) -> Array:
    """The rows that have a value to judge."""
    return (scores["n_observed"] > 0) & ~np.isnan(scores["outlier_score"])
