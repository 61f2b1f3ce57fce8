"""The epidemic algorithm."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, gap, many_flags, split

from dask_outliers import DataError, DataWarning, load

SAVED = Path(__file__).parent / "models"
CHANCES = {
    "root": lambda u: (1 - u) ** (1 / 3),
    "linear": lambda u: 1 - u,
    "step": lambda u: np.ones_like(u),
    "power": lambda u: (1 + (100 ** (1 / 3) - 1) * u) ** -3.0,
}


def plain_times(x, w, chance):
    """The algorithm on complete rows and whole weights, with a full matrix of distances."""
    copies = np.repeat(x, w.astype(int), axis=0)
    median = np.median(copies, axis=0)
    z, w = (x - median) / np.median(np.abs(copies - median), axis=0), w / w.mean()
    d = np.linalg.norm(z[:, None] - z, axis=2)
    reach = min(np.sort(d, axis=1)[:, 1].max(), 2 * np.sqrt(x.shape[1]))
    escape = np.where(d <= reach, np.maximum(1 - chance(np.minimum(d / reach, 1)), 1e-15), 1)
    times, time, idle = np.full(len(x), np.inf), 1, 0
    times[np.argmin(d @ w)] = 1
    while idle < 5:
        time, ill = time + 1, np.isfinite(times)
        exposure = np.where(ill, 0, -np.log(escape[:, ill]) @ w[ill])
        count = min(round((1 - np.exp(-exposure * w * (idle + 1))).sum()), (exposure > 0).sum())
        if count:
            times[exposure >= np.sort(exposure)[-count] * (1 - 1e-9)] = time
        idle = 0 if count else idle + 1
    return times


@pytest.mark.parametrize("transmission", CHANCES)
def test_times_equal_those_from_a_full_matrix(transmission):
    frame = correlated(150, 3, errors=0.03, shift=12, seed=1)[0]
    scored = frame.outliers.detect("epidemic", weights="w", transmission=transmission)
    times = plain_times(frame.to_numpy()[:, :3], frame["w"].to_numpy(), CHANCES[transmission])
    np.testing.assert_array_equal(scored["infection_time"], times)


@many_flags
def test_rows_that_modi_never_infects_are_outliers(shared):
    (case,) = shared.reference("epidemic")
    scored = shared.data(case["data"]).outliers.detect(
        "epidemic", columns=case["columns"], weights=case["weights"]
    )
    assert flags(scored).tolist() == [time is None for time in case["infection_time"]]


@pytest.mark.parametrize("p", [4, 10])
def test_gross_errors_rank_first_in_any_partitions(either_path, p):
    frame, wrong = correlated(3000, p, missing=0.1, errors=0.02, shift=10)
    scored = frame.outliers.detect("epidemic", weights="w")
    top = np.argsort(-scored["outlier_score"].to_numpy())[: (wrong >= 0).sum()]
    assert (wrong[top] >= 0).mean() >= 0.9
    assert flags(scored)[wrong < 0].mean() < 0.03
    parts = split(frame.assign(w=frame["w"] / 977), [0, 1, 400, 400, 900, 1500, 2000, 2900])
    other = parts.outliers.detect("epidemic", weights="w").compute()
    np.testing.assert_array_equal(other["infection_time"], scored["infection_time"])
    np.testing.assert_array_equal(flags(other), flags(scored))


def test_finds_points_inside_a_bend_that_bacon_misses():
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, np.pi, 1500), rng.normal(1, 0.04, 1500)
    frame = pd.DataFrame({"x": radius * np.cos(angle), "y": radius * np.sin(angle)})
    frame.iloc[:5] = [[0, 0.3], [0.1, 0.2], [-0.2, 0.3], [0.25, 0.35], [0, 0.1]]
    found = flags(frame.outliers.detect("epidemic"))
    assert found[:5].all()
    assert found[5:].mean() < 0.01
    assert not flags(frame.outliers.detect("bacon-eem"))[:5].any()


def test_small_weighted_files_with_many_holes_finish():
    for seed in range(15):
        frame = correlated(281, missing=0.3, errors=0.05, seed=seed)[0]
        frame["w"] = np.where(frame["w"] == 5, 10.0, 1.0)
        scored = frame.outliers.detect("epidemic", weights="w")
        empty = scored["n_observed"] == 0
        assert np.isfinite(scored["outlier_score"][~empty]).all()
        assert scored["outlier"][empty].isna().all()
        assert 0 < flags(scored).mean() < 0.2


def test_a_row_scored_again_gets_its_own_time():
    frame = correlated(500, missing=0.2, errors=0.02)[0].assign(g=["a", "b"] * 250)
    model = frame.outliers.fit("epidemic", weights="w", by="g")
    times, outbreak = frame.outliers.score(model)["infection_time"], model.outbreak
    for group, key in enumerate(model.layout.groups):
        own = times[(frame["g"] == key[0]) & np.isfinite(times)]
        assert sorted(own) == sorted(outbreak.times[outbreak.groups == group])
    alone = frame.drop(columns="w").iloc[[7]].outliers.score(model)
    assert alone["infection_time"].item() == times[7]


def test_groups_equal_separate_fits():
    frame = correlated(600, missing=0.1, errors=0.02)[0].assign(g=[0, 1, 1] * 200)
    frame["x0"] += 50 * frame["g"]
    together = frame.outliers.detect("epidemic", weights="w", by="g")
    for _, part in frame.groupby("g"):
        alone = part.drop(columns="g").outliers.detect("epidemic", weights="w")
        np.testing.assert_array_equal(
            alone["infection_time"], together["infection_time"][part.index]
        )
        np.testing.assert_array_equal(flags(alone), flags(together)[part.index])


def test_the_never_infected_rank_by_isolation():
    frame = correlated(300)[0]
    frame.loc[:4, "x1"] = [20, 1e3, 1e20, 1e40, np.inf]
    scored = frame.outliers.detect("epidemic", weights="w")
    score = scored["outlier_score"].to_numpy()
    assert np.isinf(scored["infection_time"][:5]).all()
    assert np.isfinite(score).all()
    assert (np.diff([score[5:].max(), *score[:5]]) > 0).all()


def test_a_large_file_runs_on_a_seeded_sample():
    frame, wrong = correlated(3000, errors=0.01, shift=12)
    model = frame.outliers.fit("epidemic", weights="w", max_rows=500)
    assert model.sampled
    assert "500 of 3,000 rows" in repr(model)
    assert flags(frame.outliers.score(model))[wrong >= 0].all()
    other = frame.outliers.fit("epidemic", weights="w", max_rows=500, seed=1)
    assert not np.array_equal(other.outbreak.carriers, model.outbreak.carriers)
    assert not frame.outliers.fit("epidemic", weights="w").sampled


def test_covariates_expose_an_error_within_the_range():
    frame = correlated(500, 2)[0].assign(size=np.linspace(0, 100, 500))
    frame["x0"] += frame["size"]
    frame.loc[100, "x0"] += 15
    assert flags(frame.outliers.detect("epidemic", weights="w", covariates=["size"]))[100]
    assert not flags(frame.outliers.detect("epidemic", columns=["x0", "x1"]))[100]


def test_the_gaussian_verbs_act_on_the_epidemics_outliers():
    frame, wrong = correlated(800, missing=0.05, errors=0.02, shift=12)
    model = frame.outliers.fit("epidemic", weights="w")
    found = flags(frame.outliers.score(model))
    normal = frame[~found].outliers.fit("normal", weights="w")
    assert gap(model, normal.center, normal.scatter) < 1e-4
    first = frame.outliers.suggest_edits(model).query("rank == 1")
    assert first.index.tolist() == np.flatnonzero(found).tolist()
    assert first["variable"][np.flatnonzero(wrong >= 0)].tolist() == [
        f"x{j}" for j in wrong[wrong >= 0]
    ]
    assert not flags(frame.outliers.winsorize(model).outliers.score(model)).any()
    assert frame.outliers.impute(model, outliers="edit")[model.columns].notna().all(axis=None)


def test_a_singular_normal_still_scores():
    frame = correlated(300, 2)[0].eval("total = x0 + x1")
    frame["total"] += 1e-9 * np.random.default_rng(0).normal(size=300)  # not an exact relation
    frame.loc[0, "total"] = 40
    model = frame.outliers.fit("epidemic", weights="w")
    assert flags(frame.outliers.score(model))[0]
    assert "singular" in repr(model)
    for verb in ("suggest_edits", "impute", "winsorize"):
        with pytest.raises(DataError, match=r"predicts no values.*'total'"):
            getattr(split(frame, [100]).outliers, verb)(model)


@pytest.mark.parametrize("values", [[4.0] * 10, [4.0] * 7 + [9, 2, 30], [0.0] * 10])
@many_flags
def test_ties_warn_and_score(values):
    frame = pd.DataFrame({"x": values})
    with pytest.warns(DataWarning, match="'x' (has one value|is tied at 4)"):
        model = frame.outliers.fit("epidemic")
    assert np.isfinite(frame.outliers.score(model)["outlier_score"]).all()
    assert flags(pd.DataFrame({"x": [values[0], 1e4]}).outliers.score(model)).tolist() == [0, 1]


def test_copies_of_two_rows_warn():
    frame = correlated(22)[0].iloc[[0, 1] * 15 + list(range(2, 22))]
    with pytest.warns(DataWarning, match="60% of the rows are copies"):
        scored = frame.outliers.detect("epidemic", columns=["x0", "x1", "x2", "x3"])
    assert np.isfinite(scored["outlier_score"]).all()


@many_flags
def test_a_reach_that_is_too_short_warns():
    with pytest.warns(DataWarning, match="rejects over 40%"):
        correlated(200)[0].outliers.fit("epidemic", weights="w", reach=0.01)


@pytest.mark.parametrize(
    "setting",
    [{"transmission": "air"}, {"power": 0}, {"reach": -1}, {"patience": 0}, {"max_rows": 1}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        correlated(50)[0].outliers.fit("epidemic", **setting)


def test_saved_and_pickled_models_score_alike(tmp_path):
    frame = correlated(300, missing=0.1, errors=0.03)[0].assign(g=[0, 1] * 150)
    model = frame.outliers.fit("epidemic", weights="w", by="g", covariates=["x3"])
    model.save(tmp_path / "model.json")
    for copy in (load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(frame.outliers.score(copy), frame.outliers.score(model))
    assert model.to_xarray()["reach"].dims == ("group",)


def test_a_file_of_format_version_1_keeps_its_scores():
    expected = pd.read_csv(SAVED / "v1-epidemic-scores.csv")
    rows = pd.read_csv(SAVED / "v1-rows.csv").query("g != 'tiny'")
    scored = rows.outliers.score(load(SAVED / "v1-epidemic.json"))
    np.testing.assert_allclose(scored[expected.columns], expected, atol=1e-4)


@pytest.mark.parametrize(("field", "value"), [("groups", 9), ("times", 99), ("carriers", "nan")])
def test_damaged_files_are_refused(tmp_path, field, value):
    document = json.loads((SAVED / "v1-epidemic.json").read_text())
    document["model"]["outbreak"][field]["values"][0] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match="damaged"):
        load(tmp_path / "model.json")
