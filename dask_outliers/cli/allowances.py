"""What the commands put up with in a file, where the library would refuse it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from typing import Any

from dask_outliers.cli import arguments
from dask_outliers.data.dtypes import holds_numbers
from dask_outliers.data.roles import as_names
from dask_outliers.editing.decisions import TYPED
from dask_outliers.editing.examination import Examination
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.errors import listing
from dask_outliers.model.model import Model
from dask_outliers.verbs import edits, imputation, scores


def needed_numbers(options: Mapping[str, Any], model: Model | None) -> list[str]:
    """The columns that the options or a model name as numbers. A stray word makes others text."""
    if model is not None:
        roles = model.layout.roles
        own = [variable.name for variable in roles.numeric if variable.labels is None]
        return [str(name) for name in (*own, *as_names(roles.weights))]
    named = [*(options.get("columns") or ()), *(options.get("covariates") or ())]
    kinds = [item.rpartition("=") for item in arguments.split(options.get("kinds"))]
    told = [name for name, _, kind in kinds if kind.strip().lower() != "category"]
    return [*named, *arguments.split(named), *told, *filter(None, [options.get("weights")])]


def weighable(frame: Frame, weights: Hashable | None) -> Frame:
    """The frame with 0 for each blank weight, so that its row is checked but does not count."""
    if weights not in frame.columns or not holds_numbers(schema(frame)[weights]):
        return frame
    return frame.fillna({weights: 0})


def free_prefix(frame: Frame, model: Model, fill: str) -> tuple[str, list[str]]:
    """A prefix under which no new column has the name of one in the file, and what to say of it."""
    known, roles = schema(frame), model.layout.roles
    roles.check(known, with_id=model.predicts)
    exam = Examination(model, known.iloc[:0], 0)
    beside_all = [*scores.columns(exam, prefix="")]
    beside_keys = []
    if model.predicts:
        beside_all += [*imputation.added_names(model, ""), *["donor"] * (fill == "donor")]
        beside_keys = [*edits.table(exam)[1], *TYPED]

    def clashes(prefix: str) -> list[str]:
        found = [f"{prefix}{name}" for name in beside_all if f"{prefix}{name}" in known.columns]
        return found + [prefix + name for name in beside_keys if prefix + name in roles.identity]

    if not (taken := clashes("")):
        return "", []
    tried = (f"check{number if number > 1 else ''}_" for number in itertools.count(1))
    prefix = next(each for each in tried if not clashes(each))
    return prefix, [f"New columns begin with {prefix!r}: the file has {listing(taken)} (--prefix)."]
