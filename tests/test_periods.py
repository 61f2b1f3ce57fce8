"""A unit's other periods, in one frame or in two."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from firms import MONEY, chain, lines
from helpers import DETECTORS, flags, split

import dask_outliers
from dask_outliers import DataError, DataWarning
from dask_outliers.data import periods
from dask_outliers.numerics import histories

ROLES = {"columns": MONEY, "id": "shop", "transform": "log"}
PANEL = ROLES | {"period": "year"}


@pytest.fixture(scope="module")
def fitted():
    frame = chain()
    return frame, frame.outliers.fit(**PANEL)


def ordinary(frame):
    """A shop of the middle size."""
    return frame.groupby("shop")["sales"].mean().sort_values().index[75]


def scaled(frame, shop, years, factor, columns=MONEY):
    frame = frame.copy()
    frame.loc[(frame["shop"] == shop) & frame["year"].isin(years), columns] *= factor
    return frame


def flagged_years(frame, model, shop, **options):
    own = flags(frame.outliers.score(model, **options)) & (frame["shop"] == shop)
    return frame["year"][own].tolist()


def year(frame, which):
    return frame[frame["year"] == which].drop(columns="year").reset_index(drop=True)


@pytest.mark.parametrize("when", range(2001, 2006))
@pytest.mark.parametrize("factor", [0.5, 1000])
def test_one_bad_year_is_flagged_alone_wherever_it_falls(fitted, when, factor):
    frame, model = fitted
    shop = ordinary(frame)
    assert flagged_years(scaled(frame, shop, [when], factor, ["rent"]), model, shop) == [when]


def test_a_lasting_change_and_a_lasting_oddity_are_no_errors(fitted):
    frame, model = fitted
    shop = ordinary(frame)
    assert flagged_years(scaled(frame, shop, [2003, 2004, 2005], 3), model, shop) == []
    assert flagged_years(scaled(frame, shop, range(2001, 2006), 40, ["rent"]), model, shop) == []


def test_a_shift_of_all_units_flags_none_and_a_vast_one_is_warned_of(fitted):
    frame, model = fitted
    inflated = frame.copy()
    inflated.loc[frame["year"] == 2005, "rent"] *= 1.4
    assert flags(inflated.outliers.score(model)).sum() <= 2
    inflated.loc[frame["year"] == 2005, "rent"] *= 1000
    with pytest.warns(DataWarning, match="in 2005, 'rent' is about"):
        inflated.outliers.score(model)


def test_a_wrong_value_last_period_neither_flags_nor_fills_this_one():
    frame = chain()
    last, now = year(frame, 2004), year(frame, 2005)
    last.loc[[3, 4], "rent"] *= 1000
    holed = now.assign(rent=now["rent"].mask(now.index.isin([4, 5])))
    model = holed.outliers.fit(previous=last, **ROLES)
    assert not flags(holed.outliers.score(model, previous=last))[3]
    error = np.log(holed.outliers.impute(model, previous=last)["rent"] / now["rent"]).abs()
    assert error[4] < 1.5
    assert error[5] < 0.1


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.parametrize("method", [*DETECTORS, "hidiroglou-berthelot"])
def test_every_method_uses_the_other_periods(method, tmp_path):
    frame = chain()
    shop = ordinary(frame)
    wrong = scaled(frame, shop, [2003], 4)
    roles = PANEL | {"columns": MONEY[:1]}
    wrong.outliers.fit(method, **roles).save(tmp_path / "model.json")
    model = dask_outliers.load(tmp_path / "model.json")
    scores = wrong.outliers.score(model)["outlier_score"]
    row = wrong.index[(wrong["shop"] == shop) & (wrong["year"] == 2003)][0]
    assert row in scores.nlargest(8).index
    holed = frame.assign(rent=frame["rent"].mask(frame.index % 11 == 0))
    error = np.log(holed.outliers.impute(model)["rent"] / frame["rent"]).abs()
    assert error[::11].median() < (0.2 if method == "waid" else 0.06)


@pytest.mark.usefixtures("either_path")
def test_partitions_change_nothing_and_rows_keep_their_places():
    frame = chain().sample(frac=0.9, random_state=1)
    frame.loc[frame.index[::17], "stock"] = np.nan
    frame.loc[frame.index[::50], "rent"] *= 3
    parts = split(frame, [0, 1, 200, 200, 500])
    model, lazy = (each.outliers.fit(**PANEL) for each in (frame, parts))
    for verb, options in {"score": {}, "impute": {"method": "draw"}, "suggest_edits": {}}.items():
        expected = getattr(frame.outliers, verb)(model, **options)
        found = getattr(parts.outliers, verb)(lazy, **options).compute()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_previous_may_be_lazy_and_may_spell_its_ids_as_text(fitted):
    frame, model = fitted
    shop = ordinary(frame)
    now = scaled(frame, shop, [2005], 2).query("year == 2005")
    assert flagged_years(now, model, shop) == []
    last = year(frame, 2004).astype({"shop": str})
    for previous in (last, dd.from_pandas(last, npartitions=3), frame.query("year < 2005")):
        assert flagged_years(now, model, shop, previous=previous) == [2005]
    with pytest.warns(DataWarning, match="no value of 'shop' was found"):
        now.outliers.score(model, previous=last.assign(shop="x" + last["shop"]))


def test_rows_without_an_id_or_a_period_stand_alone(fitted):
    frame, model = fitted
    frame = frame.astype({"shop": float, "year": "Int64"})
    frame.loc[[0, 5], "shop"] = np.nan
    frame.loc[[11, 12], "year"] = pd.NA
    scored = frame.outliers.score(model)
    assert scored["outlier"].notna().all()
    assert not flags(scored)[[0, 5, 11, 12]].any()


def test_a_decision_names_its_period_and_informs_the_next(fitted):
    frame, model = fitted
    frame = frame.query("year >= 2004").copy()
    own = frame.index[frame["shop"] == 7]
    frame.loc[own, "rent"] = np.nan
    true = chain().loc[own[0], "rent"]
    decisions = lines((7, 2004, "rent", "set", true), keys=("shop", "year"))
    done = frame.outliers.impute(model, decisions=decisions)
    assert done.loc[own, "rent_status"].tolist() == ["reviewed", "imputed"]
    assert done.loc[own[1], "rent"] == pytest.approx(true, rel=0.15)


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
def test_zeros_labels_constants_and_sums_keep_to_their_unit():
    frame = chain()
    frame["exports"] = frame["sales"] * (frame["shop"] % 3 == 0) * (1 + frame["shop"] % 5) / 10
    frame["kind"] = np.array(["food", "toys", "books"])[frame["shop"] // 7 % 3]
    frame["area"] = 40.0 + frame["shop"] * 37 % 101
    frame["all"] = frame["rent"] + frame["stock"]
    names = [*MONEY, "exports", "kind", "area", "all"]
    holed = frame.copy()
    for start, name in enumerate(["exports", "kind", "area"]):
        holed.loc[start::13, name] = np.nan
    model = holed.outliers.fit(columns=names, id="shop", period="year", transform="auto")
    assert model.relations == ["all = rent + stock"]
    done = holed.outliers.impute(model)
    assert flags(holed.outliers.score(model)).mean() < 0.01
    assert (done["kind"] == frame["kind"])[1::13].mean() > 0.95
    assert (done["area"] / frame["area"] - 1)[2::13].abs().mean() < 0.02
    assert (done["exports"] - frame["exports"]).abs().sum() < 0.2 * frame["exports"][::13].sum()


def test_a_small_wide_file_keeps_the_use_of_its_history():
    rng = np.random.default_rng(0)
    logs = rng.normal(8, 1, (50, 1)) + rng.normal(0, 0.5, (50, 8))
    last, now = (
        pd.DataFrame(np.exp(logs + rng.normal(0, 0.02, logs.shape))).assign(unit=range(50))
        for _ in range(2)
    )
    holed = now.mask(np.eye(50, 9, dtype=bool) & (now.columns != "unit"))
    model = holed.outliers.fit(id="unit", previous=last, transform="log")
    done = holed.outliers.impute(model, previous=last)
    assert np.mean([abs(np.log(done.loc[j, j] / now.loc[j, j])) for j in range(8)]) < 0.08


def test_an_order_of_periods_that_only_the_alphabet_gives_is_stated(fitted):
    frame, model = fitted
    frame = frame.query("year > 2002")
    named = frame.assign(year=frame["year"].map({2003: "pre", 2004: "mid", 2005: "post"}))
    with pytest.warns(DataWarning, match="order 'mid', 'post', 'pre'"):
        named.outliers.score(model)
    told = named.astype({"year": pd.CategoricalDtype(["pre", "mid", "post"], ordered=True)})
    assert told.outliers.score(model)["distance2"].equals(frame.outliers.score(model)["distance2"])


def test_what_is_no_panel_is_refused(fitted):
    frame, model = fitted
    twice = pd.concat([frame, frame.iloc[[42]]])
    for refused in (twice, split(twice, [300])):
        with pytest.raises(DataError, match="shop 8 and year 2003"):
            refused.outliers.score(model)
    with pytest.raises(DataError, match="period= needs id="):
        frame.outliers.fit(columns=MONEY, period="year")
    with pytest.raises(DataError, match="no history"):
        frame.query("year == 2001").outliers.fit(**PANEL)
    with pytest.raises(DataError, match="fitted without periods"):
        frame.outliers.score(frame.outliers.fit("normal", **ROLES), previous=frame)
    with pytest.raises(DataError, match="in previous=, the frame has no column 'rent'"):
        frame.outliers.score(model, previous=frame.drop(columns="rent"))


@pytest.mark.parametrize(
    "ordered",
    [
        ["9", "10", "11.5"],
        ["2019-12-31", "2020-01-01", "2020-10-01"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["2019M9", "2019M10", "2020M1"],
        ["Dec 2019", "Jan 2020", "Feb 2020", "April 2020"],
        ["30/11/2019", "31/01/2020", "01/02/2020"],
        ["11/30/2019", "01/31/2020", "02/01/2020"],
        ["wave 2", "wave 10"],
        ["Nov-19", "Dec-19", "Jan-20", "Feb-20"],
        ["Q4 99", "Q1 00", "Q2 00"],
        ["01/12/19", "01/01/20", "15/01/20", "01/02/20"],
        ["98", "99", "0", "1"],
        ["1.25", "1.75", "2.25"],
    ],
)
def test_periods_are_put_in_the_order_of_time(ordered):
    assert periods.in_order(ordered[::-1])[1:] == ordered


def test_the_expectation_is_that_of_a_plain_loop():
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(30), rng.integers(1, 7, 30))
    values = np.where(rng.random(len(units)) < 0.2, np.nan, rng.normal(size=len(units)))

    def smoothed(series):
        level = np.nan
        for count, value in enumerate(series[~np.isnan(series)], 1):
            level = value if count == 1 else level + max(0.4, 1 / count) * (value - level)
        return level

    found = histories.expectation(units, values, 0.4, np.inf).level
    for row, unit in enumerate(units):
        own = np.where(units == unit, values, np.nan)
        sides = pd.Series([smoothed(own[:row]), smoothed(own[:row:-1])])
        assert found[row] == pytest.approx(sides.mean(), nan_ok=True)
