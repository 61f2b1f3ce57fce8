"""One model and one examination: no step is repeated, and no verb asks what model it has."""

import ast
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, split
from typer.testing import CliRunner

import dask_outliers
from dask_outliers import DataError, Model
from dask_outliers.cli import commands, tables
from dask_outliers.data.layout import Layout
from dask_outliers.editing import standing
from dask_outliers.model.detectors.base import Detector
from dask_outliers.model.predictors import Predictor
from dask_outliers.report import plots
from dask_outliers_cli import app

PACKAGE = Path(dask_outliers.__file__).parent
X = ["x0", "x1", "x2"]
pytestmark = pytest.mark.filterwarnings("ignore:.*exact relation")


def amounts(n=300):
    """Three positive columns with a few gaps, in which only the eighth row is wrong."""
    frame = correlated(n, 3, missing=0.03)[0]
    frame[X] = (frame[X] + 50).round(2)
    frame.loc[7, X] = [50.0, 5000.0, 50.0]
    return frame


@pytest.mark.parametrize("with_sum", [False, True])
@pytest.mark.parametrize(
    ("outliers", "fill"), [("keep", "auto"), ("edit", "auto"), ("keep", "draw")]
)
def test_run_converts_scores_and_explains_each_block_once(
    with_sum, outliers, fill, tmp_path, monkeypatch
):
    frame = pd.concat([amounts(100)] * 3)[X]
    if with_sum:
        frame["total"] = frame.sum(axis=1, skipna=False)
    frame["side"] = np.resize(["left", "right"] * 12 + [None], len(frame))
    frame.to_csv(tmp_path / "rows.csv", index=False)
    calls = Counter()

    def count(owner, name, size):
        step = getattr(owner, name)

        def counted(*arguments, **options):
            calls[name, size(*arguments)] += 1
            return step(*arguments, **options)

        monkeypatch.setattr(owner, name, counted)

    def write_results(*arguments, write=commands.write_results):
        """Count from the end of the fit."""
        count(Layout, "cells", lambda layout, rows: len(rows))
        count(Model, "detect", lambda model, values, groups: len(groups))
        count(standing, "explain", lambda model, cells, *_: len(cells))
        return write(*arguments)

    monkeypatch.setattr(commands, "write_results", write_results)
    monkeypatch.setattr(tables, "_PART_ROWS", 100)
    monkeypatch.setattr(plots, "overview", lambda summary, model: {})
    words = ["run", tmp_path / "rows.csv", "--out", tmp_path / "out", "--outliers", outliers]
    words += ["--fill", fill]
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert "3 of 300 records are suspect" in result.output

    # Each block has 100 rows and one outlier. The report examines its 3 listed records again.
    def sizes(name):
        return {size: n for (step, size), n in calls.items() if step == name and size}

    assert sizes("cells") == {100: 3, 3: 1}
    assert sizes("explain") == {1: 3, 3: 1}
    assert {size: n for size, n in sizes("detect").items() if size > 3} == {100: 3}


def _family(cls):
    return {cls.__name__}.union(*map(_family, cls.__subclasses__()))


def _asks_for_a_class(node, kinds):
    if isinstance(node, ast.MatchClass):
        return ast.unparse(node.cls).split(".")[-1] in kinds
    if isinstance(node, ast.Attribute) and node.attr == "__class__":
        asked, rest = node.value, []
    elif isinstance(node, ast.Call) and node.args:
        if ast.unparse(node.func) not in ("isinstance", "issubclass", "type", "hasattr"):
            return False
        asked, *rest = node.args
    else:
        return False
    names = set(re.findall(r"\w+", " ".join(map(ast.unparse, rest))))
    if names == {"Model"}:  # whether an argument is a model at all
        return False
    return bool(names & kinds or re.search(r"(model|detector|predictor)$", ast.unparse(asked)))


def test_only_the_model_knows_its_kind():
    assert Model.__subclasses__() == []
    kinds = _family(Detector) | _family(Predictor)
    for example in ("isinstance(x, TreeDetector)", "type(model.detector)", "hasattr(model, 'x')"):
        assert _asks_for_a_class(ast.parse(example, mode="eval").body, kinds)
    asking = [
        f"{file.relative_to(PACKAGE)}: {ast.unparse(node)}"
        for file in PACKAGE.rglob("*.py")
        if not file.is_relative_to(PACKAGE / "model")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if _asks_for_a_class(node, kinds)
    ]
    assert asking == ["accessors/frames.py: type(model)"]  # names what was passed for a model


def test_a_record_has_one_number_in_the_report_and_its_plots(tmp_path, monkeypatch):
    frame = amounts()
    model = frame.outliers.fit(columns=X)
    parts = split(frame, [5])
    labels = parts.outliers.plot(model, "cells").axes[0].get_yticklabels()
    assert labels[0].get_text() == "row 8"
    assert parts.outliers.plot(model, "influence").axes[0].texts[0].get_text() == "row 8"
    flagged = parts.outliers.plot(model, "scatter", columns="x1").axes[0].lines[1]
    assert [8, 5000] in flagged.get_xydata().tolist()
    monkeypatch.setattr(plots, "overview", lambda summary, model: {})
    parts.outliers.report(model, tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"<th[^>]*>(\d+)</th>", html) == ["8", "8"]  # in both tables


@pytest.mark.parametrize("with_sum", [False, True])
def test_sensitivity_counts_the_edits_that_are_suggested(with_sum):
    """Slips and relations both change which cells are edited."""
    frame = np.exp(correlated(400, 3)[0][X] / 4 + [3, 5, 7])
    frame[:5] *= 1000
    frame.loc[5:9, ["x0", "x1"]] = frame.loc[5:9, ["x1", "x0"]].to_numpy()
    if with_sum:
        frame["total"] = frame.sum(axis=1)
        frame.loc[10:12, "total"] *= 10
    options = {"delta": 0.04, "lam": 0.01, "transform": "log"}
    edits = frame.outliers.suggest_edits(frame.outliers.fit("contaminated-normal", **options))
    assert frame.outliers.sensitivity(**options)["n_edits"].item() == len(edits) > 20


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf])
@pytest.mark.parametrize("method", ["donor", "poem", "epidemic"])
def test_donors_refuse_a_weight_that_the_fit_would(method, weight):
    frame = amounts()
    model = frame.outliers.fit("normal", weights="w")
    frame.loc[20, "w"] = weight
    with pytest.raises(DataError, match="weights column 'w' has negative"):
        frame.outliers.impute(model, method)


def test_a_wide_form_in_the_wrong_unit_is_repaired():
    frame = np.exp(correlated(300, 6)[0].drop(columns="w") / 4 + 5).round(1)
    model = frame.outliers.fit(transform="log")
    edits = (frame[:1] * 1000).outliers.suggest_edits(model).sort_values("variable")
    np.testing.assert_allclose(edits["suggested"], frame.iloc[0])
