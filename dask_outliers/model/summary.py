"""A model in words: for the terminal, a notebook and the report."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dask_outliers.errors import listing

if TYPE_CHECKING:
    from dask_outliers.model.model import Model

_MOST_NAMES = 12  # about a line of them
_MOST_ROWS = 20  # so that a summary fits on a screen


def facts(model: Model) -> dict[str, str]:
    """What was fitted, and how that went."""
    roles = model.layout.roles
    transforms = list(model.transforms.values())
    outside = [f"{count:,} in {name!r}" for name, count in model.n_untransformable.items()]
    names = [variable.name for variable in roles.numeric]
    ending = "converged" if model.converged else "NOT converged"
    found = {
        "settings": ", ".join(f"{name}={value!r}" for name, value in model.options),
        "columns": listing(model.columns, _MOST_NAMES),
        "covariates": listing(roles.covariate_names, _MOST_NAMES),
        "transform": ", ".join(
            transforms[:_MOST_NAMES] + ["..."] * (len(transforms) > _MOST_NAMES)
        ),
        "not applicable under the transform": ", ".join(outside),
        "period": "" if roles.period is None else repr(roles.period),
        "other periods inform": listing((trend.name for trend in roles.trends), _MOST_NAMES),
        "weights": "" if roles.weights is None else repr(roles.weights),
        "by": f"{listing(roles.by)}: {len(model.layout.groups):,} models" if roles.by else "",
        "pooled model for": listing(model.pooled_groups),
        "fit": f"{model.n_rows:,} rows, {ending}, {model.n_iter} iterations, "
        f"{model.n_passes} passes",
        "outlier": f"outlier_score > {model.threshold:.4g}",
        "warnings": " ".join(model.warnings),
        **model.detector.facts(model),
        "predictions": "" if model.predicts else "none, as the accepted rows' scatter is singular",
        "rules": listing((rule.name for rule in model.ruleset.given), _MOST_NAMES),
        "relations": "; ".join(model.relations),
        "skips": "; ".join(skip.words(model.columns[skip.target]) for skip in model.ruleset.skips),
        "inequalities": "; ".join(order.words(names) for order in model.ruleset.orders),
        "empty": listing(model.columns[j] for j in model.ruleset.empty),
    }
    return {name: words for name, words in found.items() if words}


def _table(model: Model) -> pd.DataFrame:
    """The main estimates of the pooled model."""
    if not (model.predictor and model.predictor.by_group):
        return pd.DataFrame()
    k = model.layout.n_covariates
    variances = model.estimate.residual_scatter[-1].diagonal()
    table = {"center": model.estimate.center[-1, k:], "residual sd" if k else "sd": variances**0.5}
    title = "pooled" if model.layout.roles.by else None
    numbers = ~np.isin(model.layout.modelled, model.layout.roles.categories)
    return pd.DataFrame(table, index=model.layout.modelled_names)[numbers].rename_axis(
        columns=title
    )


def as_text(model: Model) -> str:
    lines = [f"<dask_outliers model: {model.method}>"]
    lines += [f"{name}: {words}" for name, words in facts(model).items()]
    if len(table := _table(model)):
        lines += table.to_string(max_rows=_MOST_ROWS).splitlines()
    return "\n  ".join([*lines, *model.detector.outline(model)])


def as_html(model: Model) -> str:
    rows = "".join(
        f"<tr><th>{name}</th><td style='text-align:left'>{html.escape(words)}</td></tr>"
        for name, words in facts(model).items()
    )
    table = _table(model)
    estimates = table.to_html(max_rows=_MOST_ROWS, border=0) if len(table) else ""
    title = f"<b>dask_outliers model: {html.escape(model.method)}</b>"
    return f"<div>{title}<table>{rows}</table>{estimates}</div>"
