"""normal, contaminated-normal and bacon-eem against plain versions and known distributions."""

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import correlated, flags, gap, many_flags
from scipy import special, stats

from dask_outliers import DataWarning
from dask_outliers.methods.loops import eem, subsets

METHODS = ["normal", "contaminated-normal", "bacon-eem"]


def arrays(frame):
    return frame.drop(columns="w").to_numpy(), frame["w"].to_numpy()


@pytest.fixture(params=["in memory", "by a summary", "by passes"])
def every_path(request, monkeypatch):
    if request.param != "in memory":
        request.getfixturevalue("small_sample")
    if request.param == "by passes":
        monkeypatch.setattr(eem, "SUMMARY_CELLS", 0)
        monkeypatch.setattr(subsets, "SUMMARY_CELLS", 0)


@pytest.mark.usefixtures("every_path")
def test_normal_equals_plain_weighted_em():
    frame, _ = correlated(2000, missing=0.2)
    frame = frame.dropna(thresh=2)
    model = frame.outliers.fit("normal", weights="w")
    assert model.converged
    assert gap(model, *plain.em(*arrays(frame))) < 1e-7


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("missing", [0, 0.05])
def test_bacon_equals_the_plain_loop(missing):
    frame, _ = correlated(1500, missing=missing, errors=0.05, shift=4.0, seed=1)
    inside, center, scatter = plain.bacon(*arrays(frame))
    model = frame.outliers.fit("bacon-eem", weights="w")
    assert model.converged
    assert gap(model, center, scatter) < 1e-7
    assert (flags(frame.outliers.score(model)) == ~inside).all()


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("settings", [{}, {"delta": "estimate", "lam": "estimate"}])
def test_contaminated_normal_solves_its_equations(settings):
    frame, _ = correlated(2000, missing=0.1, errors=0.05)
    frame = frame.dropna(thresh=2)
    model = frame.outliers.fit("contaminated-normal", weights="w", **settings)
    found, (values, w) = model.to_xarray(), arrays(frame)
    delta, lam = float(found["delta"]), float(found["lam"])
    normal, q = (model.center.values, model.scatter.values), (~np.isnan(values)).sum(axis=1)
    distance2 = plain.distance2(values, *normal)
    posterior = special.expit(
        special.logit(delta) + q / 2 * np.log(lam) + (1 - lam) * distance2 / 2
    )
    assert gap(model, *plain.em_step(values, w, *normal, 1 - (1 - lam) * posterior)) < 1e-7
    scored = frame.outliers.score(model)
    np.testing.assert_allclose(scored["posterior"], posterior)
    np.testing.assert_allclose(scored["robust_weight"], 1 - (1 - lam) * posterior)
    assert (flags(scored) == (posterior > 0.5)).all()
    if settings:
        assert delta == pytest.approx(np.average(posterior, weights=w), rel=1e-6)
        assert lam == pytest.approx((w * posterior) @ q / ((w * posterior) @ distance2), rel=1e-6)
    else:
        assert (delta, lam) == (0.04, 0.5)


def test_data_simulated_from_table_2_of_ghosh_dastidar_and_schafer_returns_it():
    center = np.array([35.3, 94.7, 52.9, 95.7, 49.2, 48.8, 51.8])
    sd = np.array([4.67, 6.08, 2.93, 6.05, 2.04, 3.85, 4.07])
    correlation = np.eye(7)
    correlation[np.triu_indices(7, 1)] = [
        *(0.526, 0.480, 0.517, 0.247, 0.258, 0.351, 0.787, 0.979, 0.352, 0.447, 0.535),
        *(0.797, 0.366, 0.479, 0.572, 0.353, 0.464, 0.549, 0.269, 0.273, 0.689),
    ]
    scatter = np.maximum(correlation, correlation.T) * np.outer(sd, sd)
    rng, n = np.random.default_rng(0), 200_000
    inflation = np.where(rng.random((n, 1)) < 0.04, np.sqrt(2), 1)
    values = center + inflation * rng.multivariate_normal(np.zeros(7), scatter, n)
    frame = pd.DataFrame(np.where(rng.random((n, 7)) < 0.05, np.nan, values))
    assert gap(frame.outliers.fit("contaminated-normal"), center, scatter) < 0.012


