"""The ratio edit, against its formulas in plain numpy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import flags, many_flags, split

from dask_outliers import DataError, DataWarning, load

NAME, SAVED = "hidiroglou-berthelot", Path(__file__).parent / "models"
ROLES = {"columns": "y", "covariates": "x"}


def returns(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(5, 1, n)
    y = 1.1 * x * rng.lognormal(0, 0.1, n) * rng.choice([1, 1000, 0.001], n, p=[0.96, 0.02, 0.02])
    return pd.DataFrame({"x": x, "y": y, "w": rng.integers(1, 4, n), "g": np.arange(n) % 2})


def plain_scores(frame, u=0.5, a=0.05, tail=0.25):
    x, y, w = (frame[name].to_numpy() for name in "xyw")
    r = y / x
    m = np.median(np.repeat(r, w))
    e = np.where(r < m, 1 - m / r, r / m - 1) * np.maximum(x, y) ** u
    q1, q2, q3 = np.quantile(np.repeat(e, w), [tail, 0.5, 1 - tail], method="averaged_inverted_cdf")
    return np.maximum((q2 - e) / max(q2 - q1, abs(a * q2)), (e - q2) / max(q3 - q2, abs(a * q2)))


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(("u", "transform"), [(0, None), (0.5, None), (0.5, "log"), (1, None)])
@many_flags
def test_scores_follow_the_formulas_in_any_partitions(u, transform):
    frame = returns(2000)
    expected = np.empty(2000)
    for _, rows in frame.groupby("g"):
        expected[rows.index] = plain_scores(rows, u)
    options = {"weights": "w", "by": "g", "size_power": u, "cutoff": 6, "transform": transform}
    for parts in (split(frame, []), split(frame.assign(w=frame["w"] / 7), range(200, 1800, 200))):
        scored = parts.outliers.detect(NAME, **ROLES, **options).compute()
        np.testing.assert_allclose(scored["outlier_score"], expected, 1e-8, 1e-8)
        assert (flags(scored) == (expected > 6)).all()


@pytest.mark.usefixtures("either_path")
def test_deciles_stand_in_for_tied_quartiles():
    frame = returns(1000)
    frame.loc[:599, "y"] = 1.1 * frame["x"]
    scored = frame.outliers.detect(NAME, **ROLES, weights="w")
    np.testing.assert_allclose(scored["outlier_score"], plain_scores(frame, tail=0.1), 1e-8, 1e-8)


def test_an_exact_ratio():
    frame = pd.DataFrame({"x": np.arange(1.0, 21), "y": [*range(3, 60, 3), 5000]})
    with pytest.warns(DataWarning, match="ratios are the same"):
        model = frame.outliers.fit(NAME, **ROLES)
    assert frame.outliers.suggest_edits(model)["suggested"].to_dict() == {19: 60}


def test_rows_without_a_ratio_are_not_judged_and_absurd_ones_are_flagged():
    frame = returns(200)
    frame.loc[:2, "x"], frame.loc[3:7, "y"] = [0, -1, np.nan], [0, -1, np.nan, np.inf, 1e300]
    model = frame.outliers.fit(NAME, **ROLES)
    scored = frame.outliers.score(model)
    assert np.flatnonzero(scored["outlier"].isna()).tolist() == list(range(6))
    assert flags(scored)[6:8].all()
    assert model.n_rows == 192
    np.testing.assert_allclose(scored["outlier_score"][8:], plain_scores(frame[8:].assign(w=1)))
    assert np.isfinite(frame.outliers.winsorize(model)["y"][6:]).all()


@many_flags
def test_edits_imputations_and_winsorizing():
    frame = returns(500)
    frame.loc[:9, "y"] = np.nan
    model, ratio = frame.outliers.fit(NAME, **ROLES), frame["y"] / frame["x"]
    flagged, predicted = flags(frame.outliers.score(model)), ratio.median() * frame["x"]
    edits = frame.outliers.suggest_edits(model)
    slips = edits["reason"].str.startswith("power of ten").to_numpy(bool)
    assert 0 < slips.sum() < len(edits)
    np.testing.assert_allclose(edits["suggested"][~slips], predicted[flagged][~slips])
    powers = np.log10(edits["value"] / edits["suggested"])[slips]
    np.testing.assert_allclose(powers, powers.round())
    filled = frame.outliers.impute(model, outliers="edit")["y"]
    np.testing.assert_allclose(filled[flagged], edits["suggested"])
    np.testing.assert_allclose(filled[:10], predicted[:10] * np.exp(model.scatter.item() / 2))
    assert model.scatter.item() == pytest.approx(0.01, rel=0.3)
    pulled = frame.outliers.winsorize(model)[["x", "y"]].outliers.score(model)
    assert not flags(pulled).any()
    np.testing.assert_allclose(pulled["outlier_score"][flagged], 4, rtol=1e-3)


@many_flags
def test_a_group_without_ratios_uses_the_pooled_model():
    frame = returns(100)
    frame.loc[frame["g"] == 1, "x"] = 0
    with pytest.warns(DataWarning, match="only 0 rows have positive values"):
        assert list(frame.outliers.fit(NAME, **ROLES, by="g").pooled_groups) == [1]
    with pytest.raises(DataError, match="only 0 rows have positive values"):
        frame.assign(x=0).outliers.fit(NAME, **ROLES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": None}, "one column against one numeric covariate"),
        ({"covariates": ["x", "w"]}, "one column against one numeric covariate"),
        ({"covariates": "kind"}, "categories as by="),
        ({"columns": ["y", "w"]}, "one column against one numeric covariate"),
        ({"transform": "log1p"}, "Leave transform= out"),
        ({"size_power": 2}, "size_power=2"),
        ({"cutoff": 0}, "cutoff=0"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((DataError, ValueError), match=message):
        returns(50).assign(kind=["a", "b"] * 25).outliers.fit(NAME, **ROLES | options)


def test_a_file_of_format_version_1_keeps_its_scores():
    frame, model = returns(40), load(SAVED / "v1-hidiroglou-berthelot.json")
    np.testing.assert_allclose(
        frame.outliers.score(model)["outlier_score"], plain_scores(frame), atol=1e-9
    )
