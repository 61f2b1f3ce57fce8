"""Fits, edits and fills under given rules."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accounts import COLUMNS, RULES, SHOP, passes, shop, shops, spoilt
from helpers import split
from households import COLUMNS as HOUSEHOLD
from households import WRONG_AMOUNT, households
from test_cli import call, run, summary

from dask_outliers import DataError, DataWarning, Rules, load
from dask_outliers.methods.registry import METHODS
from dask_outliers.numerics import solver

pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
NA = np.nan


@pytest.fixture(scope="module")
def model():
    return spoilt().outliers.fit(rules=RULES)


def suggested(frame, model):
    edits = frame.outliers.suggest_edits(model)
    return dict(zip(edits["variable"], edits["suggested"], strict=True))


def fit(frame, method):
    if method == "hidiroglou-berthelot":  # which takes one variable
        return frame.outliers.fit(method, columns="wages", covariates="staff", rules=RULES[2])
    trusted = "size" if method in ("mm", "scale-ratio", "waid") else None
    return frame.outliers.fit(method, columns=COLUMNS, covariates=trusted, rules=RULES)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "hidiroglou-berthelot"])
def test_every_model_returns_records_that_pass(method):
    frame = spoilt().astype("Int64").assign(size=shops()["staff"] + np.arange(500) % 3)
    own = fit(frame, method)
    for how in ("mean", "draw"):
        filled = frame.outliers.impute(own, how, "edit")
        assert passes(filled).all()
        assert not filled["unsolved"].any()
        assert (filled[COLUMNS].dtypes == "Int64").all()


def test_the_ratio_edit_keeps_to_a_rule_with_its_covariate():
    frame = shops()
    frame.loc[0, "wages"] = 61 * frame.loc[0, "staff"]
    own = fit(frame, "hidiroglou-berthelot").with_threshold(50)
    assert frame.outliers.impute(own, outliers="edit").eval("wages / staff").max() <= 60


@pytest.mark.parametrize("dtype", ["float64", "float32", "Int32"])
@pytest.mark.parametrize("outliers", ["edit", "winsorize", "replace"])
@pytest.mark.parametrize("how", ["mean", "draw", "donor", "poem", "epidemic"])
def test_every_way_of_filling_passes_in_whole_numbers(model, how, outliers, dtype):
    frame = spoilt(200, seed=5, gaps=0.2).astype(dtype)
    filled = frame.outliers.impute(model, how, outliers)
    assert passes(filled).all()
    assert (filled[COLUMNS] % 1 == 0).all().all()
    for name in COLUMNS:
        kept = filled[f"{name}_status"] == "observed"
        assert filled.loc[kept, name].equals(frame.loc[kept, name])


def test_the_edits_are_just_what_impute_changes(model):
    frame = spoilt(seed=2)
    edits = frame.outliers.suggest_edits(model)
    filled = frame.outliers.impute(model, outliers="edit")[COLUMNS]
    changed = filled.where(frame.notna() & (filled != frame)).stack().dropna()
    assert edits.set_index("variable", append=True)["suggested"].to_dict() == changed.to_dict()
    assert set(edits.index) <= set(frame.index[frame.outliers.score(model)["outlier"]])


def test_keeping_outliers_changes_nothing_and_fills_within_the_rules(model):
    frame = spoilt(seed=3)
    filled = frame.outliers.impute(model)
    assert filled[COLUMNS].where(frame.notna()).equals(frame)
    assert passes(filled)[~frame.outliers.score(model)["outlier"].to_numpy(bool)].all()


def test_winsorizing_and_multiple_imputation(model):
    frame = spoilt(seed=4)
    pulled = frame.outliers.winsorize(model)
    assert pulled[COLUMNS].isna().equals(frame.isna())
    assert not pulled[COLUMNS].outliers.check(RULES)["n_failed"].any()
    assert all(passes(x).all() for x in frame.outliers.impute_multiple(model, 2, outliers="edit"))


@pytest.mark.parametrize(
    ("changes", "reasons"),
    [
        ({"food": 300}, ["breaks sales"]),
        ({"food": 2143}, ["transposed digits"]),
        ({"result": -882}, ["sign"]),
        ({"staff": 2}, ["power of ten: 10 times too small"]),
        ({"food": 571, "drink": 1243, "rent": 2380}, ["power of ten: 10 times too large"]),
        ({"wages": 6940, "rent": 5}, ["breaks result", "power of ten: 10 times too large"]),
        ({"sales": 694, "wages": 1814}, ["swapped with 'sales'", "swapped with 'wages'"]),
    ],
)
def test_the_likeliest_cells_get_their_true_values(model, changes, reasons):
    edits = shop(**changes).outliers.suggest_edits(model)
    if "drink" in changes:  # the swap fails no rule, and only the model can object to it
        edits = edits[edits["variable"] == "rent"]
        changes = {"rent": None}
    assert dict(zip(edits["variable"], edits["suggested"], strict=True)) == {
        x: SHOP[x] for x in changes
    }
    assert sorted(edits["reason"]) == reasons


def test_a_form_in_thousands_is_rescaled_and_its_staff_spared(model):
    money = {name: 1000 * value for name, value in SHOP.items() if name != "staff"}
    assert suggested(shop(**money), model) == {name: SHOP[name] for name in money}


@pytest.mark.parametrize(
    ("wrong", "gap"),
    [
        ("food sales result", "drink"),
        ("food sales", "drink"),
        ("food drink sales", "result"),
        ("food sales wages result", "rent"),
        ("food drink sales wages", "rent"),
    ],
)
def test_a_form_partly_in_thousands_is_rescaled_and_its_gap_stays_small(model, wrong, gap):
    money = {name: 1000 * SHOP[name] for name in wrong.split()}
    filled = shop(**money, **{gap: NA}).outliers.impute(model, outliers="edit")
    assert filled[COLUMNS].iloc[0].to_dict() == SHOP


def test_a_slip_that_its_total_took_up_is_not_passed_on_to_a_third_cell(model):
    assert suggested(shop(food=124300, sales=124871), model) == {"food": 1243, "sales": 1814}


def test_gaps_that_nothing_can_fill_flag_their_record(model):
    record = shop(food=2000, drink=NA)
    scored = record.outliers.score(model)
    assert (scored["n_failed"].item(), scored["outlier"].item()) == (0, True)
    assert list(suggested(record, model)) == ["food"]


def test_cells_that_break_rules_stay_out_of_the_fit():
    frame = shops(1000)
    frame.loc[:299, "wages"] *= 3
    own = frame.outliers.fit("normal", columns=["staff", "wages"], rules=RULES[2])
    assert own.center.sel(variable="wages") == pytest.approx(frame["wages"][300:].mean())


def test_a_rule_that_most_records_fail_gets_a_warning():
    with pytest.warns(DataWarning, match="100% of the records fail the rule 'odd'"):
        shops().outliers.fit("normal", columns=["staff", "wages"], rules="odd: wages < staff")


@pytest.mark.parametrize("outliers", ["edit", "winsorize", "replace"])
def test_a_cell_of_infinite_reliability_never_changes(outliers):
    frame = spoilt()
    own = frame.outliers.fit(rules=RULES, reliability={"food": np.inf, "result": np.inf})
    filled = frame.outliers.impute(own, outliers=outliers)
    for name in ("food", "result"):
        assert filled[name].where(frame[name].notna()).equals(frame[name])
    assert passes(filled).equals(~filled["unsolved"])
    assert filled["unsolved"].equals(frame["food"] < 0) or outliers != "edit"


def test_an_unsolved_record_is_left_as_it_is(model, monkeypatch):
    record = shop(food=-5, wages=-5, rent=NA, staff=0)
    monkeypatch.setattr(solver, "MAX_STEPS", 2)
    filled = record.outliers.impute(model, outliers="edit")
    assert filled["unsolved"].item()
    assert filled[COLUMNS].equals(record)
    assert filled["rent_status"].item() == "unfilled"


@pytest.mark.parametrize(
    ("reliability", "message"),
    [({"fod": 2}, "Did you mean 'food'"), ({"food": 0}, "above 0"), ({"food": NA}, "above 0")],
)
def test_wrong_reliabilities_are_refused(reliability, message):
    with pytest.raises(DataError, match=message):
        shops().outliers.fit(rules=RULES, reliability=reliability)


def test_a_rule_that_cannot_be_solved_is_still_checked():
    frame = shops()[["staff", "wages"]]
    with pytest.warns(DataWarning, match=r"'even' is checked but cannot be solved, as it has %%"):
        own = frame.outliers.fit("normal", rules="even: staff %% 7 != 0")
    failing = frame["staff"] % 7 == 0
    assert (frame.outliers.score(own)["n_failed"] == failing).all()
    assert frame.outliers.impute(own, outliers="edit")["unsolved"].equals(
        failing.rename("unsolved")
    )


def test_any_form_is_solved_on_columns_that_do_not_change():
    frame = shops().assign(code=["A1", "B2"] * 250, cap=np.exp(np.arange(500) % 3 + 3.0))
    rules = "if (grepl('^A', code)) rent <= 100 * log(cap)"
    filled = frame.outliers.impute(
        frame.outliers.fit(columns=["staff", "rent"], rules=rules), outliers="edit"
    )
    bound = (frame["code"] == "A1") & (frame["rent"] > 100 * np.log(frame["cap"]) + 1e-9)
    assert bound.sum() > 20
    assert (filled["rent"] != frame["rent"]).equals(bound)
    assert not filled.outliers.check(rules)["n_failed"].any()


def test_a_given_product_holds_in_the_fills():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.lognormal(2, 0.3, (400, 2)), columns=["price", "units"])
    true = frame.assign(value=frame["price"] * frame["units"])
    frame = true.mask(rng.random(true.shape) < 0.15)
    frame.loc[0] = true.loc[0] * [10, 1, 1]
    filled = frame.outliers.impute(
        frame.outliers.fit(rules="value == price * units"), "draw", "edit"
    )
    np.testing.assert_allclose(filled["value"], filled["price"] * filled["units"], rtol=1e-11)
    assert filled.loc[0, "price"] == pytest.approx(true.loc[0, "price"])


PERSON_RULES = [
    "wed: if (status != 'single') age >= 18",
    "known: status %in% c('single', 'married', 'widowed')",
    "child: if (age < 16) is.na(pay) else !is.na(pay)",
]


def persons():
    rng = np.random.default_rng(0)
    age = rng.integers(1, 90, 900)
    status = np.select([age < rng.uniform(20, 35, 900), age > 80], ["single", "widowed"], "married")
    pay = np.where(age < 16, NA, np.round(300 * age * rng.lognormal(0, 0.1, 900)))
    frame = pd.DataFrame({"age": age, "status": status, "pay": pay})
    frame["height"] = np.round(np.minimum(80 + 5.5 * age, 175) + rng.normal(0, 4, 900))
    return frame.convert_dtypes()


def test_categories_conditions_and_answers_that_must_be_blank():
    frame = persons()
    own = frame.outliers.fit(columns=list(frame), rules=PERSON_RULES)
    records = [
        (8, "married", None, 124),
        (4, "married", 12000, 175),
        (45, "maried", 13500, 175),
        (6, "single", 900, 113),
        (None, None, None, 100),
    ]
    records = pd.DataFrame(records, columns=frame.columns).astype(frame.dtypes)
    filled = records.outliers.impute(own, outliers="edit")
    assert filled["status"].tolist() == ["single", "married", "married", "single", "single"]
    assert filled["age"][:4].tolist() == [8, pytest.approx(40, abs=3), 45, 6]
    statuses = ["not_applicable", "observed", "observed", "edited", "not_applicable"]
    assert filled["pay_status"].tolist() == statuses
    assert filled["pay"].isna().tolist() == [True, False, False, True, True]


@pytest.mark.parametrize("how", ["mean", "draw", "donor"])
def test_filled_categories_keep_to_their_conditions(how):
    frame = persons()
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.3)
    filled = frame.outliers.impute(
        frame.outliers.fit(columns=list(frame), rules=PERSON_RULES), how, "edit"
    )
    assert (filled["age"][filled["status"] != "single"] >= 18).all()
    assert (filled["pay"].isna() == (filled["age"] < 16)).all()


def test_draws_do_not_pile_up_on_a_bound():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"cap": rng.normal(100, 5, 3000), "x": rng.normal(100, 10, 3000)})
    frame = frame[frame["x"] <= frame["cap"]].reset_index(drop=True)
    gaps = frame.assign(x=frame["x"].mask(frame.index % 2 == 0))
    filled = gaps.outliers.impute(gaps.outliers.fit("normal", rules="x <= cap"), "draw")[::2]
    room = filled["cap"] - filled["x"]
    assert room.min() > 0
    assert room.mean() == pytest.approx((frame["cap"] - frame["x"]).mean(), rel=0.1)


def test_given_rules_outrank_learnt_ones():
    frame = shops()[["food", "drink", "sales"]].assign(net=lambda x: x["food"] - 400)
    frame["net"] += np.arange(500) % 50
    own = frame.outliers.fit(rules=["food + drink = sales", "net >= -1000", "net <= food - 300"])
    assert own.relations == ["sales = food + drink"]
    assert not [name for name in own.rules.names if "relation" in name or "net" in name]
    record = pd.DataFrame({"food": [250.0], "drink": 200.0, "sales": 450.0, "net": NA})
    assert record.outliers.impute(own)["net"].item() <= -50


def test_the_learnt_rules_pass_their_own_file_and_can_be_passed_back(tmp_path):
    frame = households().dropna(subset=["income"]).drop(index=WRONG_AMOUNT)
    frame["both"] = frame["gifts"] + frame["rent"]
    frame["each"] = (frame["spending"] / frame["age"]).round(2)
    own = frame.outliers.fit(columns=[*HOUSEHOLD, "age", "both", "each"])
    own.rules.write(path := tmp_path / "rules.txt")
    assert {"learnt_both_relation", "learnt_tobacco_skip", "learnt_tenure_levels"} <= set(
        own.rules.names
    )
    assert any(" / " in rule for rule in own.rules)
    assert not frame.outliers.check(path)["n_failed"].any()
    again = frame.outliers.fit(columns=own.columns, rules=path)
    assert again.rules == Rules.read(path)
    filled = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1).outliers.impute(
        again, "draw", "edit"
    )
    assert not filled["unsolved"].any()


def test_learnt_nested_sums_give_no_absurd_fill():
    frame = spoilt(2000, gaps=0.25)
    frame["outlay"] = (shops(2000).eval("wages + rent")).mask(frame.index % 7 == 0)
    own = frame.outliers.fit()
    assert len(own.relations) == 3
    filled = frame.outliers.impute(own, outliers="edit")
    assert filled[own.columns].abs().max().max() <= 100 * shops(2000).max().max()
    np.testing.assert_allclose(filled["outlay"], filled["wages"] + filled["rent"], atol=1e-6)


def test_absurd_values_are_mended_and_spread_no_further(model):
    for absurd in (np.inf, -1e300):
        assert suggested(shop(drink=absurd), model) == {"drink": SHOP["drink"]}


def test_partitions_and_datasets_give_the_same_results(model, either_path):
    frame = spoilt()
    parts = split(frame, [0, 1, 123])
    whole = frame.outliers.impute(frame.outliers.fit(rules=RULES), "draw", "edit")
    lazy = parts.outliers.impute(parts.outliers.fit(rules=RULES), "draw", "edit")
    pd.testing.assert_frame_equal(lazy.compute(), whole)
    dataset = xr.Dataset.from_dataframe(frame)
    own = dataset.outliers.fit(columns=["food", "drink"], rules=RULES[0])
    assert (
        dataset.outliers.score(own)["n_failed"].sum()
        == frame.outliers.check(RULES[0])["n_failed"].sum()
    )


def test_a_saved_model_keeps_its_rules_and_refuses_damaged_ones(tmp_path):
    frame = spoilt()
    own = frame.outliers.fit("bacon-eem", rules=RULES, reliability={"rent": np.inf, "food": 2})
    own.save(path := tmp_path / "model.json")
    assert frame.outliers.suggest_edits(load(path)).equals(frame.outliers.suggest_edits(own))
    path.write_text(path.read_text().replace("staff >= 1", "stuff >= 1"))
    with pytest.raises(DataError, match="damaged"):
        load(path)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spoilt().astype("Int64").to_csv("shops.csv", index=False)
    Path("given.txt").write_text("\n".join(RULES))


@pytest.mark.usefixtures("folder")
def test_the_command_line_applies_counts_and_reports_rules():
    options = ("--rules", "given.txt", "--reliability", "staff=inf", "--bounds", "rent=:500")
    printed = run("shops.csv", "--outliers", "edit", *options)
    filled = pd.read_csv("out/imputed.csv")
    assert passes(filled).equals(~filled["unsolved"])
    found = summary()
    assert found["n_unsolved"] == (spoilt()["staff"] < 1).sum() > 0
    assert found["failures"]["rent_max"] == (spoilt()["rent"] > 500).sum()
    assert f"{found['n_failing']} records fail a rule" in printed
    assert "could not be made to pass" in printed
    assert Rules.read("out/rules.txt").names[:2] == ["sales", "result"]
    assert json.loads(Path("out/summary.json").read_text())["files"].count("rules.txt") == 1


@pytest.mark.usefixtures("folder")
def test_the_report_counts_the_failures_of_each_rule(model):
    spoilt().outliers.report(model, "report.html")
    count = spoilt().outliers.check(RULES[0])["n_failed"].sum()
    line = f'<code>food + drink = sales</code></td><td class="n">{count}</td>'
    assert line in Path("report.html").read_text()


@pytest.mark.usefixtures("folder")
def test_a_saved_model_takes_further_rules_and_its_draft_is_not_overwritten():
    run("shops.csv")
    options = ("--no-report", "--outliers", "edit", "--rules", "given.txt")
    call("score", "shops.csv", "-m", "out/model.json", "-o", "b", *options)
    assert passes(pd.read_csv("b/imputed.csv")).all()
    printed = run("shops.csv", "--overwrite", "--rules", "out/rules.txt", status=2)
    assert "would replace the input" in printed


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--bounds", "rent=5"), "as age=0:120"),
        (("--bounds", "rent=9:5"), "contradict each other: rent_min (--bounds"),
        (("--bounds", "rnet=0:5"), "Did you mean 'rent'?"),
        (("--rules", "none.txt"), "no rule file"),
        (("--reliability", "rent"), "as staff=2"),
    ],
)
def test_mistakes_on_the_command_line(options, message):
    assert message in run("shops.csv", *options, status=2)


def test_rules_on_text_reach_the_report_and_a_record_without_that_text(tmp_path):
    frame = shops().assign(kind=["bar", "inn"] * 250)
    own = frame.outliers.fit(columns=COLUMNS, rules='rented: if (kind == "bar") rent > 100')
    frame.outliers.report(own, tmp_path / "report.html")
    assert "rented" in (tmp_path / "report.html").read_text()
    record = shop(rent=50, kind=NA)
    assert record.outliers.score(own)["n_failed"].item() == 0
    assert record.outliers.check(own.rules)["failed"].item().count("rented") == 0


def test_a_rule_that_looks_for_a_code_gets_a_warning():
    frame = shops()
    frame.loc[:49, "rent"] = -8
    with pytest.warns(DataWarning, match=r"code of 'rent'.*is\.na\(rent\)"):
        frame.outliers.fit(rules="if (staff < 11) rent == -8", not_applicable={"rent": [-8]})


def test_a_total_beyond_its_dtype_is_unsolved_and_spoils_no_part(model):
    large = {name: 25 * value for name, value in SHOP.items()}
    record = shop(**large | {"sales": 4535}).astype("int16")
    filled = record.outliers.impute(model, outliers="edit")
    assert filled["unsolved"].item()
    assert filled[COLUMNS].equals(record)


def test_a_formula_holds_after_rounding_where_all_its_cells_are_gaps():
    rng = np.random.default_rng(0)
    height = rng.normal(95, 6, 600).round(1)
    weight = (height**2 * rng.normal(16e-4, 1e-4, 600)).round(1)
    frame = pd.DataFrame({"height": height, "weight": weight, "arm": height / 5 + rng.random(600)})
    frame["bmi"] = (1e4 * weight / height**2).round(2)
    frame.loc[:299, ["height", "weight", "bmi"]] = NA
    own = frame.outliers.fit(rules="abs(bmi - 10000 * weight / height^2) <= 0.005")
    filled = frame.outliers.impute(own, outliers="edit")
    assert not filled["unsolved"].any()
    assert filled.eval("abs(bmi - 10000 * weight / height**2)").max() <= 0.005 + 1e-9