@pytest.mark.parametrize("seed", range(4))
def test_estimated_settings_find_no_contamination_in_clean_data(seed):
    frame, _ = correlated(3000, seed=seed)
    options = {"weights": "w", "delta": "estimate", "lam": "estimate"}
    assert flags(frame.outliers.detect("contaminated-normal", **options)).mean() < 0.005


def test_planted_cells_are_found_and_named():
    frame, wrong = correlated(30_000, 10, missing=0.1, errors=0.02)
    model = frame.outliers.fit("bacon-eem", weights="w")
    flagged = flags(frame.outliers.score(model))
    assert flagged[wrong >= 0].mean() > 0.9
    assert flagged[wrong < 0].sum() <= 2
    first = frame.outliers.suggest_edits(model).query("rank == 1")["variable"]
    assert (first.str[1:].astype(int) == wrong[first.index]).mean() > 0.98


@pytest.mark.parametrize("method", ["normal", "bacon-eem"])
def test_the_level_holds_on_clean_incomplete_data(method):
    frame, _ = correlated(60_000, 10, missing=0.2)
    model = frame.outliers.fit(method, weights="w", adjust="none")
    assert 0.008 < flags(frame.outliers.score(model)).mean() < 0.012
    assert np.trace(model.scatter.values) / 10 == pytest.approx(1, abs=0.01)


def test_the_published_rule_rescales_the_distance():
    frame, _ = correlated(20_000, 10, missing=0.2)
    scored = frame.outliers.detect("normal", weights="w", adjust="none", rule="published")
    expected = scored["distance2"] * 10 / scored["n_observed"] > stats.chi2.isf(0.01, 10)
    assert (flags(scored) == expected).all()
    liberal = frame.outliers.detect("bacon-eem", weights="w", adjust="none", rule="published")
    assert 0.017 < flags(liberal).mean() < 0.03


@pytest.mark.parametrize(("n", "p", "missing"), [(40, 10, 0), (40, 5, 0.2), (20, 8, 0)])
def test_small_clean_files_raise_few_false_alarms(n, p, missing):
    frames = [correlated(n, p, missing=missing, seed=seed)[0] for seed in range(25)]
    assert np.mean([flags(f.outliers.detect("bacon-eem", weights="w")) for f in frames]) < 0.01


@pytest.mark.parametrize("start", ["scaled", "unscaled", "mahalanobis"])
@many_flags
def test_every_start_finds_scattered_errors(start):
    frame, wrong = correlated(1000, missing=0.05, errors=0.1, shift=12)
    assert (
        flags(frame.outliers.detect("bacon-eem", weights="w", start=start)) == (wrong >= 0)
    ).all()


@many_flags
def test_the_scaled_start_resists_a_large_cluster_in_any_units():
    frame, _ = correlated(1000)
    frame.loc[:299, "x0"] = 9 + 0.1 * frame["x0"]
    frame["x1"] *= 1e6
    found = flags(frame.outliers.detect("bacon-eem", weights="w"))
    assert np.flatnonzero(found).tolist() == list(range(300))


def regression(n, seed=0):
    frame, wrong = correlated(n, 3, missing=0.1, errors=0.03, shift=12, seed=seed)
    rng = np.random.default_rng(seed + 1)
    frame["size"] = rng.normal(50, 10, n)
    frame["kind"] = np.where(np.arange(n) % 500 == 7, "rare", rng.choice(["a", "b"], n))
    frame["half"] = np.arange(n) // (n // 2)
    effect = frame["kind"].map({"a": 0, "b": 30, "rare": -200}).astype(float)
    for name in ("x0", "x1", "x2"):
        frame[name] += 2 * frame["size"] + effect
    return frame, wrong


