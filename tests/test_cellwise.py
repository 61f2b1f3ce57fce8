"""The cellwise model against scipy's densities, its own simulation, and known outliers."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, gap, many_flags
from scipy import special, stats

from dask_outliers import load
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.cellwise import N_ERROR_RATES, CellMixture
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.kernels import cellwise as kernel

CENTER, SCATTER = np.array([3.0, 4.0, 5.0, 6.0]), 0.01 * (np.eye(4) + 2)
SEEN = [0, 1, 3]
CLEAN = stats.multivariate_t(CENTER[SEEN], 0.8 * SCATTER[np.ix_(SEEN, SEEN)], 7)


def odds_of(hypothesis, row, kind):
    """The kernel's log odds for a row that lacks its third cell, with one kind of error at 1%."""
    rates = np.full((1, N_ERROR_RATES + 8), 1e-200)
    rates[0, hypothesis] = 0.01
    mixture = CellMixture(np.array([7.0]), np.array([0.8]), rates, np.array([[kind] * 4, [0] * 4]))
    block = Block.of(np.insert(row, 2, np.nan)[:, None], np.zeros(1, int), 1)
    verdict = mixture.weigh(block, Estimate.of(CENTER[None], SCATTER[None]), cells=True)
    return verdict.log_odds[0] - special.logit(0.01) + CLEAN.logpdf(row), verdict.cell_share[:, 0]


@pytest.mark.parametrize(
    ("kind", "forth", "back"),
    [
        (kernel.NONE, np.positive, np.positive),
        (kernel.LOG, np.log, np.exp),
        (kernel.LOG1P, np.log1p, np.expm1),
        (kernel.ASINH, np.arcsinh, np.sinh),
    ],
)
def test_a_slip_has_the_density_of_its_repair_times_the_jacobian(kind, forth, back):
    true = np.array([3.1, 4.05, 6.1])
    row = np.array([3.1, forth(10 * back(4.05)), 6.1])
    slope = (forth(back(row[1] + 1e-6) / 10) - 4.05) / 1e-6
    found, shares = odds_of(kernel.FACTORS.index(10), row, kind)
    assert found == pytest.approx(CLEAN.logpdf(true) + np.log(slope / 3), abs=1e-4)
    np.testing.assert_allclose(shares, [0, 1, 0, 0, 0], atol=1e-6)


def test_swaps_units_and_noise_have_their_densities():
    true = np.array([3.1, 4.05, 6.1])
    found, shares = odds_of(kernel.SWAP, true[[0, 2, 1]], kernel.LOG)
    assert found == pytest.approx(CLEAN.logpdf(true) - np.log(3), abs=1e-4)
    np.testing.assert_allclose(shares, [0, 1, 0, 1, 0], atol=1e-4)

    found, shares = odds_of(kernel.FORM, true + np.log([1, 1000, 1000]), kernel.LOG)
    assert found == pytest.approx(CLEAN.logpdf(true) + np.log(0.4 / 3), abs=1e-4)
    np.testing.assert_allclose(shares, [0, 1, 0, 1, 0], atol=1e-4)

    row, rest = np.array([3.1, 4.05, 60.0]), CLEAN.shape[:2, :2]
    prediction = 6 + CLEAN.shape[2, :2] @ np.linalg.solve(rest, row[:2] - [3, 4])
    others = stats.multivariate_t([3, 4], rest, 7).logpdf(row[:2])
    expected = others - np.log(3 * 64 * (60 - prediction))
    assert odds_of(kernel.ANY_SIZE, row, kernel.LOG)[0] == pytest.approx(expected, abs=1e-4)


def test_probabilities_are_calibrated_on_data_from_the_model():
    rng, n = np.random.default_rng(0), 30_000
    logs = stats.multivariate_t(np.zeros(4), 0.15 * (np.eye(4) + 1), 12, seed=1).rvs(n)
    wrong = (rng.random((n, 1)) < 0.06) & (rng.integers(4, size=(n, 1)) == np.arange(4))
    sizes = np.where(rng.random(n) < 0.5, np.log(10) * rng.integers(1, 4, n), rng.uniform(3, 8, n))
    logs += wrong * (sizes * rng.choice([-1, 1], n))[:, None]
    frame = pd.DataFrame(np.exp(logs)).mask((rng.random((n, 4)) < 0.05) & ~wrong)
    scored = frame.outliers.detect("cellwise", transform="log", cells=True)
    by_cell = scored[[f"{j}_posterior" for j in range(4)]].to_numpy()
    assert (np.isnan(by_cell) == frame.isna()).all(axis=None)
    for found, truth in [(by_cell, wrong), (scored["posterior"].to_numpy(), wrong.any(axis=1))]:
        for low, high in [(0, 0.02), (0.02, 0.2), (0.2, 0.5), (0.5, 0.9), (0.9, 1.01)]:
            own = (found >= low) & (found < high)
            allowed = 0.01 + 3 * np.sqrt(found[own].mean() * (1 - found[own].mean()) / own.sum())
            assert truth[own].mean() == pytest.approx(found[own].mean(), abs=allowed)


