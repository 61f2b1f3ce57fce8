"""What a model has learnt of a file: its populations and its rules."""

from __future__ import annotations

import pandas as pd

from dask_outliers.model.model import Model


def populations(model: Model) -> pd.DataFrame | None:
    """`model.populations`, or None for a model that takes the clean data for one cloud."""
    return model.detector.members(model).get("populations")


def shares(model: Model) -> list[float]:
    """Each population's share of the weighted rows."""
    table = populations(model)
    return [] if table is None else table["share"].tolist()


def rules(model: Model) -> dict[str, list[str]]:
    """The learnt rules in words, by their kind."""
    names = [variable.name for variable in model.layout.roles.numeric]
    pairs = zip(model.ruleset.relations, model.relations, strict=True)
    return {
        "relations": [words for relation, words in pairs if relation.rule is None],
        "skips": [skip.words(names[skip.target]) for skip in model.ruleset.skips],
        "inequalities": [order.words(names) for order in model.ruleset.orders],
    }
