"""The default method on whole files: populations, spikes, categories, and every verb."""

import dask
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, split
from households import COLUMNS, WRONG_AMOUNT, WRONG_LABEL, households
from pandas.testing import assert_frame_equal

import dask_outliers
from dask_outliers import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")


def detect(frame, **options):
    return flags(frame.outliers.detect(**{"columns": list(frame)} | options))


def fish(n=800):
    """Two species, the second with a quarter of the rows."""
    rng = np.random.default_rng(0)
    second = np.arange(n) % 4 == 0
    noise = 0.05 * rng.normal(size=(n, 1)) + 0.025 * rng.normal(size=(n, 3))
    values = np.where(second[:, None], [55, 8, 14], [30, 11, 9]) * np.exp(noise)
    return pd.DataFrame(values.round(2), columns=["length", "girth", "fin"]), second


def shops(n=1000, seed=1):
    rng = np.random.default_rng(seed)
    area = rng.lognormal(5, 0.8, n)
    sales = 4 * area * rng.lognormal(0, 0.25, n)
    stock = 0.7 * area * rng.lognormal(0, 0.2, n)
    return pd.DataFrame({"area": area, "sales": sales, "stock": stock}).round(1), rng


def test_auto_is_the_mixture_and_has_all_that_cellwise_has():
    frame = shops(300)[0]
    model, old = (frame.outliers.fit(method, transform="log") for method in ("auto", "cellwise"))
    assert model.method == "mixture"
    assert {name for name in dir(old) if name[0] != "_"} <= set(dir(model))
    assert set(old.to_xarray()) <= set(model.to_xarray())
    assert set(old.settings) <= set(model.settings)
    assert list(frame.outliers.score(old, cells=True)) == list(
        frame.outliers.score(model, cells=True)
    )
    assert list(frame.outliers.suggest_edits(old)) == list(frame.outliers.suggest_edits(model))
    np.testing.assert_allclose(model.center, np.log(frame).mean(), atol=0.02)
    np.testing.assert_allclose(model.scatter, np.log(frame).cov(), atol=0.03)


def test_populations_pass_and_are_described():
    frame, second = fish()
    frame.loc[[0, 1], "girth"] *= 1.35  # each is then ordinary for its column
    with pytest.warns(DataWarning, match="25% of the rows form a separate population"):
        model = frame.outliers.fit()
    scored = frame.outliers.score(model, populations=True)
    assert flags(scored)[:2].all()
    assert flags(scored)[2:].sum() <= 2
    assert (scored["outlier_population"] == second).all()
    expected = [[0.75, 30, 11, 9], [0.25, 55, 8, 14]]
    np.testing.assert_allclose(model.populations[["share", *frame]], expected, rtol=0.02)


@pytest.mark.parametrize("role", ["columns", "covariates", "by"])
def test_a_population_that_is_explained_gets_no_warning(role):
    frame, second = fish()
    options = {role: ["length", "girth", "fin", "kind"] if role == "columns" else "kind"}
    model = frame.assign(kind=np.where(second, "pike", "perch")).outliers.fit(**options)
    assert len(model.populations) == 2
    assert not any("population" in warning for warning in model.warnings)


def test_weights_decide_the_shares_of_populations():
    frame, second = fish()
    model = frame.assign(w=np.where(second, 9.0, 1.0)).outliers.fit(weights="w")
    assert sorted(model.populations["share"]) == pytest.approx([0.25, 0.75], abs=0.01)
    assert model.populations.set_index("share")["length"].sort_index().iloc[-1] > 50


def test_a_skewed_file_is_one_population():
    assert len(shops()[0].outliers.fit().populations) == 1


def test_a_small_cluster_is_flagged():
    frame = correlated(400)[0].drop(columns="w")
    frame.iloc[:12] = [3, -3, 3, -3] + 0.1 * np.random.default_rng(2).normal(size=(12, 4))
    assert np.flatnonzero(detect(frame)).tolist() == list(range(12))


@pytest.mark.parametrize(
    ("columns", "factor", "share"),
    [(["sales", "stock"], 1000, 0.02), (["sales", "stock"], 1000, 0.15), (["stock"], 12, 0.2)],
)
def test_a_block_in_the_wrong_unit_is_flagged_and_repaired(columns, factor, share):
    true, rng = shops()
    wrong = rng.random(len(true)) < share
    frame = true.copy()
    frame.loc[wrong, columns] *= factor
    model = frame.outliers.fit()
    flagged = flags(frame.outliers.score(model))
    assert flagged[wrong].mean() > 0.95
    assert flagged[~wrong].mean() < 0.01
    assert len(model.populations) == 1
    edited = frame.outliers.impute(model, outliers="edit")
    assert np.isclose(edited[columns], true[columns])[wrong].mean() > 0.8


def test_the_largest_firms_pass_under_weights():
    firms = dask_outliers.datasets.business_survey(4000, seed=3)
    columns = ["turnover", "wages", "purchases", "taxes", "investment", "employees"]
    flagged = detect(firms, columns=columns, weights="weight")
    assert flagged[(firms["size_class"] == "250+") & ~firms["error"]].mean() <= 0.03
    assert flagged[firms["error"]].mean() > 0.6


