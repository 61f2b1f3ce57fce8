"""The manual's examples run, its links lead somewhere, and it names every option."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

from dask_outliers.accessors import Outliers
from dask_outliers.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    """The examples of one page share their variables, and keep their line numbers in errors."""
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    for example in EXAMPLE.finditer(text):
        padding = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(padding + example[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_verb_and_argument():
    text = read("docs/reference.md")
    for verb, function in inspect.getmembers(Outliers, inspect.isfunction):
        if not verb.startswith("_"):
            parameters = inspect.signature(function).parameters.values()
            for name in [verb, *(p.name for p in parameters if p.default is not p.empty)]:
                assert re.search(rf"[`( ]{name}[`(=]", text), f"{verb}: {name}"


@pytest.mark.parametrize("name", METHODS)
def test_each_method_has_a_page_and_its_settings_are_named(name):
    assert f"(methods/{name}.md)" in read("docs/methods.md")
    text = read(f"docs/methods/{name}.md") + read("docs/methods.md")
    assert [f.name for f in dataclasses.fields(METHODS[name]) if f"`{f.name}`" not in text] == []


def test_the_oldest_pins_are_the_declared_lower_bounds():
    bounds = re.findall(r'"([\w-]+)(?:\[\w+\])?>=([\d.]+)"', read("pyproject.toml"))
    pins = dict(re.findall(r"^([\w-]+)==(.+)$", read("ci/oldest.txt"), re.MULTILINE))
    assert bounds
    for name, bound in bounds:
        assert pins[name] in (bound, f"{bound}.0", f"{bound}.0.0"), name
