"""Robust regression trees."""

import itertools
import json
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import flags, split

from dask_outliers import DataError, DataWarning, datasets, load

SAVED = Path(__file__).parent / "models"


def wave(n, errors=0.04, seed=0):
    """y follows a sine of x and a shift for kind "b"; errors stay within the range of y."""
    rng = np.random.default_rng(seed)
    x, kind, wrong = rng.uniform(0, 10, n), rng.choice(list("abc"), n), rng.random(n) < errors
    truth = 3 * np.sin(x) + (kind == "b")
    y = truth + 0.2 * rng.standard_normal(n) - 4 * wrong * np.sign(truth)
    z = np.cos(x) + 0.2 * rng.standard_normal(n)
    frame = pd.DataFrame({"x": x, "kind": kind, "y": y, "z": z, "w": rng.uniform(1, 3, n)})
    return frame, wrong, truth


def fit(frame, columns="y", covariates=("x", "kind"), **options):
    return frame.outliers.fit("waid", columns=columns, covariates=list(covariates), **options)


def quality(found, wrong):
    return (found & wrong).sum() ** 2 / wrong.sum() / max(found.sum(), 1)


def plain_quantile(values, w, level=0.5):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(w[order]), level * w.sum())]


def plain_weights(z, psi, option):
    if option == 3:
        z = np.maximum(np.linalg.norm(z, axis=1, keepdims=True) - z.shape[1] ** 0.5 + 1, 0) + 0 * z
    size = np.maximum(np.abs(z), 1e-12)
    u = (
        np.minimum(1.345 / size, 1)
        if psi == "huber"
        else (1 - np.minimum(size / 4.685, 1) ** 2) ** 2
    )
    return u.mean(axis=1, keepdims=True) + 0 * u if option == 2 else u


def plain_tree(frame, columns, leaves, classes, psi, option, monotone):
    """Each row's mean weight and leaf, trying every split of every leaf at every stage."""
    y, w, x = frame[columns].to_numpy(), frame["w"].to_numpy(), frame["x"].to_numpy()
    tails = [1 / (classes << k) for k in range(1, 20) if len(x) >= 5 * (classes << k)]
    shares = [*np.arange(1, classes) / classes, *tails, *(1 - tail for tail in tails)]
    binned = sum(x > plain_quantile(x, np.ones(len(w)), share) for share in shares)

    def mean(values, rows):
        return values[rows].mean(axis=0)

    def squares(values, rows):
        return ((values[rows] - mean(values, rows)) ** 2).sum(axis=0)

    def node(rows):
        center = np.array([plain_quantile(v, w[rows]) for v in y[rows].T])
        scale = 1.4826 * np.array([plain_quantile(v, w[rows]) for v in abs(y[rows] - center).T])
        for _ in range(50):
            u = plain_weights((y - center) / scale, psi, option) * (w * rows)[:, None]
            center = (u * y).sum(axis=0) / u.sum(axis=0)
        return center, scale, (u * (y - center) ** 2).sum(axis=0) / u.sum(axis=0) * rows.sum()

    def candidates(rows):
        center, scale, _ = node(rows)
        z = (y - center) / scale
        for codes, ordered in ((binned, monotone), (frame["kind"].to_numpy(), False)):
            levels = sorted(set(codes[rows]))
            pull = plain_weights(z, "huber", option) * (y - center) / units
            for level, sign in itertools.product(levels, (-1, 1)):
                far = (sign * z > 4.685) & (own := rows & (codes == level))[:, None]
                apart = far & (far.sum(axis=0) >= 5) & (mean(far, own) > 0.75)
                pull = np.where(apart, (y - center) / units, pull)
            if not ordered:
                parts = {level: rows & (codes == level) for level in levels}
                j = np.argmax(sum(part.sum() * mean(pull, part) ** 2 for part in parts.values()))
                levels = sorted(levels, key={k: mean(pull, v)[j] for k, v in parts.items()}.get)
            for cut in range(1, len(levels)):
                left = rows & np.isin(codes, levels[:cut])
                if min(left.sum(), (rows & ~left).sum()) >= 5:
                    yield (squares(pull, left) + squares(pull, rows & ~left)).sum(), left

    leaf, total = np.zeros(len(y), int), np.zeros(y.shape)
    units = node(leaf == 0)[1]
    for stage in range(leaves):
        spread = {}
        for name in set(leaf):
            rows = leaf == name
            center, scale, heterogeneity = node(rows)
            z = (y[rows] - center) / scale / (1 + 9 / rows.sum())
            total[rows] += plain_weights(z, psi, option)
            if next(candidates(rows), None):
                spread[name] = (heterogeneity / units**2).sum()
        if stage < leaves - 1:
            rows = leaf == max(spread, key=spread.get)
            left = min(candidates(rows), key=lambda pair: pair[0])[1]
            leaf[rows], leaf[left] = 2 * stage + 2, 2 * stage + 1
    return total.min(axis=1) / leaves, leaf


