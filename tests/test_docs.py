"""Examples in pages and docstrings run, links lead somewhere, and no option is left out."""

import dataclasses
import doctest
import inspect
import os
import re
from pathlib import Path

import pytest

import dask_outliers
from dask_outliers import Model, Outliers, datasets
from dask_outliers.methods.registry import METHODS
from dask_outliers.model import storage

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: Some code, and what it prints if a block of text follows it at once.
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL
)


def public_names():
    """Each name of the manual, with the object that holds its docstring."""
    names = {name: getattr(dask_outliers, name) for name in dask_outliers.__all__}
    del names["datasets"]
    names |= {f"datasets.{name}": getattr(datasets, name) for name in datasets.__all__}
    names |= {f"Outliers.{name}": verb for name, verb in vars(Outliers).items() if name[0] != "_"}
    for_users, _ = inspect.getsource(Model).split("# What follows serves the verbs")
    members = re.findall(r"^    def ([a-z]\w*)", for_users, re.MULTILINE)
    return names | {f"Model.{name}": getattr(Model, name) for name in members}


PUBLIC = public_names()


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """The examples of one page share their variables, and keep their line numbers in errors."""
    monkeypatch.chdir(tmp_path)
    text = read(page)
    namespace = {"__name__": "__main__"}

    def with_real_output(example):
        padding = "\n" * text.count("\n", 0, example.start(1))
        exec(compile(padding + example[1], str(page), "exec"), namespace)
        printed = "".join(f"{line.rstrip()}\n" for line in capsys.readouterr().out.splitlines())
        if example[2] is None:
            return example[0]
        return f"{text[example.start() : example.start(2)]}{printed}```"

    real = EXAMPLE.sub(with_real_output, text)
    if os.environ.get("REWRITE_OUTPUT"):
        page.write_text(real, encoding="utf-8")
    else:
        assert real.split() == text.split(), "The output has changed. Run `make tutorial`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, 0)
    assert test.examples, f"{name} has no example"
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failures = []
    runner.run(test, out=failures.append)
    assert not failures, "".join(failures)


@pytest.mark.parametrize("name", PUBLIC)
def test_each_docstring_describes_the_parameters_and_the_result(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    is_method = thing in METHODS.values()
    if is_method or inspect.isfunction(thing):
        signature = inspect.signature(thing)
        described = re.findall(r"^\**(\w+)(?: : .+)?\n {4}\S", text, re.MULTILINE)
        assert set(signature.parameters) - {"self", *described} == set()
        if is_method:
            assert "\nReferences\n" in text
        elif signature.return_annotation != "None":
            assert "\nReturns\n" in text


def test_the_reference_has_every_public_name():
    text = "".join(read(page) for page in PAGES if page.parent.name == "reference")
    listed = re.findall(r"^\.\. auto\w+:: dask_outliers\.([\w.]+)", text, re.MULTILINE)
    members = re.search(r":members: ([\w,\s]+?)\n\n", text)[1]
    listed += [f"Model.{name}" for name in re.findall(r"\w+", members)]
    assert set(listed) == {name for name in PUBLIC if not name.startswith("Outliers.")}


def test_the_page_on_model_files_has_every_tag_and_field():
    rows = dict(re.findall(r"^\| `([^`]+)` \| (.+)", read("docs/model-files.md"), re.MULTILINE))
    for cls, tag in storage._TAGS.items():
        assert [f.name for f in dataclasses.fields(cls) if f"`{f.name}`" not in rows[tag]] == []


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