def test_a_giant_that_keeps_its_proportions_passes():
    frame = shops()[0]
    frame.loc[0] = frame.max() * 8
    frame.loc[1] = frame.max() * [8, 8, 0.2]
    assert detect(frame)[:2].tolist() == [False, True]


def test_a_curve_and_a_growing_spread():
    rng = np.random.default_rng(4)
    day = rng.uniform(0, 100, 2000)
    day[:2] = [10, 50]
    level = 20 + (day - 50) ** 2 / 25 + rng.normal(0, 1 + day / 40)
    level[:2] = [45, 70]
    flagged = detect(pd.DataFrame({"day": day, "level": level}))
    assert flagged[:2].all()
    assert flagged[2:].mean() < 0.005


def test_a_few_true_negatives_pass():
    frame, rng = shops()
    frame["result"] = (frame["sales"] * rng.normal(0.1, 0.055, len(frame))).round(1)
    assert 15 < (frame["result"] < 0).sum() < 60
    assert detect(frame)[frame["result"] < 0].mean() <= 0.15


@pytest.mark.parametrize("value", [0.0, 250.0], ids=["zeros", "heap"])
def test_a_spike_is_kept_in_draws_and_in_totals(value):
    frame, rng = shops(2000)
    spent = (frame["sales"] / 3 * rng.lognormal(0, 0.3, 2000)).round(1)
    true = spent.where(rng.random(2000) < 0.45, value)
    gaps = rng.random(2000) < 0.3
    frame["repairs"] = true.mask(gaps)
    model = frame.outliers.fit()
    assert flags(frame.outliers.score(model)).mean() < 0.005
    drawn = frame.outliers.impute(model, "draw")["repairs"][gaps]
    assert (drawn == value).mean() == pytest.approx((true[~gaps] == value).mean(), abs=0.06)
    means = frame.outliers.impute(model)["repairs"][gaps]
    assert means.sum() == pytest.approx(true[gaps].sum(), rel=0.15)


def test_no_fill_exceeds_a_cap():
    frame, rng = shops()
    frame["sales"] = frame["sales"].clip(upper=1500).mask(rng.random(1000) < 0.2)
    model = frame.outliers.fit()
    assert not flags(frame.outliers.score(model))[frame["sales"] == 1500].any()
    drawn = frame.outliers.impute(model, "draw")["sales"][frame["sales"].isna()]
    assert drawn.max() == 1500
    assert (drawn == 1500).mean() == pytest.approx(
        (frame["sales"].dropna() == 1500).mean(), abs=0.06
    )


def test_weights_decide_the_fills():
    rng = np.random.default_rng(5)
    heavy = rng.random(1000) < 0.5
    frame = pd.DataFrame({"x": rng.normal(size=1000), "y": rng.normal(10 + 2 * heavy, 1)})
    model = frame.assign(w=np.where(heavy, 9.0, 1.0)).outliers.fit(weights="w")
    filled = frame.assign(y=np.nan).outliers.impute(model)
    assert filled["y"].mean() == pytest.approx(11.8, abs=0.1)


@pytest.mark.parametrize("dtype", ["category", "string", object, "boolean"])
def test_a_category_is_filled_in_its_own_dtype(dtype):
    frame, second = fish()
    true = pd.Series(second if dtype == "boolean" else np.where(second, "a", "b")).astype(dtype)
    frame["kind"] = true.mask(frame.index % 7 == 0)
    model = frame.outliers.fit(columns=list(frame))
    for method in ("mean", "draw", "donor"):
        filled = frame.outliers.impute(model, method)
        assert filled["kind"].dtype == true.dtype
        assert (filled["kind"] == true).mean() > 0.995


def test_an_impossible_pairing_is_flagged_and_a_rare_level_is_not():
    rng = np.random.default_rng(6)
    age = rng.integers(1, 90, 3000)
    age[0] = 5
    state = np.where(age < rng.normal(64, 3, 3000), "active", "retired")
    state[0] = "retired"
    height = np.minimum(75 + 6 * age, 170) * rng.normal(1, 0.04, 3000)
    twin = rng.random(3000) < 0.01
    flagged = detect(pd.DataFrame({"age": age, "height": height, "state": state, "twin": twin}))
    assert flagged[0]
    assert flagged[1:].mean() < 0.003
    assert not flagged[twin].any()


def test_a_label_that_the_fit_never_saw_is_flagged_and_kept():
    frame = households()
    model = frame.outliers.fit(columns=COLUMNS)
    new = frame[:1].assign(tenure="squatter")
    assert flags(new.outliers.score(model)).all()
    assert new.outliers.impute(model)["tenure"].item() == "squatter"
    edit = new.outliers.suggest_edits(model).iloc[0]
    assert (edit["label"], edit["suggested_label"]) == ("squatter", frame.loc[0, "tenure"])


