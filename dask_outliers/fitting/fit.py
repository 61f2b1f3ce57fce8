"""From a frame and a user's arguments to a model."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_outliers.data.auto_transform import beyond_logs, choose_transforms
from dask_outliers.data.roles import assign_roles
from dask_outliers.data.shapes import weighed
from dask_outliers.engine.partitions import Frame, schema
from dask_outliers.engine.progress import shown
from dask_outliers.engine.resources import single_threaded_blas
from dask_outliers.engine.source import Source
from dask_outliers.errors import DataWarning, check_choice
from dask_outliers.fitting.description import with_domains
from dask_outliers.fitting.diagnosis import diagnose, review
from dask_outliers.fitting.given import Given, consulting, reliabilities, screened
from dask_outliers.fitting.history import check_links, linked
from dask_outliers.fitting.reduction import Reduction
from dask_outliers.methods.base import Method, check_count
from dask_outliers.model.model import Model
from dask_outliers.rules.checking import Checks
from dask_outliers.rules.collection import RuleSource, as_rules
from dask_outliers.rules.ruleset import RuleSet

_PACKAGE = str(Path(__file__).parents[1])


def check_seed(seed: Any) -> int:
    check_count("seed", seed, 0)
    return int(seed) % 2**63


@contextlib.contextmanager
def opened(
    frame: Frame,
    *,
    seed: int = 0,
    cache: bool | str = "auto",
    copies: int = 1,
    progress: bool | None = None,
    title: str = "fit",
    whole_files: bool = False,
    rules: RuleSource | None = None,
    reliability: Any = None,
    previous: Frame | None = None,
    **roles: Any,
) -> Iterator[tuple[Source, Given]]:
    """Check the arguments, then open the frame for fitting. `title` labels its progress."""
    check_choice("progress", progress, (None, True, False))
    check_choice("cache", cache, ("auto", True, False))
    seed = check_seed(seed)
    own = as_rules(rules)
    known = schema(frame)
    assigned = assign_roles(known, categories=whole_files, **roles)
    check_links(assigned, previous)
    checks = Checks.verified(own, known)
    assigned = consulting(assigned, checks)
    weights = reliabilities(reliability, assigned)
    with single_threaded_blas(), shown(title, progress) as watcher:
        frame, mostly_failed = screened(frame, checks, assigned)
        source = Source(
            frame,
            assigned,
            seed=seed,
            cache=cache,
            copies=copies,
            progress=watcher,
            wide=whole_files,
        )
        rows = weighed(source.records, assigned)
        chosen = source.reopened(choose_transforms(source.layout.roles, rows, ties=not whole_files))
        outside = chosen.census.untransformable
        with contextlib.closing(source):
            chosen = chosen.reopened(beyond_logs(chosen.layout.roles, rows, outside))
            chosen.count_earlier(int(bool(checks)))
            given = Given(RuleSet(given=own, reliability=weights), tuple(mostly_failed))
            yield chosen.described(with_domains(chosen.layout.roles, rows)), given


def warn(messages: tuple[str, ...]) -> None:
    """Raise a fit's doubts as warnings, placed at the user's call."""
    level, caller = 1, sys._getframe()
    while caller.f_back and caller.f_code.co_filename.startswith(_PACKAGE):
        level, caller = level + 1, caller.f_back
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=level)


def fit(frame: Frame, method: Method, **options: Any) -> Model:
    with opened(frame, title=method.name, whole_files=method.whole_files, **options) as (
        source,
        given,
    ):
        reduction = Reduction.of(source, method, given)
        inner = None
        if reduced := reduction.reduced():
            reduced, doubts = linked(reduced, options.get("previous"), method)
            inner = method.fit(reduced)
            doubts += diagnose(reduced, inner, method)
            inner = replace(inner, warnings=(*doubts, *inner.warnings))
        model = reduction.around(inner, method)
        model = replace(model, warnings=(*model.warnings, *review(source, model, method)))
    warn(model.warnings)
    return model
