"""The fitted model: what it shows, that it cannot change, and its files."""

import contextlib
import copy
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import correlated, flags
from pandas.testing import assert_frame_equal

from dask_outliers import DataError, load
from dask_outliers.model import storage

#: Files of earlier releases, with rows and their scores. They are never written again.
SAVED = Path(__file__).parent / "models"
METHODS = ["normal", "contaminated-normal", "bacon-eem"]


@pytest.fixture(scope="module")
def frame():
    frame = correlated(600, missing=0.05, errors=0.03, shift=9)[0]
    frame["g"] = ["tiny"] * 2 + [None] * 2 + ["a", "<b>"] * 298
    return frame.assign(kind=["u", "v", "w"] * 200, x0=np.exp(frame["x0"]), firm=np.arange(600))


@pytest.fixture(scope="module", params=METHODS)
def model(request, frame):
    return frame.outliers.fit(
        request.param,
        weights="w",
        by="g",
        covariates=["x3", "kind"],
        transform={"x0": "log"},
        missing_values=[-9, np.inf],
        id="firm",
        seed=4,
    )


@pytest.mark.parametrize(
    "passed", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m, 4))]
)
def test_a_model_cannot_be_changed(frame, passed):
    model = passed(frame.outliers.fit(columns=["x1", "x2"]))
    with pytest.raises(AttributeError):
        model.threshold = 1
    model.columns.clear()
    assert model.columns == ["x1", "x2"]
    for array in (model.center.values, model.cutoffs):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 5
    before, scatter = model.scatter.copy(), model.scatter.values
    if scatter.flags.writeable:
        scatter[:] = 0
    xr.testing.assert_identical(model.scatter, before)


def test_pickles_and_files_give_the_same_results(frame, model, tmp_path):
    model.save(tmp_path / "model.json")
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]
    for other in (load(str(tmp_path / "model.json")), pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model)
        xr.testing.assert_identical(other.to_xarray(), model.to_xarray())
        for verb, options in (("score", {}), ("impute", {"method": "draw", "outliers": "edit"})):
            results = (getattr(frame.outliers, verb)(m, **options) for m in (other, model))
            assert_frame_equal(*results, check_exact=True)


def test_dimensions(frame, model):
    assert model.center.dims == ("group", "variable")
    assert model.scatter.dims == ("group", "variable", "other")
    assert model.coefficients.dims == ("group", "term", "variable")
    pooled = model.to_xarray()["pooled"].to_series()
    assert pooled.to_dict() == {"<b>": False, "a": False, "tiny": True}
    plain = frame.outliers.fit(model.method, columns=["x1", "x2"])
    assert plain.scatter.dims == ("variable", "other")
    np.testing.assert_array_equal(plain.coefficients.sel(term="intercept"), plain.center)


def test_reprs(model):
    for text in (repr(model), model._repr_html_()):
        for part in (model.method, "log(x0)", "tiny", "converged", f"{model.n_rows} rows"):
            assert part in text


def test_names_are_escaped_in_html(frame):
    model = frame.rename(columns={"x1": "<i>"}).outliers.fit(columns=["<i>", "x2"])
    assert "<i>" not in model._repr_html_()
    assert "&lt;i&gt;" in model._repr_html_()


def test_with_threshold(frame, model):
    scores, before = frame.outliers.score(model)["outlier_score"], model.threshold
    for threshold in (scores.quantile(0.8), np.inf, -np.inf):
        other = model.with_threshold(threshold)
        assert (flags(frame.outliers.score(other)) == (scores > threshold)).all()
        assert frame.outliers.suggest_edits(other).index.nunique() == (scores > threshold).sum()
    assert model.threshold == before
    with pytest.raises(ValueError, match="NaN"):
        model.with_threshold(np.nan)


def test_a_single_row_without_weight_or_id_is_scored(frame, model):
    row = frame.drop(columns=["w", "firm"])[10:11]
    expected = frame.outliers.score(model).drop(columns=["w", "firm"])[10:11]
    assert_frame_equal(row.outliers.score(model), expected)


@pytest.mark.parametrize("content", [b"", b"[]", b'{"a": 1}', b"\xff\x00", pickle.dumps({})])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(DataError, match="not a dask_outliers model"):
        load(tmp_path / "other")


