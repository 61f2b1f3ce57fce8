"""The roles that `run` picks from the names and the values of a file."""

import numpy as np
import pandas as pd
import pytest
from test_cli import call, run, summary

from dask_outliers import DataError
from dask_outliers.cli import picking
from dask_outliers.cli.clues import design
from dask_outliers.cli.plan import make_plan
from dask_outliers.numerics.relations import find_equations

N = 500
SIZES = ["chest", "thigh", "neck"]


def plan(frame, **options):
    return make_plan(picking.sample(frame), options, whole_files=True)


def said(texts, *parts):
    return any(all(part in text for part in parts) for text in texts)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def people(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    logs = rng.normal(0, 0.08, (N, 1)) + rng.normal(0, 0.03, (N, 3))
    return pd.DataFrame(np.exp(logs) * [98, 55, 37], columns=SIZES).round(1)


@pytest.fixture
def drawn(rng):
    return rng.lognormal(5, 0.7, N).round(1)


def firms(n_units=60, n_years=4, unit="firm"):
    rng = np.random.default_rng(1)
    units = np.repeat(rng.permutation(3 * n_units)[:n_units], n_years)
    level = np.repeat(rng.lognormal(5, 1, n_units).round(1), n_years)
    years = np.tile(2010 + np.arange(n_years), n_units)
    sales = (level * rng.lognormal(2, 0.1, len(units))).round(1)
    return pd.DataFrame({unit: units, "year": years, "area": level, "sales": sales})


@pytest.mark.parametrize(
    "name",
    ["pw", "wgt", "FINLWT21", "hh_weight", "WTINT2YR", "wtssall", "gewicht", "poids", "fexp"],
)
def test_a_design_weight_is_found(people, drawn, name):
    found = plan(people.assign(**{name: drawn}))
    assert (found.fit["weights"], found.fit["columns"]) == (name, SIZES)


@pytest.mark.parametrize("name", ["Weight", "wgt", "poids", "final_weight", "weight_kg"])
def test_a_weight_that_follows_the_others_is_measured(people, rng, name):
    found = plan(people.assign(**{name: (0.8 * people["chest"] + rng.normal(0, 3, N)).round(1)}))
    assert found.fit["columns"] == [*SIZES, name]
    assert found.warnings == []


def test_a_doubtful_weight_gets_a_warning(people, drawn, rng):
    narrow = plan(people.assign(weight=rng.normal(70, 9, N).round()))
    assert "weight" in narrow.fit["columns"]
    assert said(narrow.warnings, "'weight'", "--weights weight")
    several = plan(people.assign(dweight=drawn, finalwt=1.1 * drawn))
    assert (several.fit["weights"], several.fit["columns"]) == ("finalwt", SIZES)
    assert said(several.warnings, "'dweight'", "--weights")
    coded = plan(people.assign(pw=np.where(people.index < 5, -9, drawn)))
    assert "weights" not in coded.fit
    assert said(coded.warnings, "'pw'", "negative")


def test_the_design_is_not_measured(people, drawn, rng):
    parts = {f"PWGTP{k}": drawn * rng.choice([0.3, 1.7], N) for k in range(1, 6)}
    parts |= {"PWGTP": drawn, "incl.prob": 1 / drawn, "fpc1": rng.integers(100, 9000, N)}
    found = plan(people.assign(**parts))
    assert (found.fit["weights"], found.fit["columns"]) == ("PWGTP", SIZES)
    assert found.left_out["incl.prob"] == design.PROBABILITY
    assert said(plan(people.assign(pik=1 / drawn)).warnings, "'pik'", "--weights")


@pytest.mark.parametrize("fill", ["auto", "donor"])
def test_blank_weights_stay_blank_and_refuse_nothing(people, drawn, fill):
    drawn[:4] = np.nan
    people.assign(pw=drawn).to_csv("people.csv", index=False)
    call("run", "people.csv", "--out", "out", "--fill", fill)
    assert summary()["weights"] == "pw"
    assert said(summary()["warnings"], "'pw' is blank")
    scores = pd.read_csv("out/scores.csv")
    assert (scores["pw"].isna().sum(), scores["outlier"].count()) == (4, N)


def test_times_and_names_of_things_are_not_measured(people, rng):
    days = pd.Timestamp("2021-02-01") + pd.to_timedelta(rng.integers(0, 300, N), unit="D")
    others = {
        "seen": days.strftime("%Y%m%d").astype(int),
        "called": days.strftime("%d%m%Y").astype(int),
        "returned": (days - pd.Timestamp("1899-12-30")).days,
        "built": rng.integers(1850, 2020, N),
        "PLZ": rng.integers(1000, 9999, N),
        "reach": rng.integers(4_000_000_000, 9_000_000_000, N),
        "schoolid": rng.integers(1, 9000, N),
    }
    amounts = {name: rng.lognormal(7.6, 0.5, N).round() for name in ("paid", "phone", "per_year")}
    found = plan(people.assign(**others, **amounts))
    assert found.fit["columns"] == [*SIZES, *amounts]
    assert said(found.warnings, "'returned'", "--kinds")


@pytest.mark.parametrize("unit", ["firm", "county", "k"])
@pytest.mark.parametrize("n_units", [60, 250_000])
@pytest.mark.parametrize("by_period", [False, True])
def test_a_panel_is_recognised_at_any_size_and_in_any_order(unit, n_units, by_period):
    frame = firms(n_units, unit=unit)
    found = plan(frame.sort_values("year", kind="stable") if by_period else frame)
    assert (found.fit["id"], found.fit["period"]) == (unit, "year")
    assert found.fit["columns"] == ["area", "sales"]
    assert said(found.choices, "'year'", "--period")


def test_a_run_fits_the_panel_that_it_finds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    firms().to_csv("firms.csv", index=False)
    run("firms.csv")
    assert (summary()["id"], summary()["period"]) == ("firm", "year")
    run("firms.csv", "--period", "none", out="pooled")
    assert summary("pooled")["period"] is None


def test_the_options_settle_a_panel():
    pooled = plan(firms(), period="none")
    assert (pooled.fit.get("period"), pooled.fit["columns"]) == (None, ["area", "sales"])
    assert plan(firms().rename(columns={"year": "x"}), period="x").fit["id"] == "firm"
    with pytest.raises(DataError, match="--id"):
        plan(firms().drop(columns="firm"), period="year")


def test_a_unit_twice_in_a_period_is_pooled_with_a_warning():
    found = plan(pd.concat([firms(), firms()[:1]]))
    assert (found.fit.get("period"), found.fit["columns"]) == (None, ["area", "sales"])
    assert said(found.warnings, "'firm'", "--period")


def test_members_of_households_and_repeated_surveys_are_no_panel(people, rng):
    born = 1940 + 30 * (people.index % 2) + rng.integers(0, 30, N)
    assert "period" not in plan(people.assign(hhid=people.index // 2, birth_year=born)).fit
    found = plan(people.assign(year=2000 + people.index % 5, rent=rng.integers(300, 4000, N)))
    assert ("period" in found.fit, found.warnings) == (False, [])


def test_a_previous_file_is_matched_on_a_real_id(people, rng):
    with pytest.raises(DataError, match="--id"):
        plan(people, previous="last.csv")
    people.insert(0, "row_id", people.index + 1)
    assert said(plan(people, previous="last.csv").warnings, "'row_id'", "--id")
    people["label"] = [f"P{number}" for number in rng.permutation(N)]
    assert plan(people, previous="last.csv").fit["id"] == "label"


def test_zeros_and_codes_that_mean_missing_get_a_warning(people, rng):
    some = people.index % 10 == 0
    frame = people.assign(
        neck=people["neck"].mask(some, 0),
        wages=np.where(some, 0, rng.lognormal(8, 0.2, N).round()),
        visits=rng.poisson(4, N),
        trust=np.where(people.index % 10 == 1, 9, rng.integers(1, 6, N)),
        age=np.where(some, 99, rng.integers(18, 90, N)),
    )
    codes, zeros = plan(frame).warnings
    assert codes.endswith("--missing trust=9,age=99.")
    assert zeros.endswith("--missing neck=0.")
    assert plan(frame, missing=["trust=9,age=99,neck=0"]).warnings == []


def test_stray_words_refuse_only_a_column_that_is_named(people, drawn):
    rent = ["refused", *map(str, drawn[1:])]
    people.assign(rent=rent).to_csv("people.csv", index=False)
    run("people.csv")
    assert said(summary()["warnings"], "'rent'", "--missing refused")
    assert pd.read_csv("out/imputed.csv")["rent"].tolist() == rent
    run("people.csv", "--columns", "chest,neck", out="other")
    assert "in row 2" in run("people.csv", "--columns", "chest,rent", out="named", status=2)


def test_the_results_of_a_run_can_be_run_again(people):
    people.to_csv("people.csv", index=False)
    run("people.csv")
    for table, added in (("scores", "check_outlier"), ("imputed", "check_neck_status")):
        run(f"out/{table}.csv", out=table)
        assert summary(table)["columns"] == SIZES
        assert added in pd.read_csv(f"{table}/{table}.csv")


@pytest.mark.parametrize("whole", [1, 100])
def test_coarse_shares_add_up_and_unrelated_rates_do_not(rng, whole):
    shares = (rng.dirichlet([20] * 6, N).T * 100).round() * whole / 100
    ((_, equation),) = find_equations(shares, np.ones(6, bool))
    assert (equation.weights.tolist(), equation.constant) == ([1] * 6, whole)
    assert find_equations(rng.permuted(shares, axis=1), np.ones(6, bool)) == []


def test_a_dummy_is_no_factor_of_a_square(people, rng):
    age = rng.integers(18, 80, N)
    people.assign(age=age, square=age**2, owns=rng.integers(0, 2, N)).to_csv("p.csv", index=False)
    run("p.csv")
    assert not said(summary()["warnings"], "exact relation", "owns")
