"""Models as versioned JSON. Loading builds only the classes registered here, and never unpickles.

A registered dataclass is stored as an object with its tag under "type" and one entry per field.
Tags and field names are therefore the file format: see docs/model-files.md before changing one.
"""

from __future__ import annotations

import dataclasses
import json
import math
import types
import typing
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dask_outliers.data.domains import Domain
from dask_outliers.data.layout import Layout
from dask_outliers.data.roles import Roles, Trend, Variable
from dask_outliers.data.transforms import Transform
from dask_outliers.errors import DataError
from dask_outliers.files import Location, file_target, locate, write_whole
from dask_outliers.model.upgrades import UPGRADES
from dask_outliers.numerics.arrays import Array
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.products import Product
from dask_outliers.numerics.relations import Equation
from dask_outliers.rules.collection import Rule
from dask_outliers.rules.orders import Order
from dask_outliers.rules.relations import Relation
from dask_outliers.rules.ruleset import RuleSet
from dask_outliers.rules.skips import Skip

T = TypeVar("T", bound=type)

FORMAT = "dask_outliers model"
VERSION = 2
MAX_BYTES = 2**30  # parsing takes several times a file's size in memory
_DTYPES = {"f": "float64", "i": "int64", "b": "bool"}
_TAGS: dict[type, str] = {
    Domain: "domain",
    Estimate: "estimate",
    Equation: "equation",
    Layout: "layout",
    Order: "order",
    Product: "product",
    Relation: "relation",
    Rule: "rule",
    RuleSet: "rules",
    Roles: "roles",
    Skip: "skip",
    Transform: "transform",
    Trend: "trend",
    Variable: "variable",
}


def storable(tag: str) -> Callable[[T], T]:
    """Register a dataclass under the name that it has in model files."""

    def register(cls: T) -> T:
        _TAGS[cls] = tag
        return cls

    return register


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in _TAGS:
        entries = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": _TAGS[type(value)], **entries}
    if isinstance(value, np.ndarray):
        flat = value.ravel().tolist()
        if not np.isfinite(value).all():
            flat = [number if math.isfinite(number) else str(number) for number in flat]
        return {"type": _DTYPES[value.dtype.kind], "shape": value.shape, "values": flat}
    if isinstance(value, tuple | list):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise DataError(
        f"a model file cannot hold {value!r}. Name the columns with text or numbers and fit again."
    )


def _conforms(value: Any, hint: Any) -> bool:
    """Whether a decoded value is of the type that its field declares."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint == Array:
        return isinstance(value, np.ndarray)
    if origin in (typing.Union, types.UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is tuple:
        if not isinstance(value, tuple):
            return False
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(parts) == len(value) and all(map(_conforms, value, parts))
    if hint is Any or not isinstance(hint, type):
        return True
    if hint is int and isinstance(value, bool):
        return False
    return isinstance(value, int | float if hint is float else hint)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    tag = value.pop("type")
    if tag == "float":
        return float(value["value"])
    if tag in _DTYPES.values():
        return np.array(value["values"], dtype=tag).reshape(value["shape"])
    classes = {name: cls for cls, name in _TAGS.items()}
    if tag not in classes:
        raise ValueError(f"{tag!r} is unknown to this release")
    entries = {name: _decode(item) for name, item in value.items()}
    for name, hint in typing.get_type_hints(classes[tag]).items():
        if name in entries and not _conforms(entries[name], hint):
            raise ValueError(f"{name!r} of the {tag} has the wrong type")
    return classes[tag](**entries)


def write(model: Any, path: Location, storage_options: Any = None) -> None:
    """Write a model whole, or leave what was at `path` as it was."""
    document = {"format": FORMAT, "version": VERSION, "model": _encode(model)}
    content = (json.dumps(document, allow_nan=False) + "\n").encode()
    if len(content) > MAX_BYTES:
        raise DataError(
            f"this model takes {len(content):,} bytes, and a model file at most {MAX_BYTES:,}. "
            "Fit fewer groups or columns at a time."
        )
    write_whole(file_target(path, storage_options), content)


def read(path: Location, expected: Any, storage_options: Any = None) -> Any:
    """Read what `write` wrote in any release: an `expected`, which can `verify` itself."""
    source = locate(path, storage_options)
    if source.size() > MAX_BYTES:
        raise DataError(
            f"{str(path)!r} is larger than a model file can be: {MAX_BYTES:,} bytes. "
            "Use a file written by model.save()."
        )
    content = source.read_bytes()
    try:
        document = json.loads(content)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it does not say that it is one")
        if document["version"] > VERSION:
            raise DataError(
                f"{str(path)!r} has format version {document['version']}, and this release "
                f"reads up to {VERSION}. Upgrade dask_outliers."
            )
        for version in range(document["version"], VERSION):
            document["model"] = UPGRADES[version](document["model"])
        model = _decode(document["model"])
        if not isinstance(model, expected):
            raise ValueError("it holds no model")
        model.verify()
    except DataError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        raise DataError(
            f"{str(path)!r} is damaged, or is not a dask_outliers model ({e}). "
            "Use a file written by model.save()."
        ) from e
    return model
