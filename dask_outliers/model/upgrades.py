"""From the documents of earlier format versions to those of the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

Document: TypeAlias = dict[str, Any]

_FACTS = (
    "method options seed threshold converged n_iter n_passes group_rows untransformable warnings"
)
#: Version 1 had a class for each kind of model. Its own fields became those of a detector.
_DETECTORS = {
    "gaussian model": "distance detector",
    "forward search model": "forward search detector",
    "scale-ratio model": "scale-ratio detector",
    "cellwise model": "cellwise detector",
    "epidemic model": "epidemic detector",
    "hidiroglou-berthelot model": "ratio detector",
    "tree model": "tree detector",
}
_BY_DISTANCE = ("gaussian model", "forward search model", "scale-ratio model")


def _parts(old: Document) -> Document:
    """The detector and predictor of a model without relations."""
    shared = (*_FACTS.split(), "layout", "estimate", "rule")
    detector = {name: value for name, value in old.items() if name not in shared}
    detector["type"] = _DETECTORS[old["type"]]
    if old["type"] in _BY_DISTANCE:
        detector["scoring"] = old["rule"] | {"type": old["rule"]["type"].replace("rule", "scoring")}
    predictor = {"type": "gaussian predictor", "estimate": old["estimate"]}
    if old["type"] == "tree model":
        predictor |= {"type": "node predictor", "n_nodes": old["node_rows"]["shape"][1]}
    return {"detector": detector, "predictor": predictor}


def _from_version_1(old: Document) -> Document:
    layout = old["layout"]
    roles = layout["roles"]
    roles["categorical"] = roles.pop("factors")
    new = {"type": "model", "layout": layout} | {name: old[name] for name in _FACTS.split()}
    if old["type"] != "related model":
        return new | _parts(old)
    rules = {name: old[name] for name in ("empty", "typical", "base_score")}
    new["ruleset"] = {"type": "rules", "relations": old["exact"], **rules}
    layout["unmodelled"] = sorted({*old["empty"], *(each["dependent"] for each in old["exact"])})
    if old["inner"] is None:
        return new
    # The ratio edit takes logs of its own, which only the inner model knew.
    inner = old["inner"]["layout"]["roles"]
    roles["covariates"] = inner["covariates"]
    modelled = [v for j, v in enumerate(roles["variables"]) if j not in layout["unmodelled"]]
    for variable, fitted in zip(modelled, inner["variables"], strict=True):
        if variable["transform"] != fitted["transform"]:
            variable.update(fitted)
    return new | _parts(old["inner"])


#: By version, the function that makes a model's document one of the next version.
UPGRADES: dict[int, Callable[[Document], Document]] = {1: _from_version_1}
