"""Impacts and likelihood influences, against leaving each row out in turn."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, counting_computes, split
from scipy import special, stats

from dask_outliers import DataError, DataWarning
from dask_outliers.engine import lumping
from dask_outliers.verbs import impacts

KIM = """.032 .105 .116 .110 .028 .035 .023 .105 .998 .021 .029 .033 .025 .022 .169 .064 .029 .097
.022 .351 .775 .023 .237 .050 .303 .064 .129 .036 .068 .046 .096 .069 .034 .030 .056 .174"""
X = ["x0", "x1", "x2"]


def quantile(y, w, level):
    order = np.argsort(y)
    y, reached = y[order], np.cumsum(w[order]) / w.sum()
    return (y[reached >= level - 1e-12][0] + y[reached > level + 1e-12][0]) / 2


def robust_mean(y, w, log):
    judged, u = (y > 0) | (not log), np.ones(len(y))
    z = np.log(y[judged]) if log else y
    distance = np.abs(z - quantile(z, w[judged], 0.5))
    mad = 1.4826 * quantile(distance, w[judged], 0.5)
    for level in (0.75, 0.9, 0.95, 0.99):
        mad = mad or quantile(distance, w[judged], level) / special.ndtri((1 + level) / 2)
    u[judged] = 3 * mad / np.maximum(distance, 3 * mad)
    return np.average(y, weights=w * u)


def share(a, b):
    return a**2 / (a + b)


def plain(statistic, y, w):
    if statistic == "correlation":
        cov = np.cov(y.T, aweights=w)
        return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    if statistic in ("robust-total", "robust-log-total"):
        return w.sum() * robust_mean(y[:, 0], w, "log" in statistic)
    totals = w @ y
    known = {"total": totals[0], "mean": totals[0] / w.sum(), "ratio": totals[0] / totals[-1]}
    return known[statistic] if statistic in known else statistic(*totals)


def survey(kind):
    frame, _ = correlated(120, 3, missing=0.08, errors=0.08)
    rng = np.random.default_rng(1)
    frame[X] = 3 * np.exp(frame[X]) - 0.5
    if kind == "ties":
        frame["x0"] = frame["x0"].round().mask(rng.random(120) < 0.45, 2)
    frame["w"] = {"equal": 1.0, "ties": frame["w"], "spread": rng.lognormal(0, 1.5, 120)}[kind]
    frame.loc[5, "w"] = 0
    return frame.assign(g=rng.choice(["a", "b", None], 120))


CASES = [(s, X[:k]) for s, k in impacts.STATISTICS.items()] + [(share, X[:2])]


@pytest.mark.parametrize("kind", ["equal", "ties", "spread"])
@pytest.mark.parametrize(("statistic", "columns"), CASES)
def test_impacts_equal_leaving_each_row_out(statistic, columns, kind):
    frame = survey(kind)
    expected = pd.Series(np.nan, frame.index).mask(frame[columns].notna().all(axis=1), 0)
    for _, part in frame.dropna(subset=columns).query("w > 0").groupby("g", dropna=False):
        y, w, n = part[columns].to_numpy(), part["w"].to_numpy(), len(part)
        for i, label in enumerate(part.index):
            rest = np.delete(w, i)
            without = plain(statistic, np.delete(y, i, 0), rest * w.sum() / rest.sum())
            expected[label] = n * (plain(statistic, y, w) - without)
    for source in (frame, split(frame.set_axis([0] * 120), [1, 1, 50])):
        found = source.outliers.impact(columns, statistic, "w", by="g")["impact"]
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("statistic", "columns"), CASES)
def test_the_curve_is_the_impact_of_one_more_row(statistic, columns):
    frame = survey("spread").dropna().query("w > 0")
    curve = frame.outliers.impact_curve(columns, statistic, "w", by="g", values=[-1, 4, 900])
    part = frame[frame["g"] == "b"]
    for value in curve["value"].values:
        row = {"x0": value, "x1": np.average(part["x1"], weights=part["w"]), "w": part["w"].mean()}
        more = pd.concat([part, pd.DataFrame([row])]).outliers.impact(columns, statistic, "w")
        assert curve.sel(group="b", value=value).item() == pytest.approx(more["impact"].iloc[-1])


def test_passes():
    frame = split(survey("ties"), [40])
    for statistic, passes in (("total", 1), ("robust-total", 2)):
        with counting_computes() as calls:
            frame.outliers.impact("x0", statistic)
        assert len(calls) == passes
    with counting_computes() as calls:
        frame.outliers.influence(X)
    assert len(calls) == 1


@pytest.mark.parametrize("statistic", ["total", "robust-total", "robust-log-total"])
def test_tiny_groups(statistic):
    frame = pd.DataFrame({"y": [1, 2, 2, np.nan, 0, 4], "g": list("abbcdd")})
    found = frame.outliers.impact("y", statistic, by="g")["impact"]
    np.testing.assert_allclose(found, [np.nan, 0, 0, np.nan, -8, 8], atol=1e-12)


def test_refusals(monkeypatch):
    frame = survey("ties")
    with pytest.raises(ValueError, match="takes 2 column"):
        frame.outliers.impact("x0", "ratio")
    with pytest.raises(DataError, match="negative"):
        frame.assign(w=-1).outliers.impact("x0", weights="w")
    with pytest.raises(DataError, match="infinite"):
        frame.assign(x0=np.inf).outliers.impact("x0")
    with pytest.raises(DataError, match="constant"):
        frame.assign(x0=0.1).outliers.influence(X)
    with pytest.raises(DataError, match="complete rows"):
        frame[:0].outliers.influence(X)
    with pytest.warns(DataWarning, match="group 'tiny'"):
        frame.assign(g=["tiny"] * 2 + ["rest"] * 118).outliers.influence(X, by="g")


@pytest.mark.parametrize("statistic", ["robust-total", "robust-log-total"])
@pytest.mark.parametrize("shape", ["skewed", "signed", "counts", "mostly zero", "constant"])
def test_a_large_groups_lumps_give_the_impacts_of_its_rows(monkeypatch, statistic, shape):
    rng = np.random.default_rng(0)
    n = 9000
    values = {
        "skewed": rng.lognormal(3, 2, n),
        "signed": rng.standard_t(2, n),
        "counts": rng.poisson(3, n) * 1.0,
        "mostly zero": rng.lognormal(3, 2, n) * (rng.random(n) < 0.2),
        "constant": np.full(n, 4.0),
    }[shape]
    frame = pd.DataFrame({"y": values, "w": rng.choice([1, 2.5, 9], n), "g": np.arange(n) % 7 // 3})
    frame.loc[:20, "g"] = 9
    roles = {"statistic": statistic, "weights": "w", "by": "g"}
    exact = frame.outliers.impact("y", **roles)["impact"]
    curve = frame.outliers.impact_curve("y", values=[-1, 0.5, 3, 900], **roles)

    monkeypatch.setattr(lumping, "WHOLE_ROWS", 0)
    monkeypatch.setattr(lumping, "PARTS", 0)
    monkeypatch.setattr(lumping, "LEAST", 100)
    lazy = dd.from_pandas(frame, npartitions=3)
    close = {"rtol": 1e-6, "atol": 1e-8 * exact.abs().max() + 1e-6}
    np.testing.assert_allclose(lazy.outliers.impact("y", **roles)["impact"], exact, **close)
    lumped = lazy.outliers.impact_curve("y", values=[-1, 0.5, 3, 900], **roles)
    np.testing.assert_allclose(lumped, curve, **close)


def test_kims_table(shared):
    costs = shared.data("milk_cost.csv").query("truck_type == 'gasoline'")
    found = costs.outliers.influence()
    assert found["scif"].round(3).tolist() == [float(value) for value in KIM.split()]
    assert (found["ecif"] == 0).all()


def equation_1(y, w, row, center, scatter):
    centred, precision = y - center, np.linalg.inv(scatter)
    a = centred @ precision @ centred.T
    return w @ (y.shape[1] - a[row, row] - np.diag(a) + a[row] ** 2 + 2 * a[row]) / 2


@pytest.mark.parametrize("method", [None, "bacon-eem", "cellwise"])
def test_influences_equal_leaving_each_row_out(method):
    frame = correlated(100, 3, missing=0.05, errors=0.05)[0].assign(g=np.arange(100) % 2)
    model = method and frame.outliers.fit(method, columns=X, weights="w", by="g")
    expected = pd.DataFrame(np.nan, frame.index, ["scif", "ecif", "dcif"])
    for group, part in frame.dropna().groupby("g"):
        y = part[X].to_numpy()
        w = (part["w"] / part["w"].mean()).to_numpy() if model else np.ones(len(y))

        def fit(w, y=y):
            return np.average(y, 0, w), np.cov(y.T, aweights=w, ddof=0)

        at = fit(w)
        if model:
            at = model.center.sel(group=group).values, model.scatter.sel(group=group).values
        for i, label in enumerate(part.index):
            without = fit(w * (np.arange(len(w)) != i))
            logs = [w @ stats.multivariate_normal(*e).logpdf(y) for e in (without, fit(w))]
            scif = 1 - np.exp(logs[0] - logs[1])
            expected.loc[label] = scif, equation_1(y, w, i, *at), equation_1(y, w, i, *without)
    for source in (frame, split(frame, [0, 3, 60])):
        found = source.outliers.influence(X, model=model, by="g")[list(expected)]
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.parametrize("method", ["bacon-eem", "epidemic", "waid"])
def test_every_kind_of_model(method):
    frame = correlated(200, 3)[0]
    frame.loc[7, "x1"] += 15
    frame["total"] = frame["x1"] + frame["x2"]
    model = frame.outliers.fit(method, columns=["x1", "x2", "total"], covariates="x0")
    found = frame.outliers.influence(model=model)
    assert found["dcif"].idxmax() == 7
    assert np.isfinite(found[["scif", "ecif", "dcif"]]).all(axis=None)