@pytest.mark.parametrize("df", [4, 1000])
@pytest.mark.parametrize(("n", "p"), [(2000, 2), (5000, 6)])
def test_clean_data_is_left_alone_however_heavy_its_tails(df, n, p):
    frame = pd.DataFrame(stats.multivariate_t(np.zeros(p), np.eye(p) + 1, df, seed=0).rvs(n))
    model = frame.outliers.fit("cellwise")
    assert model.method == "cellwise"
    assert flags(frame.outliers.score(model)).mean() < 0.002
    assert 1 / model.to_xarray()["df"].item() == pytest.approx(1 / df, abs=0.05)


@pytest.mark.parametrize("place", [[5, 5], [4] * 5, [8, 0, 0, 0, 0], [5, 5, 0, 0], [3, -3] * 5])
@many_flags
def test_a_tight_cluster_is_not_taken_for_a_heavy_tail(place):
    values = np.random.default_rng(0).standard_normal((1000, len(place)))
    values[:200] = place + 0.2 * values[:200]
    found = flags(pd.DataFrame(values).outliers.detect("cellwise"))
    assert found[:200].all()
    assert found[200:].sum() <= 2


def test_moved_cells_are_found_and_named():
    frame, wrong = correlated(30_000, 10, missing=0.1, errors=0.02)
    model = frame.outliers.fit("cellwise", weights="w")
    found = flags(frame.outliers.score(model))
    assert found[wrong >= 0].mean() > 0.98
    assert found[wrong < 0].sum() <= 2
    edits = frame.outliers.suggest_edits(model)
    assert (edits["variable"].str[1:].astype(int) == wrong[edits.index]).mean() > 0.98


def test_two_bad_cells_are_both_named():
    frame = correlated(2000, 6)[0].drop(columns="w")
    frame.loc[:19, ["x1", "x4"]] += [9, -14]
    edits = frame.outliers.suggest_edits(frame.outliers.fit("cellwise"))
    named = edits.loc[:19].groupby(level=0)["variable"].agg(frozenset)
    assert named.tolist() == [{"x1", "x4"}] * 20


def test_the_same_slip_in_two_cells_that_go_together_is_found():
    scatter = np.kron([[0.3, 0.15], [0.15, 0.3]], np.ones((2, 2))) + 0.002 * np.eye(4)
    frame = np.exp(pd.DataFrame(stats.multivariate_t(np.full(4, 6), scatter, 8, seed=0).rvs(3000)))
    frame.loc[:29, [0, 1]] *= 1000
    edits = frame.outliers.suggest_edits(frame.outliers.fit("cellwise", transform="log"))
    named = edits.loc[:29].groupby(level=0)["variable"].agg(frozenset)
    assert (named == {0, 1}).sum() >= 24


def test_the_score_keeps_rising_with_the_error():
    frame = correlated(500)[0].drop(columns="w")
    far = frame.iloc[[0] * 30].assign(x1=np.geomspace(300, 1e90, 30))
    assert (np.diff(far.outliers.score(frame.outliers.fit("cellwise"))["outlier_score"]) > 0).all()


@pytest.mark.usefixtures("either_path")
def test_only_very_uneven_weights_are_flattened():
    frame, _ = correlated(3000)
    core = frame.outliers.fit("bacon-eem", weights="w")
    assert gap(frame.outliers.fit("cellwise", weights="w"), core.center, core.scatter) == 0
    frame["w"] = np.exp(1.5 * frame["x0"])
    core, model = (
        frame.outliers.fit("bacon-eem", weights="w"),
        frame.outliers.fit("cellwise", weights="w"),
    )
    assert (
        gap(
            frame.outliers.fit("cellwise", weights="w", design_effect=None),
            core.center,
            core.scatter,
        )
        == 0
    )
    # Weights exp(a x) on a normal x move its mean by a, and have a design effect of exp(a^2).
    assert model.center.sel(variable="x0") == pytest.approx(np.sqrt(np.log(2)), abs=0.15)
    assert model.n_passes == core.n_passes


def test_a_mixture_of_the_wrong_shape_is_refused(tmp_path):
    model = correlated(200)[0].outliers.fit("cellwise", weights="w")
    mixture = replace(model.mixture, rates=model.mixture.rates[:, 1:])
    replace(model, detector=replace(model.detector, mixture=mixture)).save(tmp_path / "model.json")
    with pytest.raises(ValueError, match="does not match"):
        load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("name", "known", "others"),
    [
        ("hbk", range(14), 0),
        ("bushfire", [*range(6, 11), *range(31, 38)], 4),
        ("bushfire_missing", [*range(6, 11), *range(31, 38)], 4),
        ("philips", range(490, 565), 10),
    ],
)
@many_flags
def test_the_known_groups_of_classic_files(shared, name, known, others):
    frame = shared.data(f"{name}.csv").filter(like="X")
    found = set(np.flatnonzero(flags(frame.outliers.detect("cellwise"))))
    assert found >= set(known)
    assert len(found) <= len(known) + others


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
def test_accuracy_on_real_files_with_planted_errors(shared):
    tool = runpy.run_path(str(shared.root / "tools" / "accuracy.py"))
    mean = tool["measure"](tool["cases"]()).loc["mean"]
    assert mean["score"] >= 0.66
    assert mean["first_edit_right"] >= 0.95
    assert mean["flagged_untouched"] <= 0.01
