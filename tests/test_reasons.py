"""Reasons and exact repairs, against errors that were planted."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import split
from pandas.testing import assert_frame_equal
from scipy import stats

from dask_outliers.numerics.digits import transpositions
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.evidence import DF, clean_log_density

TYPICAL = {"height": 172.3, "weight": 75.4, "waist": 95.1, "leg": 38.2, "arm": 29.6, "reach": 520.0}
REAL = ["bmxwt", "bmxht", "bmxwaist", "bmxleg", "bmxarml", "bmxarmc", "bmdavsad"]


@pytest.fixture(scope="module")
def bodies():
    rng = np.random.default_rng(0)
    logs = 0.1 * rng.normal(size=(3000, 1)) + 0.035 * rng.standard_t(8, (3000, 6))
    return (pd.DataFrame(np.exp(logs), columns=list(TYPICAL)) * pd.Series(TYPICAL)).round(1)


@pytest.fixture(scope="module", params=["auto", "bacon-eem"])
def model(request, bodies):
    return bodies.outliers.fit(request.param)


def person(**changes):
    return pd.DataFrame([TYPICAL | changes])


def is_slip(edits):
    return ~edits["reason"].str.match("far|ambiguous")


def repairs(edits):
    return dict(zip(edits["variable"], edits["suggested"], strict=True))


def planted(clean, error, n=200):
    rng, values = np.random.default_rng(1), clean.to_numpy(copy=True)
    p, rows = values.shape[1], rng.choice(len(values), n, replace=False)
    j, other = rng.integers(p, size=n), rng.integers(1, p, n)
    if error == "swap":
        k = (j + other) % p
        values[rows, j], values[rows, k] = values[rows, k], values[rows, j]
    elif error == "added":
        noise = rng.choice([-1, 1], n) * rng.uniform(3, 10, n) * values.std(axis=0)[j]
        values[rows, j] = np.abs(values[rows, j] + noise).round(1) + 0.1
    elif error == "multiplied":
        values[rows, j] = (values[rows, j] * rng.lognormal(size=n)).round(1)
    else:
        values[rows, j] *= error
    return pd.DataFrame(values, columns=clean.columns), rows


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.parametrize("method", ["auto", "bacon-eem"])
@pytest.mark.parametrize("file", ["simulated", "real"])
def test_slips_are_undone_and_noise_is_not_taken_for_one(request, bodies, file, method, transform):
    clean = bodies
    if file == "real":
        survey = request.getfixturevalue("shared").data("nhanes_2015_2016.csv")
        clean = survey.query("ridageyr >= 20")[REAL].dropna().reset_index(drop=True)
    model = planted(clean, 10, 100)[0].outliers.fit(method, transform=transform)
    for error in (1000, 10, "swap", "added", "multiplied"):
        spoilt, rows = planted(clean, error)
        edits = spoilt.iloc[rows].outliers.suggest_edits(model)
        assert edits.index.nunique() > 80
        if error in ("added", "multiplied"):
            assert is_slip(edits).groupby(level=0).any().mean() < 0.1
        else:
            truth = clean.to_numpy()[edits.index, clean.columns.get_indexer(edits["variable"])]
            assert (edits["suggested"] == truth).mean() >= 0.9


@pytest.mark.parametrize(
    ("wrong", "right", "reason"),
    [
        (17.2, 172.0, "power of ten: 10 times too small"),
        (172.3 * 0.1, 172.3, "power of ten: 10 times too small"),
        (172300.0, 172.3, "power of ten: 1000 times too large"),
        (-172.3, 172.3, "sign"),
        (712.3, 172.3, "transposed digits"),
    ],
)
def test_a_slip_in_one_cell(model, wrong, right, reason):
    edits = person(height=wrong).outliers.suggest_edits(model)
    assert edits[["variable", "value", "suggested", "reason"]].values.tolist() == [
        ["height", wrong, right, reason]
    ]
    assert edits["lower"].item() < right < edits["upper"].item()
    assert edits["distance2_after"].item() < 2


def test_a_swap_gives_two_edits(model):
    edits = person(height=75.4, weight=172.3).outliers.suggest_edits(model)
    assert list(edits["rank"]) == [1, 2]
    assert repairs(edits) == {"height": 172.3, "weight": 75.4}
    assert edits.set_index("variable")["reason"]["height"] == "swapped with 'weight'"
    assert edits.set_index("variable")["reason"]["weight"] == "swapped with 'height'"


def test_two_slips_and_noise_in_one_row(model):
    edits = person(height=1723.0, leg=38200.0).outliers.suggest_edits(model)
    assert repairs(edits) == {"height": 172.3, "leg": 38.2}
    edits = person(height=333.3, leg=38200.0).outliers.suggest_edits(model)
    assert repairs(edits) == {"height": pytest.approx(172, abs=4), "leg": 38.2}
    assert list(edits["variable"][is_slip(edits)]) == ["leg"]


@pytest.mark.parametrize("spared", [[], ["arm"], ["arm", "leg"]])
def test_a_form_in_the_wrong_unit(model, spared):
    right = {name: value for name, value in TYPICAL.items() if name not in spared}
    edits = person(**{name: x * 1000 for name, x in right.items()}).outliers.suggest_edits(model)
    assert repairs(edits) == right


@pytest.mark.parametrize("factors", [[2.54], [1 / 2.54], {"height": [2.54, 12]}, {"height": 2.54}])
def test_listed_units_are_tried_both_ways(model, factors):
    rows = pd.concat([person(height=68.0), person(height=172.3 * 2.54)])
    edits = rows.outliers.suggest_edits(model, factors=factors)
    assert list(edits["suggested"]) == [172.72, 172.3]
    assert edits["reason"].str.startswith("unit factor").all()
    filled = rows.outliers.impute(model, outliers="edit", factors=factors)
    assert list(filled["height"]) == [172.72, 172.3]
    assert not is_slip(rows.outliers.suggest_edits(model, factors={"leg": [2.54]})).any()


@pytest.mark.parametrize("factors", [[0], [-2], [1], [np.nan], [np.inf], "inch", {"hight": [2]}])
def test_wrong_factors(model, factors):
    with pytest.raises(ValueError, match="factors"):
        person().outliers.suggest_edits(model, factors=factors)


@pytest.mark.parametrize("method", ["mean", "draw"])
def test_imputing_writes_the_repair_and_predicts_from_it(model, method):
    filled = person(height=1800.0, waist=np.nan).outliers.impute(model, method, "edit")
    expected = person(height=180.0, waist=np.nan).outliers.impute(model, method, "edit")
    assert_frame_equal(filled[list(TYPICAL)], expected[list(TYPICAL)], check_exact=True)
    assert (filled["height_status"].item(), filled["waist_status"].item()) == ("edited", "imputed")


def test_a_repair_is_within_the_bounds_and_never_a_code(bodies, model):
    row = person(height=1723.0)
    assert not is_slip(row.outliers.suggest_edits(model, bounds={"height": (0, 170)})).any()
    coded = bodies.outliers.fit("bacon-eem", missing_values=[172.3])
    assert not is_slip(row.outliers.suggest_edits(coded)).any()


@pytest.mark.parametrize(
    ("dtype", "wrong", "right"),
    [
        ("float32", 17.2, 172),
        ("Int64", 172345, 172),
        (pd.ArrowDtype(pa.decimal128(9, 1)), Decimal("1723.0"), Decimal("172.3")),
    ],
    ids=str,
)
def test_repairs_keep_the_dtype(model, dtype, wrong, right):
    row = person().assign(height=pd.array([wrong], dtype))
    assert row.outliers.suggest_edits(model)["suggested"].item() == float(right)
    filled = row.outliers.impute(model, outliers="edit")["height"]
    assert (filled.dtype, filled.item()) == (row["height"].dtype, right)


def test_groups_covariates_gaps_and_partitions(bodies):
    side = np.arange(len(bodies)) % 2
    clean = bodies.mul(1 + 9 * side, axis=0).round(1).assign(side=side)
    clean = clean.assign(leg=clean["leg"].mask(clean.index % 5 == 0))
    model = clean.outliers.fit("bacon-eem", by="side", covariates="reach", transform="log")
    spoilt = clean[:200].assign(height=clean["height"] * 1000)
    edits = spoilt.outliers.suggest_edits(model)
    assert (edits.query("rank == 1")["suggested"] == clean["height"][:200]).mean() > 0.95
    assert_frame_equal(split(spoilt, [0, 1, 77]).outliers.suggest_edits(model).compute(), edits)


def test_only_the_models_that_weigh_cells_give_posteriors(model):
    edits = person(height=333.3).outliers.suggest_edits(model)
    assert ("posterior" in edits) == (model.method in ("mixture", "cellwise"))
    if "posterior" in edits:
        assert 0.9 < edits["posterior"].item() <= 1


def test_transpositions():
    found = transpositions(np.array([172.3, -170.0, 0.057, 905.0, 7.0, np.pi]))
    assert [sorted(each[~np.isnan(each)]) for each in found.T] == [
        [127.3, 173.2, 712.3],
        [-710, -107],
        [0.075],
        [950],
        [],
        [],
    ]


def test_the_clean_density_is_a_marginal_t():
    rng = np.random.default_rng(0)
    root, values = rng.normal(size=(2, 4, 6)), rng.normal(size=(4, 30))
    estimate = Estimate.of(rng.normal(size=(2, 4)), root @ root.transpose(0, 2, 1))
    values[1:][rng.random((3, 30)) < 0.4], groups = np.nan, np.arange(30) % 2
    expected = []
    for row, g in zip(values.T, groups, strict=True):
        seen = ~np.isnan(row)
        law = stats.multivariate_t(estimate.center[g, seen], estimate.scatter[g][seen][:, seen], DF)
        expected.append(law.logpdf(row[seen]))
    np.testing.assert_allclose(clean_log_density(values, groups, estimate)[0], expected)


def test_a_tiny_record_is_not_rescaled_into_a_giant():
    rng = np.random.default_rng(0)
    logs = 0.45 * rng.normal(size=(2000, 1)) + 0.2 * rng.normal(size=(2000, 8))
    model = pd.DataFrame(500 * np.exp(logs)).outliers.fit("bacon-eem", transform="log")
    edits = pd.DataFrame([[0.0006] * 8, [0.003] * 8]).outliers.suggest_edits(model)
    assert edits.loc[0, "suggested"].tolist() == [600] * 8
    assert not is_slip(edits.loc[1]).any()