#: Where the entries of version 1 lie in version 2.
MOVED = {"rule": "detector/scoring", "estimate": "predictor/estimate"}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("type", "unknown"),
        ("threshold", "high"),
        ("seed", None),
        ("rule", None),
        ("layout/groups", []),
        ("layout/roles/variables/0/transform/name", "cube"),
        ("layout/roles/variables/0/transform", "log"),
        ("layout/roles/variables/0/missing_values", ["x"]),
        ("estimate/center/values/0", "nan"),
        ("estimate/center/values", [1.0]),
        ("estimate/scatter/shape", [-1]),
        ("estimate/scatter/values/0", -1.0),
        ("estimate/scatter/values/1", 50.0),
        ("rule/offset/values/1", None),
        ("rule/offset", {"type": "float64", "shape": [3], "values": [0, 0, 0]}),
    ],
)
def test_damaged_files_are_refused(tmp_path, path, value, version):
    file = SAVED / "v1-bacon-eem.json"
    if version == 2:
        load(file).save(file := tmp_path / "upgraded.json")
        first, slash, rest = path.partition("/")
        path = MOVED.get(first, first) + slash + rest
    document = json.loads(file.read_text())
    assert document["version"] == version
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("/"))
    place = document["model"]
    for step in steps:
        place = place[step]
    place[last] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match=r"model\.json' is damaged"):
        load(tmp_path / "model.json")


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    document = json.loads((SAVED / "v1-normal.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | {"version": 99}))
    with pytest.raises(DataError, match=r"version 99.*Upgrade"):
        load(tmp_path / "model.json")


def test_saving_to_a_missing_folder(model, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.*does not exist"):
        model.save(tmp_path / "absent" / "model.json")


@pytest.mark.parametrize("method", METHODS)
def test_files_of_format_version_1_keep_their_scores(method):
    rows, model = pd.read_csv(SAVED / "v1-rows.csv"), load(SAVED / f"v1-{method}.json")
    scored = rows.outliers.score(model)
    np.testing.assert_allclose(scored["outlier_score"], rows[f"{method} score"], atol=1e-9)
    assert (flags(scored) == rows[f"{method} outlier"]).all()
    assert rows[f"{method} outlier"].any()


def _places(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node[:3]):
        yield node, key
        if isinstance(child, dict | list):
            yield from _places(child)


@pytest.mark.parametrize(
    "file", sorted([*SAVED.glob("*.json"), *SAVED.glob("v2/*.json")]), ids=lambda file: file.stem
)
def test_a_tampered_file_is_refused_or_still_works(file, tmp_path):
    document, rng = json.loads(file.read_text()), np.random.default_rng(0)
    places, path = list(_places(document)), tmp_path / "model.json"
    wrong = [
        None,
        -1,
        0,
        10**30,
        1e308,
        "x",
        [],
        [[]],
        {},
        [10**9, 10**9],
        True,
        {"type": "os.system"},
    ]
    for _ in range(100 if file.parent.name == "v2" else 300):
        node, key = places[rng.integers(len(places))]
        right, node[key] = node[key], wrong[rng.integers(len(wrong))]
        path.write_text(json.dumps(document))
        node[key] = right
        with contextlib.suppress(DataError), np.errstate(all="ignore"):
            model = load(path)
            rows = pd.DataFrame(1.0, index=range(3), columns=model.layout.roles.scored)
            with warnings.catch_warnings(action="ignore"):
                assert len(rows.outliers.score(model)) == 3
                assert model.method in repr(model)


def test_a_file_too_deep_or_too_large_is_refused(tmp_path, monkeypatch):
    (tmp_path / "deep.json").write_text("[" * 100_000)
    with pytest.raises(DataError, match="damaged"):
        load(tmp_path / "deep.json")
    model = load(SAVED / "v1-normal.json")
    monkeypatch.setattr(storage, "MAX_BYTES", 100)
    with pytest.raises(DataError, match="larger than a model file"):
        load(SAVED / "v1-normal.json")
    with pytest.raises(DataError, match="fewer groups"):
        model.save(tmp_path / "model.json")


@pytest.mark.parametrize("method", ["cellwise", "student-t", "mm"])
def test_more_files_of_format_version_1_keep_their_scores(method):
    rows = pd.read_csv(SAVED / "v1-amounts.csv")
    scored = rows.outliers.score(load(SAVED / f"v1-{method}.json"))
    np.testing.assert_allclose(scored["outlier_score"], rows[method], atol=1e-8)
