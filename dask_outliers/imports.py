"""Libraries that take long to import, and that a run on a small file never needs."""

from __future__ import annotations

import importlib
import importlib.abc
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

__all__ = ["da", "dd", "once_imported", "xr"]


class _Later:
    """Stands for a module, which is imported when one of its names is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._name), name)


if TYPE_CHECKING:
    import dask.array as da
    import dask.dataframe as dd
    import xarray as xr
else:
    da, dd, xr = map(_Later, ("dask.array", "dask.dataframe", "xarray"))


class _Watcher(importlib.abc.MetaPathFinder):
    """Lets the other finders find one module, and acts once that has run."""

    def __init__(self, name: str, action: Callable[[], None]) -> None:
        self._name = name
        self._action = action

    def find_spec(self, name: str, *place: Any, **options: Any) -> Any:
        if name != self._name:
            return None
        others = (
            x for x in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(x, "find_spec")
        )
        spec = next(
            filter(None, (finder.find_spec(name, *place, **options) for finder in others)), None
        )
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader, self._action)
        return spec


class _Loader(importlib.abc.Loader):
    def __init__(self, loader: Any, action: Callable[[], None]) -> None:
        self._loader = loader
        self._action = action

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: Any) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._action()


def once_imported(name: str, action: Callable[[], None]) -> None:
    """Act now if the module is there, and else as soon as anybody imports it."""
    if name in sys.modules:
        action()
    else:
        sys.meta_path.insert(0, _Watcher(name, action))
