"""The mixture's kernels and forecasts, against plain numpy and scipy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from dask_outliers.numerics import twins
from dask_outliers.numerics.arrays import last_inside
from dask_outliers.numerics.mixture.classes import Classes
from dask_outliers.numerics.mixture.forecasts import forecast
from dask_outliers.numerics.mixture.margins import Coded, Coding, margin_of
from dask_outliers.numerics.mixture.normals import Normals

DF = 7.0
N_SCORES = 2  # of one column with three levels
WIDTH = 6


@pytest.fixture(autouse=True, params=["compiled", "numpy"])
def twin(request):
    with twins.in_numpy(request.param == "numpy"):
        yield


def random_classes(rng, sizes, n_members):
    first = np.cumsum([0, *(np.array(sizes) * n_members)])
    n = first[-1]
    half = rng.normal(size=(n, WIDTH, WIDTH + 3))
    share = np.concatenate([rng.dirichlet(np.ones(k)) for k in sizes for _ in range(n_members)])
    return Classes(
        n_members=n_members,
        n_scores=N_SCORES,
        first=first,
        share=share,
        count=share * 100,
        center=rng.normal(size=(n, WIDTH)),
        scatter=half @ half.transpose(0, 2, 1) / WIDTH,
        chances=rng.dirichlet(np.ones(3), n).T,
        df=DF,
    )


@pytest.fixture(params=[([1], 1), ([3, 1], 1), ([4, 2], 3), ([11, 5], 2)], ids=str)
def case(request):
    rng = np.random.default_rng(0)
    sizes, n_members = request.param
    points = rng.normal(size=(25, WIDTH))
    points[:, N_SCORES:][rng.random((25, WIDTH - N_SCORES)) < 0.3] = np.nan
    states = rng.integers(-1, 3, (25, 1))
    points[states[:, 0] < 0, :N_SCORES] = np.nan
    rows = Coded(points, states, rng.integers(len(sizes), size=25))
    return random_classes(rng, sizes, n_members), rows


def given(classes, k, x, known, wanted):
    """The centre and scatter of some points of class `k`, given others."""
    scatter = classes.scatter[k]
    slopes = np.linalg.solve(scatter[known][:, known], scatter[known][:, wanted])
    center = classes.center[k, wanted] + (x - classes.center[k])[known] @ slopes
    return center, scatter[wanted][:, wanted] - scatter[wanted][:, known] @ slopes


def plain(classes, rows, i, x=None):
    """(members, classes) arrays for a row: class numbers, log densities, squared distances."""
    x = rows.points[i] if x is None else x
    group = rows.groups[i]
    own = np.arange(*classes.first[group : group + 2]).reshape(classes.n_members, -1)
    scores = ~np.isnan(x) & (np.arange(WIDTH) < N_SCORES)
    numbers = ~np.isnan(x) & ~scores
    logs = np.log(classes.share[own])
    distances = np.zeros(own.shape)
    if rows.states[i, 0] >= 0:
        logs += np.log(classes.chances[rows.states[i, 0], own])
    for place, k in np.ndenumerate(own) if numbers.any() else ():
        center, scatter = given(classes, k, x, scores, numbers)
        logs[place] += stats.multivariate_t(center, scatter, DF).logpdf(x[numbers])
        distances[place] = (x[numbers] - center) @ np.linalg.solve(scatter, x[numbers] - center)
    return own, logs, distances


def test_densities_and_distances(case):
    classes, rows = case
    survey = classes.survey(rows)
    for i in range(len(rows.groups)):
        _, logs, distances = plain(classes, rows, i)
        np.testing.assert_allclose(survey.log_densities[i], special.logsumexp(logs, 1), atol=1e-9)
        mean = (special.softmax(logs, 1) * distances).sum() / classes.n_members
        assert survey.distance2[i] == pytest.approx(mean, abs=1e-9)


def test_each_cells_distance_from_its_prediction(case):
    classes, rows = case
    found = classes.survey(rows, cells=True).away2
    for i, j in np.argwhere(~np.isnan(rows.points[:, N_SCORES:])):
        _, logs, distances = plain(classes, rows, i)
        x = rows.points[i].copy()
        x[N_SCORES + j] = np.nan
        rest = plain(classes, rows, i, x)[2]
        away2 = (distances - rest) * (DF + (~np.isnan(x[N_SCORES:])).sum()) / (DF + rest)
        mean = (special.softmax(logs, 1) * away2).sum() / classes.n_members
        assert found[i, j] == pytest.approx(mean, abs=1e-8)


def test_the_e_step(case):
    classes, rows = case
    weights = np.linspace(0.5, 2, len(rows.groups))
    count = np.zeros(len(classes.share))
    sums = np.zeros(classes.center.shape)
    cross = np.zeros(classes.scatter.shape)
    for i, x in enumerate(rows.points):
        own, logs, distances = plain(classes, rows, i)
        gaps = np.isnan(x)
        robust = (DF + (~gaps[N_SCORES:]).sum()) / (DF + distances)
        shares = weights[i] * special.softmax(logs, 1)
        for k, share, u in zip(own.flat, shares.flat, robust.flat, strict=True):
            residual = x - classes.center[k]
            center, scatter = given(classes, k, x, ~gaps, gaps)
            residual[gaps] = center - classes.center[k, gaps]
            count[k] += share
            sums[k] += share * u * residual
            cross[k] += share * u * np.outer(residual, residual)
            cross[k][np.ix_(gaps, gaps)] += share * scatter
    found = classes.expect(rows, weights)
    np.testing.assert_allclose(found.n_rows, count, atol=1e-9)
    np.testing.assert_allclose(found.sums.T, sums, atol=1e-9)
    np.testing.assert_allclose(found.cross.transpose(2, 0, 1), np.tril(cross), atol=1e-9)


def test_each_classs_prediction(case):
    classes, rows = case
    some = rows.take(np.flatnonzero(np.isnan(rows.points[:, -1]) & (rows.groups == 0)))
    laws = classes.predict(some, np.full(len(some.groups), WIDTH - 1))
    weights, centers, _ = (x[..., : classes.sizes[0]].reshape(len(x), -1) for x in laws)
    assert len(weights)
    for i, x in enumerate(some.points):
        own, logs, _ = plain(classes, some, i)
        shares = special.softmax(logs, 1).ravel() / classes.n_members
        np.testing.assert_allclose(weights[i], shares, atol=1e-9)
        expected = [given(classes, k, x, ~np.isnan(x), [WIDTH - 1])[0][0] for k in own.flat]
        np.testing.assert_allclose(centers[i], expected, atol=1e-9)


@pytest.mark.parametrize("level", [0.001, 0.025, 0.5, 0.975])
def test_quantiles_of_cut_normals_are_those_found_by_halving(level):
    rng = np.random.default_rng(0)
    n = 500
    low, high = np.sort(rng.normal(0, 2, (2, 3 * n)), axis=0)
    weight = rng.dirichlet([0.4] * 3, n).ravel()
    center, scale = rng.normal(size=3 * n), rng.lognormal(-1, 1, 3 * n)
    normals = Normals(n, np.arange(3 * n) // 3, weight, center, scale, low, high)
    each = stats.truncnorm(low, high, center, scale)

    def is_past(points):
        return (weight * each.cdf(points.repeat(3))).reshape(n, 3).sum(axis=1) >= level

    exact = last_inside(is_past, *np.outer([-99, 99], np.ones(n)), steps=36)
    np.testing.assert_allclose(normals.quantile(np.full(n, level)), exact, atol=1e-7)


@pytest.mark.parametrize("high", [np.inf, 400.0])
def test_a_forecasts_mean_and_quantiles_are_those_of_its_draws(high):
    rng = np.random.default_rng(1)
    values = rng.lognormal(5, 0.7, (4, 500))
    values[3] = np.where(rng.random(500) < 0.4, rng.choice([0.0, 100.0], 500), values[3])
    points = [(), (), (), (0.0, 100.0)]
    margins = [margin_of(v, own, 0, closed=False) for v, own in zip(values, points, strict=True)]
    margins = [replace(margin, reach=np.array([-3.0, 3.0])) for margin in margins]
    coding = Coding.of(margins, 0, values, [False] * 4)
    n = 40_000
    rows = np.tile([[120.0], [np.nan], [200.0], [np.nan]], n)
    classes = random_classes(rng, [3], 2)
    law = forecast(coding, classes, rows, np.zeros(n, np.int64), 3, 0, high)
    one = forecast(coding, classes, rows[:, :1], np.zeros(1, np.int64), 3, 0, high)
    drawn = law.draw(*rng.random((2, n)))
    assert 0 <= drawn.min() <= drawn.max() <= high
    assert one.mean()[0] == pytest.approx(drawn.mean(), abs=4 * drawn.std() / n**0.5)
    assert one.chances[0, 0] == pytest.approx((drawn == 0).mean(), abs=0.01)
    for level in (0.05, 0.5, 0.95):
        value = one.quantiles([level])[0, 0]
        assert (drawn < value).mean() - 0.01 <= level <= (drawn <= value).mean() + 0.01
