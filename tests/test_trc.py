"""Transformed rank correlations."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, flags, gap, many_flags, split
from scipy import stats
from test_quantiles import by_sorting, plain_ranks

from dask_outliers import DataWarning


def location_and_scale(x, w):
    median = np.array([by_sorting(column, w, 0.5) for column in x.T])
    return median, 1.4826 * np.array([by_sorting(column, w, 0.5) for column in abs(x - median).T])


def plain_trc(x, w):
    (median, mad), seen, p = location_and_scale(x, w), ~np.isnan(x), x.shape[1]
    ranks, r = np.array([plain_ranks(column, w) for column in x.T]), np.eye(p)
    for j, k in zip(*np.triu_indices(p, 1), strict=True):
        both = seen[:, j] & seen[:, k]
        c = np.cov(ranks[j, both], ranks[k, both], aweights=w[both])
        r[j, k] = r[k, j] = 2 * np.sin(np.pi / 6 * c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]))
    z = (x - median) / mad
    for i, j in zip(*np.nonzero(~seen), strict=True):
        k = np.argmax(abs(r[j]) * seen[i])
        z[i, j] = r[j, k] * z[i, k]
    axes = np.linalg.eigh(r * np.outer(mad, mad))[1]
    middle, spread = location_and_scale(z * mad @ axes, w)
    return median + axes @ middle, axes * spread**2 @ axes.T


def test_equals_the_plain_algorithm(either_path):
    frame = correlated(1500, missing=0.15, errors=0.03)[0].dropna(thresh=2) * [1, 10, 3, 0.2, 1]
    model = split(frame, [0, 1, 500]).outliers.fit("trc", weights="w")
    assert gap(model, *plain_trc(frame.values[:, :4], frame.w.values)) < 1e-9


@pytest.mark.parametrize(("case", "least"), [(0, 0.99), (1, 0.95)])
@many_flags
def test_ranks_rows_as_modi_does(shared, case, least):
    known = shared.reference("trc")[case]
    scored = shared.data(known["data"]).outliers.detect(
        "trc", columns=known["columns"], weights=known.get("weights")
    )
    assert stats.spearmanr(scored.distance2, known["distance2"])[0] >= least


def test_ranks_gross_errors_first_in_any_partitioning(either_path):
    frame, wrong = correlated(3000, 10, missing=0.1, errors=0.05)
    scored = frame.outliers.detect("trc", weights="w")
    assert (wrong[scored.outlier_score.nlargest((wrong >= 0).sum()).index] >= 0).mean() >= 0.9
    parted = split(frame.assign(w=frame.w / 7), range(300, 2700, 300))
    assert (flags(parted.outliers.detect("trc", weights="w")) == flags(scored)).all()


@many_flags
def test_finds_a_tight_cluster_of_a_fifth():
    frame = correlated(3000, 5)[0]
    frame.iloc[:600, :5] = 0.1 * frame.iloc[:600, :5] + [8, -8, 8, 8, -8]
    found = flags(frame.outliers.detect("trc", weights="w"))
    assert found[:600].all()
    assert found[600:].mean() < 0.005


@pytest.mark.parametrize(("n", "p", "missing"), [(40, 10, 0), (281, 4, 0.3), (3000, 6, 0.1)])
def test_false_alarms_are_near_the_level(n, p, missing):
    frame = correlated(30_000, p, missing=missing)[0].assign(g=np.arange(30_000) // n)
    frame = frame[frame.g < 30_000 // n]
    scored = frame.outliers.detect("trc", weights="w", by="g", adjust="none")
    assert np.isfinite(scored.outlier_score[scored.n_observed > 0]).all()
    assert 0.005 < flags(scored).mean() < 0.02
    alarms = flags(frame.outliers.detect("trc", weights="w", by="g")).sum()
    assert alarms <= 1 + 0.04 * frame.g.nunique()


@many_flags
def test_published_cutoff(either_path):
    frame = correlated(1000, missing=0.1)[0].dropna(thresh=2)
    scored = frame.outliers.detect("trc", weights="w", rule="published", adjust="none", alpha=0.1)
    d2, law = (scored.distance2 * 4 / scored.n_observed).to_numpy(float), stats.f(4, len(frame) - 4)
    cutoff = by_sorting(d2, frame.w.values, 0.5) * law.isf(0.1) / law.median()
    assert (flags(scored) == (d2 > cutoff)).all()


def test_groups_are_fitted_apart_and_a_degenerate_one_is_pooled(either_path):
    frame = correlated(2400, missing=0.1)[0].assign(g=np.arange(2400) % 3)
    frame.loc[frame.g == 2, "x1"] = np.nan
    with pytest.warns(DataWarning, match="pooled"):
        scored = frame.outliers.detect("trc", weights="w", by="g")
    alone = frame[frame.g == 1].drop(columns="g").outliers.detect("trc", weights="w")
    np.testing.assert_allclose(scored.distance2[alone.index], alone.distance2, rtol=1e-8)


def test_covariates_predict(either_path):
    frame, wrong = correlated(2000, 3, missing=0.1, errors=0.03, shift=12)
    size, kind = np.random.default_rng(1).normal(size=2000), np.arange(2000) % 3
    frame = frame.assign(x0=frame.x0 + 20 * size + 9 * kind, size=size, kind=pd.Categorical(kind))
    model = frame.outliers.fit("trc", weights="w", covariates=["size", "kind"])
    np.testing.assert_allclose(model.coefficients[:, 0], [0, 20, 9, 18], atol=0.3)
    assert (flags(frame.outliers.score(model)) == (wrong >= 0)).all()


def test_far_apart_units_and_wild_values_do_no_harm():
    frame = correlated(2000)[0]
    frame.loc[0, "x1"], frame.loc[1, "x2"] = np.inf, 1e80
    near, far = (
        (frame * [1 / unit, unit, 1, unit**2, 1]).outliers.detect("trc", weights="w")
        for unit in (1e3, 1e6)
    )
    np.testing.assert_allclose(far.distance2[2:], near.distance2[2:], rtol=0.02)
    assert np.flatnonzero(flags(far)).tolist() == [0, 1]


def test_one_tied_column():
    with pytest.warns(DataWarning, match="70% of column 'x' is tied"):
        scored = pd.DataFrame({"x": [4.0] * 7 + [9, 2, 3000]}).outliers.detect("trc")
    assert np.flatnonzero(flags(scored)).tolist() == [9]


@pytest.mark.parametrize(("slope", "words"), [(0, "'c' does not vary"), (3, r"c = 3 x0 \+ 1")])
def test_a_degenerate_column_is_named(slope, words):
    frame = correlated(200, 3)[0]
    with pytest.warns(DataWarning, match=words):
        frame.assign(c=1 + slope * frame.x0).outliers.fit("trc", weights="w")
