"""From a template, its style and its script to one page that needs no network."""

from __future__ import annotations

import base64
import hashlib
from importlib import metadata, resources
from typing import Any

from dask_outliers.report import wording

_FILTERS = ("text", "number", "entry", "percent", "count")


def _template(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


def rendered(name: str, **context: Any) -> bytes:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {own: getattr(wording, own) for own in _FILTERS}
    script = _template(f"{name}.js")
    content = environment.from_string(_template(f"{name}.html")).render(
        context,
        style=_template("base.css") + _template(f"{name}.css"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=metadata.version("dask-outliers"),
    )
    return content.encode("utf-8", "replace")