@pytest.mark.parametrize(
    ("columns", "psi", "option", "monotone"),
    [
        (["y"], "bisquare", 1, True),
        (["y"], "huber", 1, False),
        (["y", "z"], "bisquare", 1, False),
        (["y", "z"], "bisquare", 2, True),
        (["y", "z"], "huber", 3, True),
    ],
)
def test_a_small_tree_agrees_with_brute_force(columns, psi, option, monotone):
    frame = wave(200)[0]
    settings = {"leaves": 9, "classes": 10, "psi": psi, "option": option}
    model = fit(frame, columns, weights="w", non_monotone=[] if monotone else "x", **settings)
    scored = frame.outliers.score(model)
    weight, leaf = plain_tree(frame, columns, monotone=monotone, **settings)
    assert (scored["node"] == leaf).all()
    np.testing.assert_allclose(scored["robust_weight"], weight, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the transform cannot take")  # a few counties have no acres
def test_thousands_in_the_census_of_agriculture(shared):
    clean, results = shared.data("agpop.csv"), []
    for seed in range(5):
        wrong = (np.random.default_rng(seed).random(len(clean)) < 0.04) & (clean["acres92"] > 0)
        frame = clean.assign(acres92=clean["acres92"] * np.where(wrong, 1000, 1))
        model = fit(frame, "acres92", ["acres87"], transform="log")
        results.append(quality(flags(frame.outliers.score(model)), wrong))
    assert np.mean(results) >= 0.75


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("columns", [["turnover"], ["turnover", "purchases"]])
def test_large_firms_of_small_weight_get_their_share_of_leaves(columns):
    firms = datasets.business_survey(3000, errors=0, missing=0)
    wrong = np.random.default_rng(0).random(len(firms)) < 0.04
    firms.loc[wrong, columns] *= 1000
    model = fit(firms, columns, ["register_turnover"], transform="log", weights="weight")
    found = flags(firms.outliers.score(model))
    largest = firms["register_turnover"].rank(pct=True) > 0.98
    assert quality(found, wrong) > 0.85
    assert (found & ~wrong & largest).sum() <= 2


def test_the_tails_of_a_covariate_are_not_flagged():
    rng = np.random.default_rng(0)
    x = rng.standard_t(4, 20_000)
    wrong = rng.random(len(x)) < 0.04
    frame = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.1, len(x)) + wrong * np.log(1000)})
    assert quality(flags(frame.outliers.score(fit(frame, covariates=["x"]))), wrong) > 0.99


def test_a_group_has_the_tree_that_it_would_have_alone():
    frame = wave(3000)[0].assign(small=np.arange(3000) < 300)
    grouped = fit(frame, by="small", classes=10, leaves=20)
    alone = fit(frame[frame["small"]], classes=10, leaves=20)
    assert grouped.describe(True) == alone.describe()


@pytest.mark.usefixtures("either_path")
def test_it_beats_a_line_where_the_relation_bends():
    frame, wrong, _ = wave(3000)
    line = frame.outliers.detect("bacon-eem", columns="y", covariates=["x", "kind"])
    assert quality(flags(frame.outliers.score(fit(frame))), wrong) > 0.8
    assert quality(flags(line), wrong) < 0.2


@pytest.mark.parametrize("psi", ["bisquare", "huber"])
@pytest.mark.parametrize("n", [100, 5000])
def test_clean_data_raises_few_alarms(n, psi):
    frame = wave(n, errors=0)[0]
    assert flags(frame.outliers.score(fit(frame, psi=psi))).mean() <= 0.002


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(
    ("option", "covariates"), [(1, ["x"]), (1, ["x", "w", "kind"]), (3, ["x"])]
)
def test_partitions_and_the_scale_of_weights_do_not_matter(option, covariates):
    frame = wave(2000)[0].assign(g=np.arange(2000) % 2, weight=lambda f: f["w"].round())
    frame.loc[::11, "z"] = frame.loc[::37, "x"] = np.nan
    options = {"option": option, "weights": "weight", "by": "g", "leaves": 20}
    whole = frame.outliers.score(fit(frame, ["y", "z"], covariates, **options))
    parts = split(frame.assign(weight=frame["weight"] / 7e5), [0, 1, *range(300, 2000, 300)])
    again = parts.outliers.score(fit(parts, ["y", "z"], covariates, **options)).compute()
    assert flags(whole).any()
    assert (flags(again) == flags(whole)).all()
    np.testing.assert_allclose(again["outlier_score"], whole["outlier_score"], atol=1e-5)


