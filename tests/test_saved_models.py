"""Model files of each format version open, and give the results of the code that wrote them.

`models/v1` was written by release 0.1.0, fitted on its `rows.csv`. `results.csv` has what that
release gave for the first rows. `models/v2` holds some of the same models in version 2, and those
that are new in it with their own results. No file there is ever written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from dask_outliers import load
from dask_outliers.methods.registry import METHODS
from dask_outliers.model import storage
from dask_outliers.model.detectors.base import Detector
from dask_outliers.model.predictors import Predictor

SAVED = Path(__file__).parent / "models"
KINDS = ["plain", "groups", "relations", "groups-relations"]
VERSION_2 = sorted((SAVED / "v2").glob("*.json"))


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(SAVED / "v1" / "rows.csv")[:8]


@pytest.fixture(scope="module")
def recorded():
    files = [SAVED / version / "results.csv" for version in ("v1", "v2")]
    return pd.concat(pd.read_csv(file, index_col="model") for file in files)


def check(file, version, rows, recorded):
    assert json.loads(file.read_text())["version"] == version
    model = load(file)
    expected = recorded.loc[file.stem].reset_index(drop=True)
    scored = rows.outliers.score(model)[["outlier", "outlier_score"]]
    imputed = rows.outliers.impute(model, outliers="edit")
    status = imputed[f"{model.columns[0]}_status"].astype(str)
    found = scored.join(imputed[["a", "b", "total"]]).assign(status=status)
    expected = expected.astype({"outlier": "boolean"})
    assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-9)
    return model


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"mixture"}))
def test_version_1_gives_the_released_results(method, kind, rows, recorded):
    model = check(SAVED / "v1" / f"{method}-{kind}.json", 1, rows, recorded)
    assert model.method == method
    assert model.relations == ["total = a + b"] * ("relations" in kind)
    assert ("group" in model.center.dims) == ("groups" in kind)


def test_version_1_without_a_detector(rows, recorded):
    assert check(SAVED / "v1" / "rules-only.json", 1, rows, recorded).predictor is None


def test_the_upgrade_gives_a_ratio_edit_under_relations_its_logs(rows):
    """The released code wrote such a model's predictions as logarithms."""
    model = load(SAVED / "v1" / "hidiroglou-berthelot-relations-untransformed.json")
    alone = load(SAVED / "v1" / "hidiroglou-berthelot-plain.json")
    gap = rows[4:5].assign(total=np.nan)
    expected = gap.outliers.impute(alone)["a"]
    np.testing.assert_allclose(gap.outliers.impute(model)["a"], expected, rtol=0.05)


@pytest.mark.parametrize("file", VERSION_2, ids=lambda file: file.stem)
def test_version_2_gives_the_same_results(file, rows, recorded):
    check(file, 2, rows, recorded)


def test_every_detector_and_predictor_has_a_file_of_version_2():
    parts = {tag for cls, tag in storage._TAGS.items() if issubclass(cls, Detector | Predictor)}
    models = [json.loads(file.read_text())["model"] for file in VERSION_2]
    saved = [model[part] for model in models for part in ("detector", "predictor")]
    assert {part["type"] for part in saved if part} == parts


def test_a_methods_own_members_are_listed():
    assert "describe" in dir(load(SAVED / "v1" / "waid-relations.json"))
    assert "describe" not in dir(load(SAVED / "v1" / "normal-plain.json"))
