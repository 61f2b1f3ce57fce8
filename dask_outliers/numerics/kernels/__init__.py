"""Compiled loops. Each module is imported on first use, because importing numba takes a second.

numba's cache does not notice a change in another file, so a kernel calls only helpers that
stand in its own module. After a change to `lanes`, delete the cache.
"""

from __future__ import annotations

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
