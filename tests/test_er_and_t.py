"""er and student-t against their equations, known distributions and modi."""

import numpy as np
import pandas as pd
import plain
import pytest
from helpers import correlated, flags, gap
from scipy import optimize, stats

from dask_outliers.numerics.distributions import student_log_tail


def test_er_matches_modi(shared):
    (entry,) = shared.reference("er")
    model = shared.data(entry["data"]).outliers.fit("er", weights=entry["weights"])
    assert gap(model, entry["center"], entry["scatter"]) < 1e-3


@pytest.mark.usefixtures("either_path")
def test_er_solves_its_equations():
    frame = correlated(2000, missing=0.1, errors=0.03)[0].dropna(thresh=2)
    model = frame.outliers.fit("er", weights="w")
    values, normal = frame[model.columns].to_numpy(), (model.center.values, model.scatter.values)
    q = (~np.isnan(values)).sum(axis=1)
    d, d0 = np.sqrt(plain.distance2(values, *normal) * 4 / q), np.sqrt(q) + 1
    psi = np.where(d <= d0, d, d0 * np.exp(-((d - d0) ** 2) / (2 * 1.25**2)))
    assert gap(model, *plain.em_step(values, frame["w"].to_numpy() * psi / d, *normal)) < 1e-6


@pytest.mark.parametrize("method", ["er", "student-t"])
@pytest.mark.parametrize(("p", "missing"), [(1, 0), (3, 0), (10, 0.2)])
def test_the_level_holds_on_clean_data(method, p, missing):
    frame, _ = correlated(30_000, p, missing=missing)
    assert 0.007 < flags(frame.outliers.detect(method, weights="w", adjust="none")).mean() < 0.013


def heavy_tailed(n, df):
    law = stats.multivariate_t([1, 2, 3], np.eye(3) + 1, df, seed=0)
    return pd.DataFrame(law.rvs(n), columns=list("abc"))


@pytest.mark.usefixtures("either_path")
def test_student_t_maximises_the_likelihood():
    frame = heavy_tailed(4000, 4)
    model = frame.outliers.fit("student-t")
    values, normal = frame.to_numpy(), (model.center.values, model.scatter.values)
    df = float(model.to_xarray()["df"])
    best = optimize.minimize_scalar(
        lambda nu: -stats.multivariate_t(*normal, nu).logpdf(values).sum(), bounds=(2, 10)
    )
    assert df == pytest.approx(best.x, abs=1e-3)
    assert df == pytest.approx(4, abs=0.4)
    u = (df + 3) / (df + plain.distance2(values, *normal))
    assert gap(model, *plain.em_step(values, np.ones(4000), *normal, u)) < 1e-6


def test_student_t_judges_by_the_f_distribution():
    frame = heavy_tailed(20_000, 3)
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.15).dropna(how="all")
    scored = frame.outliers.detect("student-t", df=3, adjust="none")
    q = scored["n_observed"]
    np.testing.assert_allclose(scored["p_value"], stats.f.sf(scored["distance2"] / q, q, 3))
    assert (flags(scored) == (scored["p_value"] < 0.01)).all()
    assert 0.008 < flags(scored).mean() < 0.012


def test_the_t_tail_does_not_underflow():
    distance2 = np.geomspace(1, 1e300, 400)
    found = student_log_tail(distance2, np.full(400, 2), np.full(400, 30.0))
    np.testing.assert_allclose(found, -15 * np.log1p(distance2 / 30))