def test_normal_with_covariates_is_weighted_least_squares():
    frame = regression(2000)[0].dropna().drop(columns="half")
    model = frame.outliers.fit("normal", weights="w", covariates=["size", "kind"])
    design = np.column_stack(
        [frame["size"] ** 0, frame["size"], *(frame["kind"] == k for k in ("b", "rare"))]
    )
    values, root = frame[model.columns].to_numpy(), np.sqrt(frame[["w"]].to_numpy())
    expected = np.linalg.lstsq(design * root, values * root, rcond=None)[0]
    residuals = (values - design @ expected) * root
    assert model.coefficients["term"].values.tolist() == [
        "intercept",
        "size",
        "kind[b]",
        "kind[rare]",
    ]
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-8)
    np.testing.assert_allclose(model.scatter, residuals.T @ residuals / frame["w"].sum())


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("method", ["contaminated-normal", "bacon-eem"])
def test_weights_holes_groups_and_covariates_work_together(method):
    frame, wrong = regression(8000)
    frame["copy"] = 3 * frame["size"]
    frame.loc[3::50, "copy"] = np.nan
    frame.loc[4::50, "kind"] = None
    options = {"weights": "w", "by": "half", "covariates": ["size", "kind", "copy"]}
    settings = {"lam": 0.02} if method == "contaminated-normal" else {}
    model = frame.outliers.fit(method, **options, **settings)
    found, known = flags(frame.outliers.score(model)), frame["kind"].notna()
    assert model.converged
    assert not model.pooled_groups
    assert found[(wrong >= 0) & known].mean() > 0.99
    assert found[wrong < 0].mean() < 0.005
    assert not found[(frame["kind"] == "rare") & (wrong < 0)].any()
    np.testing.assert_allclose(model.coefficients.sel(term="kind[b]"), 30, atol=0.3)


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("method", METHODS)
def test_each_group_gets_the_model_that_it_would_get_alone(method):
    frame, _ = correlated(3000, missing=0.1, errors=0.03, shift=10)
    group = np.minimum(np.arange(3000) % 30, 2)
    frame[["x0", "x1"]] *= 1.0 + group[:, None]
    model = frame.assign(g=group).outliers.fit(method, weights="w", by="g")
    found = flags(frame.assign(g=group).outliers.score(model))
    for g in range(3):
        alone = frame[group == g].outliers.fit(method, weights="w")
        assert gap(alone, model.center.sel(group=g), model.scatter.sel(group=g)) < 1e-6
        assert (flags(frame[group == g].outliers.score(alone)) == found[group == g]).all()


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_singular_data_names_its_columns(method, missing):
    frame, _ = correlated(1000, 3)
    holes = np.random.default_rng(1).random((1000, 5)) < missing * np.array([1, 1, 1, 0, 1])
    with pytest.warns(DataWarning, match=r"c = 0.1 x0 \+ 0.7 x2"):
        frame.assign(c=0.1 * frame.x0 + 0.7 * frame.x2).mask(holes).outliers.fit(
            method, weights="w"
        )
    with pytest.warns(DataWarning, match=r"'c' does not vary"):
        frame.assign(c=0.1).mask(holes).outliers.fit(method, weights="w")


@pytest.mark.usefixtures("every_path")
@pytest.mark.parametrize("method", METHODS)
def test_a_singular_group_uses_the_pooled_model(method):
    frame, _ = correlated(1500, 3, missing=0.05)
    frame["g"] = np.arange(1500) % 3
    frame.loc[frame["g"] == 1, "x2"] = np.nan
    with pytest.warns(DataWarning, match=r"group 1 is degenerate.*'x2'"):
        model = frame.outliers.fit(method, weights="w", by="g")
    assert list(model.pooled_groups) == [1]
    pooled = frame.drop(columns="g").outliers.fit(method, weights="w")
    assert gap(pooled, model.center.sel(group=1), model.scatter.sel(group=1)) < 1e-6