def test_more_columns_than_rows():
    rng = np.random.default_rng(7)
    values = (
        50 + 2 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 50)) + rng.normal(size=(40, 50))
    )
    values[[0, 1], [5, 30]] *= 10
    assert np.flatnonzero(detect(pd.DataFrame(values))).tolist() == [0, 1]


def test_a_screen_of_plain_rows_loses_no_error():
    frame, wrong = correlated(15_000, 5, missing=0.05, errors=0.02, shift=8)
    flagged = flags(frame.outliers.detect(weights="w"))
    assert flagged[wrong >= 0].mean() > 0.99
    assert flagged[wrong < 0].mean() < 0.001


@pytest.fixture(scope="module")
def homes():
    frame = households()
    options = {"columns": COLUMNS, "weights": "sampling_weight", "id": "home_id"}
    return frame, frame.outliers.fit(**options), options


def test_the_wrong_cells_are_named(homes):
    frame, model, _ = homes
    edits = frame.outliers.suggest_edits(model)
    assert edits.loc[WRONG_LABEL, ["variable", "suggested_label"]].tolist() == ["tenure", "owner"]
    assert edits.loc[WRONG_AMOUNT, "reason"] == "power of ten: 1000 times too large"
    cells = frame.outliers.score(model, cells=True)
    assert cells.loc[WRONG_AMOUNT, "income_posterior"] > 0.9
    assert cells.loc[WRONG_AMOUNT, "spending_posterior"] < 0.1


@pytest.mark.parametrize("outliers", ["edit", "winsorize", "replace"])
def test_treated_records_pass(homes, outliers):
    frame, model, _ = homes
    treated = frame.outliers.impute(model, "draw", outliers)[list(frame)]
    assert not flags(treated.outliers.score(model))[[WRONG_LABEL, WRONG_AMOUNT]].any()


def test_the_largest_error_is_reviewed_first(homes):
    frame, model, _ = homes
    ranked = frame.outliers.prioritize(model, budget=1)
    assert np.flatnonzero(ranked["review"]).tolist() == [WRONG_AMOUNT]


@pytest.mark.parametrize("method", ["mean", "draw", "donor", "poem", "epidemic"])
def test_one_new_record(homes, method):
    frame, model, _ = homes
    record = frame[:1].assign(income=np.nan)
    filled = record.outliers.impute(model, method)
    assert filled["income"].item() == pytest.approx(frame.loc[0, "income"], rel=0.4)


def test_donors_from_another_frame(homes):
    frame, model, _ = homes
    record = frame[:1].assign(income=np.nan, home_id=1)
    with pytest.warns(DataWarning, match="no donor, so the model's own draws stand in"):
        assert record.outliers.impute(model, "donor")["donor"].isna().all()
    filled = record.outliers.impute(model, "donor", donors=split(frame[1:], [200])).iloc[0]
    assert filled["income"] == frame.set_index("home_id").loc[filled["donor"], "income"]


@pytest.mark.usefixtures("either_path")
def test_partitions_and_the_scale_of_weights_do_not_matter(homes):
    frame, _, options = homes
    parts = split(frame.assign(sampling_weight=frame["sampling_weight"] / 7), [0, 1, 250, 599])
    results = []
    for rows in (frame, parts):
        drawn = rows.outliers.impute(rows.outliers.fit(by="area", **options), "draw", "edit")
        results.append(dask.compute(drawn)[0].drop(columns="sampling_weight"))
    assert_frame_equal(*results, rtol=1e-8)


def test_the_order_of_the_rows_does_not_matter(homes):
    frame, model, options = homes
    other = frame[::-1].outliers.fit(**options)
    assert_frame_equal(frame.outliers.score(other), frame.outliers.score(model), rtol=1e-6)


def test_multiple_imputation_widens_with_the_gaps():
    """The variance between copies of a share is about what the missing answers leave open."""
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"x": rng.normal(size=600), "yes": rng.random(600) < 0.3})
    frame["yes"] = frame["yes"].astype("boolean").mask(frame.index % 2 == 0)
    copies = frame.outliers.impute_multiple(frame.outliers.fit(columns=list(frame)), m=60)
    shares = [copy["yes"].mean() for copy in copies]
    assert np.mean(shares) == pytest.approx(frame["yes"].mean(), abs=0.015)
    assert np.var(shares) == pytest.approx(0.21 * (1 / 300 - 1 / 600), rel=0.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "outliers"), [("hbk", range(14)), ("bushfire", range(32, 38))])
def test_the_classic_clusters_stay_flagged(shared, name, outliers, seed):
    flagged = detect(shared.data(f"{name}.csv").filter(like="X"), seed=seed)
    assert flagged[list(outliers)].all()
    assert flagged.mean() < 0.45


@pytest.mark.parametrize("n", [60, 400])
def test_a_knot_of_large_records_is_not_excused_as_giants(n):
    rng = np.random.default_rng(0)
    logs = 0.3 * rng.normal(size=(n, 1)) + 0.15 * rng.normal(size=(n, 4))
    logs[:10] = 2.9 + 0.1 * rng.normal(size=(10, 4))
    assert np.flatnonzero(detect(pd.DataFrame(np.exp(3 + logs)))).tolist() == list(range(10))
