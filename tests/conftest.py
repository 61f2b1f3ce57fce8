"""Fixtures for every test."""

import json
import os
import shutil
from pathlib import Path

import dask
import pandas as pd
import pytest

import dask_outliers  # noqa: F401  (registers the accessor)

SHARED = Path(__file__).resolve().parents[2] / "shared"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--no-first-run"]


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


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not os.environ.get("CI"):
        pytest.importorskip("playwright")
        if not chromium:
            pytest.skip("Chromium is not on PATH")
    assert chromium, "Chromium is not on PATH"
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def tab(browser):
    """A page that must end with no console message, no error and no request but for its file."""
    tab, noise, requests = browser.new_page(), [], []
    tab.on("console", lambda message: noise.append(message.text))
    tab.on("pageerror", lambda error: noise.append(error))
    tab.on("request", lambda request: requests.append(request.url))
    yield tab
    assert noise == []
    assert {url for url in requests if not url.startswith(("data:", "blob:"))} == {tab.url}
    tab.close()
