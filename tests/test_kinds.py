"""What each column could hold, and the skips, formulas and inequalities that a fit learns."""

import numpy as np
import pandas as pd
import pytest
from helpers import flags

import dask_outliers
from dask_outliers import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
some_methods = pytest.mark.parametrize("method", ["mixture", "cellwise", "normal", "mcd"])
every_fill = pytest.mark.parametrize("fill", ["mean", "draw", "donor"])


def with_gaps(frame, columns, share=0.15):
    rng = np.random.default_rng(50)
    return frame.assign(**{c: frame[c].mask(rng.random(len(frame)) < share) for c in columns})


def farms(n=700):
    rng = np.random.default_rng(0)
    size = rng.normal(size=n)

    def noisy(spread):
        return size + spread * rng.normal(size=n)

    return pd.DataFrame(
        {
            "margin": (3 * noisy(1)).round(2),
            "hectares": np.exp(3 + noisy(0.3)).round(1),
            "irrigated": (100 / (1 + np.exp(-2 - 1.5 * noisy(0.4)))).round(1),
            "leased": (1 / (1 + np.exp(2 + noisy(0.5)))).round(3),
            "tractors": rng.poisson(np.exp(0.6 + 0.5 * size)).astype(float),
            "outlook": np.rint(3 + noisy(0.6)).clip(1, 5),
            "organic": (noisy(1) > 1).astype(float),
        }
    )


def test_kinds_are_found_despite_some_errors():
    frame = farms()
    frame.loc[0, "hectares"] *= -1
    frame.loc[1, ["irrigated", "leased", "outlook"]] *= 100
    frame.loc[2, "tractors"] = 0.3
    kinds = ["measure", "amount", "share", "share", "count", "ordinal", "ordinal"]
    model = frame.outliers.fit()
    assert list(model.kinds.values()) == kinds
    assert flags(frame.outliers.score(model))[1]


def test_kinds_can_be_told():
    frame = with_gaps(farms(), ["outlook", "hectares"])
    model = frame.outliers.fit(kinds={"outlook": "category", "hectares": "count"})
    assert (model.kinds["outlook"], model.kinds["hectares"]) == ("category", "count")
    gaps = frame["outlook"].isna()
    assert frame.outliers.impute(model)["outlook"][gaps].isin([1, 2, 3, 4, 5]).all()
    gaps = frame["hectares"].isna()
    assert (frame.outliers.impute(model, "draw")["hectares"][gaps] % 1 == 0).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"kinds": {"outlok": "count"}}, DataError, "Did you mean 'outlook'"),
        ({"kinds": {"outlook": "rating"}}, ValueError, "'ordinal'"),
        ({"kinds": "count"}, TypeError, "must map columns to kinds"),
        ({"kinds": {"soil": "count"}, "columns": "soil"}, DataError, "does not hold numbers"),
        ({"columns": ["margin", "farmer"]}, DataError, "'farmer' has .* an id, a date or free"),
        ({"columns": ["margin", "visited"]}, DataError, "'visited'"),
        ({"method": "mcd", "columns": ["margin", "soil"]}, DataError, "method 'mixture'"),
        ({"method": "mcd", "kinds": {"outlook": "category"}}, DataError, "only the method"),
    ],
)
def test_what_is_no_kind_is_refused(options, error, words):
    frame = farms(200).assign(soil=["clay", "sand"] * 100, farmer=[f"f{i}" for i in range(200)])
    with pytest.raises(error, match=words):
        frame.assign(visited=pd.date_range("2020", periods=200)).outliers.fit(**options)


@some_methods
@every_fill
def test_fills_are_possible_values(method, fill):
    frame = with_gaps(farms(), farms().columns[1:])
    filled = frame.outliers.impute(frame.outliers.fit(method), fill)
    ends = {"irrigated": (0, 100), "leased": (0, 1), "outlook": (1, 5), "organic": (0, 1)}
    for name, (low, high) in (ends | {"hectares": (0, 1e4), "tractors": (0, 30)}).items():
        assert filled[name].between(low, high).all(), name
    if fill != "mean":
        assert (filled[["tractors", "outlook", "organic"]] % 1 == 0).all(axis=None)


@some_methods
def test_the_users_bounds_replace_the_evident_range(method):
    frame = farms()[["margin", "irrigated"]]
    record = pd.DataFrame({"margin": [1.0], "irrigated": [np.nan]})
    filled = record.outliers.impute(frame.outliers.fit(method), bounds={"irrigated": (110, 120)})
    assert 110 <= filled.loc[0, "irrigated"] <= 120


def commuters(n=800):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {
            "age": rng.integers(5, 70, n).astype(float),
            "pulse": rng.normal(72, 8, n).round(),
            "drives": (rng.random(n) < 0.5).astype(float),
        }
    )
    frame["fuel"] = np.where(frame["drives"] == 1, rng.lognormal(4, 0.3, n).round(1), np.nan)
    frame["hours"] = np.where(frame["age"] >= 16, rng.normal(35, 6, n).round(1), np.nan)
    return frame