@pytest.mark.parametrize("covariates", [["x"], ["x", "w", "kind"]], ids=["classes", "nodes"])
def test_one_pass_of_histograms_gives_the_estimates_of_the_file(covariates):
    frame = wave(20_000)[0]
    with dask.config.set({"outliers.sample-rows": 1000}):
        model = fit(frame, covariates=covariates, leaves=12)
    assert model.n_passes == 3
    leaves = frame.outliers.score(model).groupby("node")["y"]
    nodes = model.to_xarray().sel(node=leaves.size().index.to_numpy(), variable="y")
    assert (nodes["node_rows"].values == leaves.size()).all()
    mad = leaves.agg(lambda y: 1.4826 * (y - y.median()).abs().median())
    np.testing.assert_allclose(nodes["node_scale"], mad * (1 + 9 / leaves.size()), rtol=0.02)


@pytest.mark.parametrize("option", [1, 2, 3])
@pytest.mark.parametrize("psi", ["bisquare", "huber"])
def test_the_score_does_not_saturate(psi, option):
    model = fit(wave(500)[0], psi=psi, option=option)
    new = pd.DataFrame({"x": 1.5, "kind": "a", "y": [3, 5, 9, 30, 1e3, 1e9, np.inf]})
    score = new.outliers.score(model)["outlier_score"]
    assert np.isfinite(score).all()
    assert (np.diff(score) > 0).all()


def test_a_row_without_a_covariate_stops_where_it_is_needed():
    model = fit(wave(2000)[0])
    new = pd.DataFrame({"x": [np.nan, np.nan, 1.5], "kind": ["a", "a", "new"], "y": [-3, 40, -3]})
    scored = new.outliers.score(model)
    assert scored["node"].tolist()[:2] == [0, 0]
    assert flags(scored).tolist() == [False, True, True]


def test_a_small_category_far_from_the_rest_is_split_off():
    frame = wave(1000, errors=0)[0]
    frame.loc[:29, "kind"] = "far"
    frame.loc[:29, "y"] = 100 + frame["z"]
    assert not flags(frame.outliers.score(fit(frame))).any()


def test_the_leaves_serve_the_verbs():
    frame, wrong, truth = wave(4000)
    frame.loc[::20, "y"] = np.nan
    model = fit(frame, ["y", "z"], leaves=100)
    found, edits = flags(frame.outliers.score(model)), frame.outliers.suggest_edits(model)
    assert set(edits.index) == set(np.flatnonzero(found))
    first = edits[(edits["rank"] == 1) & wrong[edits.index]]
    assert len(first) > 100
    assert (first["variable"] == "y").all()
    assert np.abs(first["suggested"] - truth[first.index]).mean() < 0.3
    assert np.abs(frame.outliers.impute(model)["y"] - truth)[::20].mean() < 0.3
    pulled = frame.outliers.winsorize(model)[frame.columns]
    assert not flags(pulled.outliers.score(model)).any()
    pd.testing.assert_frame_equal(pulled[~found], frame[~found])


def test_the_tree_prints_on_the_users_scale():
    size = np.repeat([10.0, 1000.0], 60)
    kind = np.tile(["a", "b"], 60)
    sales = size * np.where((kind == "b") & (size > 10), 5, 2) * np.tile([0.9, 1, 1 / 0.9], 40)
    frame = pd.DataFrame({"size": size, "kind": kind, "sales": sales})
    model = fit(frame, "sales", ["size", "kind"], transform="log", leaves=3)
    assert model.describe().splitlines()[1:] == [
        "  [1] size <= 10: 60 rows, sales 20 *",
        "  [2] size > 10: 60 rows, sales 3162",
        "    [3] kind in 'a': 30 rows, sales 2000 *",
        "    [4] kind in 'b': 30 rows, sales 5000 *",
    ]
    assert "[4] kind in 'b'" in repr(model)


@pytest.mark.usefixtures("either_path")
def test_a_constant_column():
    frame = wave(1500)[0]
    with pytest.raises(DataError, match="'y' does not vary"):
        fit(frame.assign(y=0.1))
    frame.loc[frame["kind"] == "b", "y"] = 0.1
    with pytest.warns(DataWarning, match="'b' is degenerate"):
        model = fit(frame, covariates=["x"], by="kind")
    assert model.describe("b") == model.describe() != model.describe("c")
    assert np.isfinite(frame.outliers.score(model)["outlier_score"]).all()


@pytest.mark.parametrize(
    "setting", [{"leaves": 0}, {"psi": "x"}, {"option": 4}, {"cutoff": 0}, {"non_monotone": "q"}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        fit(wave(50)[0], **setting)


def test_a_file_of_format_version_1_keeps_its_scores():
    rows = pd.read_csv(SAVED / "v1-waid-scores.csv")
    scored = rows.outliers.score(load(SAVED / "v1-waid.json"))
    np.testing.assert_allclose(scored["outlier_score"], rows["score"], atol=1e-9)


def test_a_damaged_tree_is_refused(tmp_path):
    document = json.loads((SAVED / "v1-waid.json").read_text())
    document["model"]["tree"]["parent"]["values"][1] = 4
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(DataError, match="do not make a tree"):
        load(tmp_path / "model.json")
