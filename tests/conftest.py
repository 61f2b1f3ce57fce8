"""Fixtures for every test."""

import json
from pathlib import Path

import dask
import pandas as pd
import pytest

import dask_outliers  # noqa: F401  (registers the accessor)

SHARED = Path(__file__).resolve().parents[2] / "shared"


class Shared:
    """The real files and reference values that may lie beside the checkout."""

    root = SHARED

    def data(self, name):
        return pd.read_csv(SHARED / "data" / name)

    def reference(self, name):
        return json.loads((SHARED / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real files in ../shared")
    return Shared()


@pytest.fixture
def small_sample():
    """Shrink the sample, so that a few thousand rows take the path of a large file."""
    with dask.config.set({"outliers.sample-rows": 400}):
        yield


@pytest.fixture(params=["in memory", "by passes"])
def either_path(request):
    if request.param == "by passes":
        request.getfixturevalue("small_sample")