@some_methods
@every_fill
def test_skipped_questions_stay_blank(method, fill):
    whole = commuters()
    frame = with_gaps(whole, ["fuel", "hours"], 0.1)
    model = frame.outliers.fit(method)
    assert "fuel does not apply if drives is 0" in repr(model)
    assert "hours applies only if age >= 16" in repr(model)
    filled = frame.outliers.impute(model, fill)
    for name in ("fuel", "hours"):
        assert (filled[name].isna() == whole[name].isna()).all()
        assert ((filled[f"{name}_status"] == "not_applicable") == whole[name].isna()).all()


@every_fill
def test_a_filled_answer_agrees_with_the_question_that_it_routes(fill):
    frame = with_gaps(
        commuters().assign(drives=lambda f: np.where(f.drives, "yes", "no")), ["drives"]
    )
    filled = frame.outliers.impute(frame.outliers.fit(columns=list(frame)), fill)
    assert ((filled["drives"] == "yes") == filled["fuel"].notna()).all()


def test_gaps_that_only_lean_on_another_column_are_no_skip():
    frame = commuters().drop(columns=["fuel", "hours"])
    chance = np.where(frame["drives"] == 1, 0.85, 0.05)
    frame["pulse"] = frame["pulse"].mask(np.random.default_rng(2).random(len(frame)) < chance)
    assert frame.outliers.impute(frame.outliers.fit())["pulse"].notna().all()


def trips(n=500):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"km": rng.lognormal(4, 0.6, n).round(1)})
    frame["minutes"] = (frame["km"] * rng.lognormal(0, 0.3, n)).round(1)
    return frame.assign(speed=(60 * frame["km"] / frame["minutes"]).round(1))


def test_a_ratio_is_stated_checked_and_repaired():
    frame = trips()
    frame.loc[:2, "speed"] += 2
    frame.loc[3, "km"] *= 100
    model = frame.outliers.fit()
    assert model.relations == ["speed = 60 * km / minutes"]
    assert flags(frame.outliers.score(model))[:4].all()
    assert flags(frame.outliers.score(model))[4:].mean() < 0.01
    edit = frame.outliers.suggest_edits(model).loc[3]
    assert edit["variable"] == "km"
    assert edit["suggested"] == pytest.approx(trips().loc[3, "km"], rel=0.01)


@every_fill
def test_fills_keep_a_ratio(fill):
    frame = with_gaps(trips(), list(trips())).dropna(how="all")
    filled = frame.outliers.impute(frame.outliers.fit(), fill)
    assert (filled["speed"] - 60 * filled["km"] / filled["minutes"]).abs().max(skipna=False) < 0.1


def test_a_close_fit_is_no_formula():
    frame = trips()
    frame["speed"] *= np.random.default_rng(4).lognormal(0, 0.01, len(frame))
    assert frame.round(1).outliers.fit().relations == []


def loans(n=900):
    rng = np.random.default_rng(5)
    limit = rng.lognormal(9, 0.5, n).round()
    return pd.DataFrame({"limit": limit, "drawn": (limit * rng.beta(3, 1, n)).round()})


@some_methods
@every_fill
def test_fills_keep_an_evident_inequality(method, fill):
    frame = with_gaps(loans(), ["limit", "drawn"]).dropna(how="all")
    model = frame.outliers.fit(method, transform="log")
    assert "drawn <= limit" in repr(model)
    filled = frame.outliers.impute(model, fill)
    assert (filled["drawn"] <= filled["limit"]).all()


def test_a_broken_inequality_is_flagged_and_mended():
    frame = loans()
    frame.loc[0, "drawn"] = frame.loc[0, "limit"] * 1.2
    model = frame.outliers.fit()
    assert flags(frame.outliers.score(model))[0]
    edited = frame.outliers.impute(model, outliers="edit")
    assert edited.loc[0, "drawn"] <= edited.loc[0, "limit"]


def test_columns_that_are_merely_of_different_size_have_no_inequality():
    frame = loans().assign(drawn=lambda f: f["drawn"] / 5)
    assert "<=" not in repr(frame.outliers.fit())


@some_methods
def test_a_named_transform_warns_of_what_it_cannot_take(method):
    frame = loans()
    frame.loc[:6, "drawn"] = -1.0
    with pytest.warns(DataWarning, match="cannot take some values: 7 of 'drawn'"):
        frame.outliers.fit(method, transform="log")


def test_many_flags_are_warned_of():
    values = np.random.default_rng(6).normal(size=(500, 3))
    values[:100] += 20
    with pytest.warns(DataWarning, match=r"flags 20% of the rows.* a population of their own"):
        pd.DataFrame(values).outliers.fit("cellwise")


def test_kinds_and_rules_are_saved(tmp_path):
    frame = with_gaps(pd.concat([commuters(500), trips(), loans(500)], axis=1), ["fuel", "km"])
    model = frame.outliers.fit()
    model.save(tmp_path / "model.json")
    loaded = dask_outliers.load(tmp_path / "model.json")
    assert repr(loaded) == repr(model)
    assert model.ruleset.skips
    assert model.ruleset.orders
    assert model.relations
    pd.testing.assert_frame_equal(*(frame.outliers.impute(m, "draw") for m in (model, loaded)))
