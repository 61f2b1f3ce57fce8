"""Transforms that the fit chooses."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, many_flags, split
from scipy import integrate, stats

import dask_outliers
from dask_outliers.data.auto_transform import best_transform, beyond_logs
from dask_outliers.data.transforms import Transform


def normal(n, seed=0):
    return correlated(n, seed=seed)[0].drop(columns="w")


def chosen(values):
    return best_transform(np.sort(values)).name


@pytest.mark.parametrize("n", [40, 400, 4000])
@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng, n: rng.normal(100, 10, n), "none"),
        (lambda rng, n: rng.standard_t(4, n), "none"),
        (lambda rng, n: rng.lognormal(3, 0.05, n), "none"),
        (lambda rng, n: rng.lognormal(3, 1.5, n), "log"),
        (lambda rng, n: -rng.lognormal(3, 1.5, n), "asinh"),
        (lambda rng, n: rng.lognormal(3, 1.5, n) * (np.arange(n) % 5 > 0), "asinh"),
    ],
    ids=["normal", "t", "mild", "lognormal", "costs", "zeros"],
)
def test_the_choice_follows_the_shape(draw, expected, n):
    choices = [chosen(draw(np.random.default_rng(seed), n)) for seed in range(50)]
    assert choices.count(expected) >= 45


@pytest.mark.parametrize("factor", [1000, 10, 0.001])
def test_errors_do_not_make_the_choice(factor):
    rng = np.random.default_rng(1)
    slips = np.where(np.arange(1000) < 150, factor, 1)
    assert chosen(rng.normal(170, 10, 1000) * slips) == "none"
    assert chosen(rng.lognormal(5, 1, 1000) * slips) == "log"
    assert chosen(rng.normal(0, 1, 1000) + 8 * (slips != 1)) == "none"


@pytest.mark.parametrize("kind", ["normal", "t", "lognormal"])
@pytest.mark.parametrize("method", ["cellwise", "mixture"])
def test_clean_data_is_left_alone(method, kind):
    frame = normal(5000)
    if kind == "t":
        frame = frame.div(np.sqrt(np.random.default_rng(1).chisquare(4, 5000) / 4), axis=0)
    frame = np.exp(frame + 5) if kind == "lognormal" else frame
    model = frame.outliers.fit(method, transform="auto")
    assert model.transforms == {name: f"log({name})" for name in frame if kind == "lognormal"}
    # The mixture has tails for single cells, and none for a whole row that is far out.
    most = 0.005 if (method, kind) == ("mixture", "t") else 0.002
    assert flags(frame.outliers.score(model)).mean() < most


def test_a_stray_negative_is_flagged_and_the_scale_stays_a_log(tmp_path):
    clean = np.exp(normal(1000) + 8)
    frame = clean.copy()
    frame.loc[7, "x1"] *= -1
    model = frame.outliers.fit(transform="auto")
    assert model.n_untransformable == {}
    assert "asinh(x1 / " in repr(model)
    assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == [7]
    in_logs = clean.outliers.fit(transform="log")
    np.testing.assert_allclose(model.scatter, in_logs.scatter, atol=0.02)
    model.save(tmp_path / "model.json")
    assert dask_outliers.load(tmp_path / "model.json").layout.roles == model.layout.roles


def test_a_log_gives_way_to_values_outside_the_sample():
    frame = np.exp(normal(500))
    roles = frame.outliers.fit("normal", transform="auto").layout.roles
    widened = beyond_logs(roles, frame, np.array([0, 3, 0, 0]))
    assert [v.transform.name for v in widened.variables] == ["log", "asinh", "log", "log"]
    assert widened.variables[1].transform.scale < frame["x1"].min()


def test_auto_in_a_mapping_whatever_the_partitions(either_path):
    frame = np.exp(normal(1500))
    frame.loc[::5, "x0"] = 0
    frame["x2"] = np.log(frame["x2"])
    options = {"covariates": "x3", "transform": {"x0": "auto", "x1": "log1p", "x3": "auto"}}
    whole = frame.outliers.fit("normal", **options)
    parts = split(frame, [0, 1, 700]).outliers.fit("normal", **options)
    assert whole.transforms == parts.transforms
    assert [text.split("(")[0] for text in whole.transforms.values()] == ["asinh", "log1p", "log"]


@many_flags
@pytest.mark.filterwarnings("ignore:the transform cannot take")
def test_ratios_are_the_same_under_auto():
    frame = np.exp(normal(500) + 5)[["x0", "x1"]]
    frame.loc[::10, "x0"] = 0
    scores = [
        frame.outliers.detect("hidiroglou-berthelot", covariates="x1", transform=transform)
        for transform in ("auto", "log")
    ]
    pd.testing.assert_series_equal(*(scored["outlier_score"] for scored in scores))


def test_a_scaled_asinh():
    transform, values = Transform("asinh", 50.0), np.array([-300.0, 0, 20])
    moved = values.copy()
    transform.apply(moved)
    np.testing.assert_allclose(moved, np.arcsinh(values / 50))
    np.testing.assert_allclose(transform.invert(moved), values)
    assert transform.limit(20) == pytest.approx(moved[2])
    mass = integrate.quad(lambda z: 50 * np.sinh(1 + z / 2) * stats.norm.pdf(z), -1, 2)[0]
    mean = transform.mean(*np.array([[1.0], [0.5], [-1.0], [2.0]]))
    assert mean[0] == pytest.approx(mass / (stats.norm.cdf(2) - stats.norm.cdf(-1)))


def test_zeros_in_nearly_half_of_the_rows_do_not_hide_the_skew():
    amounts = np.random.default_rng(0).lognormal(3, 2, 510).round() + 1
    assert chosen(np.append(amounts, np.zeros(490))) == "asinh"


def test_amounts_with_zeros_are_given_no_negative_value_unless_bounds_allow_it():
    frame = np.exp(np.random.default_rng(0).normal(3, 1, (1500, 3))).round(1)
    frame = pd.DataFrame(frame, columns=["a", "b", "c"])
    frame.loc[:299, "a"], frame.loc[1000:, "a"] = 0, np.nan
    model = frame.outliers.fit("cellwise", transform="auto")
    assert frame.outliers.impute(model, method="draw")["a"].min() >= 0
    free = frame.outliers.impute(model, method="draw", bounds={"a": (None, None)})
    assert free["a"].min() < 0
