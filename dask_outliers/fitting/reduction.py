"""Setting aside the columns that are empty, constant or follow from others, before a fit."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dask_outliers.data.dtypes import precision
from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import Roles
from dask_outliers.data.shapes import few_rows, weighed
from dask_outliers.engine.source import Source
from dask_outliers.errors import listing
from dask_outliers.fitting.given import Given, doubts
from dask_outliers.methods.base import Method, model_fields
from dask_outliers.model.model import Model
from dask_outliers.numerics.arrays import HUGE
from dask_outliers.numerics.relations import Equation
from dask_outliers.numerics.solver import EQUAL
from dask_outliers.rules.consistency import Consistency
from dask_outliers.rules.learnt import of_order
from dask_outliers.rules.orders import Order, find_orders
from dask_outliers.rules.program import Program
from dask_outliers.rules.relations import Relation, find_formulas, find_relations
from dask_outliers.rules.ruleset import RuleSet
from dask_outliers.rules.skips import find_skips
from dask_outliers.rules.syntax import apply

#: The methods that themselves deal with a variable that follows from the covariates.
_FIT_EXACTLY = ("mm", "scale-ratio", "hidiroglou-berthelot")


def _follows_from_covariates(relation: Relation, n_variables: int) -> bool:
    members = relation.equation.members
    return len(members) > 1 and members[1] >= n_variables


def _equations(program: Program, rows: pd.DataFrame) -> list[tuple[str, Equation]]:
    """The given rules that are linear equations among several columns, by name."""
    numeric = program.roles.numeric
    found = []
    for name, row in program.given_rows():
        numbers = all(numeric[j].labels is None for j in row.columns)
        if row.kind == EQUAL and len(row.columns) > 1 and numbers:
            weights = np.array([row.terms.get(((j, 1),), 0.0) for j in range(len(numeric))])
            least = max(precision(rows[numeric[j].name].dtype) for j in row.columns)
            found.append((name, Equation(weights, 0.0 - row.terms.get((), 0), row.band, least)))
    return found


def _beyond_given(orders: list[Order], program: Program, rows: pd.DataFrame) -> list[Order]:
    """The learnt inequalities that the given rules neither imply nor contradict."""
    if not orders:
        return orders
    own = [of_order(order, program.roles.numeric) for order in orders]
    tried = [*own, *(apply("!", each) for each in own)]
    among = np.vstack(
        [np.ones((len(program.checks), len(tried)), bool), np.eye(len(tried), dtype=bool)]
    )
    possible = Consistency([*program.checks.conditions, *tried], rows).hold(among)
    return list(itertools.compress(orders, possible[: len(own)] & possible[len(own) :]))


def _without(roles: Roles, positions: Sequence[int]) -> Roles:
    kept = (variable for j, variable in enumerate(roles.variables) if j not in positions)
    return replace(roles, variables=tuple(kept))


@dataclass(frozen=True, eq=False)
class Reduction:
    """What a source's sample shows of relations and empty columns."""

    source: Source
    rules: RuleSet
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, source: Source, method: Method, given: Given) -> Reduction:
        roles = source.layout.roles
        p = len(roles.variables)
        rows = weighed(source.records, roles)
        cells = Layout(replace(roles, categorical=(), by=())).cells(rows)
        empty = np.flatnonzero(source.census.observed == 0).tolist()
        program = Program.of(given.rules, roles)
        relations = find_relations(cells, empty, roles.categories, _equations(program, rows))
        if method.name in _FIT_EXACTLY:
            relations = [each for each in relations if not _follows_from_covariates(each, p)]
        if method.whole_files:
            left_out = [*empty, *roles.categories, *(each.dependent for each in relations)]
            steps = np.array([variable.domain.step for variable in roles.numeric])
            relations += find_formulas(cells, left_out, steps)
        linked = any(len(relation.equation.members) > 1 for relation in relations)
        if (
            not linked and len(relations) + len(empty) == p
        ):  # the method will say that nothing varies
            return cls(source.reopened(_without(roles, empty)) if relations else source, *given)
        rules = replace(given.rules, relations=tuple(relations), empty=tuple(empty))
        if rules:
            usable = (np.abs(cells.amounts) < HUGE) & ~cells.not_applicable
            pairs = zip(cells.amounts, usable, strict=True)
            typical = [np.median(v[seen]) if seen.any() else np.nan for v, seen in pairs]
            rules = replace(rules, typical=np.array(typical))
        free = [
            j
            for j, v in enumerate(roles.numeric)
            if j not in rules.unmodelled and not v.domain.closed
        ]
        orders = find_orders(cells.amounts[:, few_rows(len(cells))], free, p)
        skips = find_skips(roles, rows, cells)
        if program.checks:
            orders = _beyond_given(orders, program, rows)
            skips = [skip for skip in skips if skip.target not in program.tested_for_blanks]
        routed = {skip.target for skip in skips} | {j for _, j in program.blankable}
        variables = tuple(replace(v, routed=j in routed) for j, v in enumerate(roles.variables))
        source = source.described(replace(roles, variables=variables))
        return cls(source, replace(rules, skips=tuple(skips), orders=tuple(orders)), given.warnings)

    def reduced(self) -> Source | None:
        """The source of the variables that are left to model, if there are any."""
        # A deduced part that a log cannot take is for the relation to judge, and not the model.
        linked = self.rules.members
        roles = self.source.layout.roles
        own = (replace(v, auto=v.auto and j not in linked) for j, v in enumerate(roles.variables))
        roles = _without(replace(roles, variables=tuple(own)), self.rules.unmodelled)
        return self.source.reopened(roles) if roles.variables else None

    def around(self, model: Model | None, method: Method) -> Model:
        """The model of all the columns, given that of the `reduced` source."""
        source = self.source
        if model is None:
            done = np.ones(source.layout.n_groups, bool)
            fields, _ = model_fields(method, source, converged=done, n_iter=0, failures={})
            model = Model(**fields, threshold=0.0)
        if not (
            self.rules
            or any((self.rules.skips, self.rules.orders, self.rules.given, self.rules.reliability))
        ):
            return model
        fitted = model.layout.roles
        changed = {v.name: v for v in fitted.variables}  # the ratio edit takes logs of its own
        variables = tuple(
            v if changed.get(v.name, v).transform == v.transform else changed[v.name]
            for v in source.layout.roles.variables
        )
        roles = replace(fitted, variables=variables)
        model = replace(
            model,
            layout=replace(model.layout, roles=roles, unmodelled=self.rules.unmodelled),
            ruleset=replace(self.rules, base_score=model.threshold),
            untransformable=source.census.untransformable,
        )
        return replace(
            model, warnings=(*self.warnings, *doubts(model), *_notes(model), *model.warnings)
        )


def _notes(model: Model) -> list[str]:
    notes, linked = [], []
    for relation, words in zip(model.ruleset.relations, model.relations, strict=True):
        if relation.rule is not None:
            continue
        if len(relation.equation.members) > 1:
            linked.append(words + " (to rounding)" * bool(relation.equation.slack))
        else:
            notes.append(
                f"column {model.columns[relation.dependent]!r} does not vary: 100% of it is tied "
                f"at {words.rpartition(' = ')[2]}. Any other value is flagged."
            )
    if linked:
        notes.append(
            f"the columns obey an exact relation: {'; '.join(linked)}. Rows that break it are "
            "flagged, and the rest are judged within it."
        )
    if model.ruleset.skips:
        skips = "; ".join(skip.words(model.columns[skip.target]) for skip in model.ruleset.skips)
        notes.append(
            f"the blanks follow a skip pattern: {skips}. Such blanks are not applicable, and are "
            "not filled. To have them filled, leave the routing column out of the fit."
        )
    if empty := [model.columns[j] for j in model.ruleset.empty]:
        notes.append(
            f"column {listing(empty)} has no value to model: "
            "all are missing, not applicable or outside the transform's range. It is neither "
            "checked nor filled."
        )
    return notes
