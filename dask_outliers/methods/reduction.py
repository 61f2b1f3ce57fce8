"""Setting aside the columns that are empty, constant or follow from others, before a fit."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, replace

import numpy as np

from dask_outliers.data.dtypes import to_floats
from dask_outliers.data.relations import Amounts, Relation, find_relations, without
from dask_outliers.engine.source import Source
from dask_outliers.errors import listing
from dask_outliers.methods.base import Method, model_fields
from dask_outliers.models.base import Model
from dask_outliers.models.related import RelatedModel
from dask_outliers.numerics.arrays import HUGE, Array

#: The methods that themselves deal with a variable that follows from the covariates.
_FIT_EXACTLY = ("mm", "scale-ratio", "hidiroglou-berthelot")


@dataclass(frozen=True, eq=False)
class Reduction:
    """What a source's sample shows of relations and empty columns."""

    source: Source
    relations: tuple[Relation, ...] = ()
    empty: tuple[int, ...] = ()
    typical: Array | None = None

    @classmethod
    def of(cls, source: Source, method: Method) -> Reduction:
        roles, records = source.layout.roles, source.records
        amounts, p = Amounts.of(records, roles), len(roles.variables)
        if roles.weights is not None and not (weights := to_floats(records[roles.weights])).all():
            amounts = amounts.take(np.flatnonzero(weights))
        empty = np.flatnonzero(source.census.observed == 0).tolist()
        amounts.values[empty] = np.nan
        relations = find_relations(amounts, p)
        if method.name in _FIT_EXACTLY:
            members = [relation.equation.members for relation in relations]
            own = [len(m) > 1 and m[1] >= p for m in members]
            relations = [r for r, left in zip(relations, own, strict=True) if not left]
        linked = any(len(relation.equation.members) > 1 for relation in relations)
        if not linked and len(relations) + len(empty) in (0, p):
            if relations and empty:  # the method will say that nothing varies
                source = source.reopened(without(roles, empty))
            return cls(source)
        usable = (np.abs(amounts.values) < HUGE) & ~amounts.outside
        pairs = zip(amounts.values, usable, strict=True)
        typical = np.array([np.median(v[seen]) if seen.any() else np.nan for v, seen in pairs])
        return cls(source, tuple(relations), tuple(empty), typical)

    def reduced(self) -> Source | None:
        """The source of the variables that are left to model, if there are any."""
        gone = [*self.empty, *(relation.dependent for relation in self.relations)]
        # A deduced part that a log cannot take is for the relation to judge, and not the model.
        linked = {j for relation in self.relations for j in relation.equation.members}
        roles = self.source.layout.roles
        own = (replace(v, auto=v.auto and j not in linked) for j, v in enumerate(roles.variables))
        roles = without(replace(roles, variables=tuple(own)), gone)
        return self.source.reopened(roles) if roles.variables else None

    def around(self, inner: Model | None, method: Method) -> Model:
        """The model of all the columns, given that of the `reduced` source."""
        source = self.source
        if self.typical is None:
            assert inner is not None
            return inner
        if inner is None:
            done = np.ones(source.layout.n_groups, bool)
            fields, _ = model_fields(method, source, converged=done, n_iter=0, failures={})
            fields["threshold"] = 0.0
        else:
            fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(Model)}
            fields["layout"] = replace(inner.layout, roles=source.layout.roles)
            fields["untransformable"] = source.census.untransformable
        model = RelatedModel(
            **fields,
            inner=inner,
            exact=self.relations,
            empty=self.empty,
            typical=self.typical,
            base_score=fields["threshold"],
        )
        return replace(model, warnings=(*_notes(model), *model.warnings))


def _notes(model: RelatedModel) -> list[str]:
    notes, linked = [], []
    for relation, words in zip(model.exact, model.relations, strict=True):
        if len(relation.equation.members) > 1:
            linked.append(words + " (to rounding)" * (relation.equation.slack > 0))
        else:
            notes.append(
                f"column {model.columns[relation.dependent]!r} does not vary: 100% of it is tied "
                f"at {relation.equation.constant:.10g}. Any other value is flagged."
            )
    if linked:
        notes.append(
            f"the columns obey an exact relation: {'; '.join(linked)}. Rows that break it are "
            "flagged, and the rest are judged within it."
        )
    if model.empty:
        notes.append(
            f"column {listing(model.columns[j] for j in model.empty)} has no value to model: all "
            "are missing, not applicable or outside the transform's range. It is neither checked "
            "nor filled."
        )
    return notes
