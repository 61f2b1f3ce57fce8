"""The compiled kernels and their numpy twins give the same, and a small run needs no compiler."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import correlated

from dask_outliers import datasets
from dask_outliers.numerics import gaussian, twins
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.distributions import chi2_tail, uniforms
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.mixture.margins import Coding, margin_of

AWKWARD = [0.0, -0.0, np.nan, 1e-300, 1e-9, -3e-5, 1e-3, -7.0, 1e99, -1e100]


def both(work):
    with twins.in_numpy():
        plain = work()
    return work(), plain


def assert_same(work, **tolerance):
    for one, other in zip(*both(work), strict=True):
        np.testing.assert_allclose(one, other, **tolerance or {"rtol": 0})


@pytest.mark.parametrize("stream", [-4, 0, 71])
def test_random_numbers(stream):
    keys = np.array([0, 1, -1, 2**63 - 1, -(2**63), 12345])
    assert_same(lambda: [uniforms(keys, 2**63 - 1, stream)])


@pytest.mark.parametrize("usable_only", [False, True])
@pytest.mark.parametrize("n", [0, 1, 300])
def test_blocks(n, usable_only):
    rng = np.random.default_rng(0)
    values = rng.choice([np.nan, np.nan, 1, 2, 3, 4, 5, np.inf], (3, n))
    groups = rng.integers(-1, 4, n)
    options = {"weights": np.arange(n) + 1.0, "usable_only": usable_only}
    assert_same(lambda: vars(Block.of(values, groups, 4, 1, **options)).values())


def test_chi_square_tails():
    distance2, df = np.meshgrid([0, 1e-8, 0.5, 9, 300, 1199, 1201, 1e6, 1e200], [0, 1, 2, 7, 300])
    assert_same(lambda: chi2_tail(distance2.ravel(), df.ravel()), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("k", [0, 2])
def test_the_incomplete_normal(k):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(4, 5, 9))
    half[1, 3] = half[1, 2]
    half[2, 0] = 0
    scatter = half @ half.transpose(0, 2, 1)
    # A singular group's precision is all rounding, so only its root and shares are compared.
    assert_same(lambda: twins.gaussian.factorize(scatter, k)[::3], rtol=1e-6, atol=1e-6)

    values = np.where(rng.random((5, 200)) < 0.3, np.nan, rng.normal(size=(5, 200)))
    block = Block.of(values, rng.choice([0, 3], 200), 4, k, weights=rng.random(200))

    def steps():
        estimate = Estimate.of(half[..., 0], scatter, k)
        moments = gaussian.expected_moments(block, estimate, block.weights**2, block.weights)
        filled = gaussian.conditional(block, estimate)
        return gaussian.distances(block, estimate), *moments, *filled

    assert_same(steps, atol=1e-10)


@pytest.mark.parametrize("bend", [1e-120, 0.3, 1e50, np.inf])
def test_asinh(bend):
    values = np.array([*AWKWARD, np.inf, *np.random.default_rng(0).lognormal(0, 9, 600)])
    assert_same(lambda: [twins.margins.bent(values[None], np.array([bend]))], rtol=1e-11)


def test_the_coding():
    rng = np.random.default_rng(0)
    values = np.array(
        [
            rng.normal(size=700),
            rng.choice([0, 100, 3.5, 70, 1200], 700),
            rng.integers(9, size=700),
            rng.lognormal(size=700),
        ]
    )
    shapes = [((), False), ((0.0, 100.0), False), (range(9), True), ((), False)]
    margins = [
        margin_of(own, points, 0.0, closed=closed)
        for own, (points, closed) in zip(values, shapes, strict=True)
    ]
    coding = Coding.of(margins, 0, values, [False] * 4)
    values[:, : len(AWKWARD)] = AWKWARD

    def coded():
        rows, log_slope = coding.code_with_slope(values, np.zeros(700, int))
        return *rows, log_slope

    assert_same(coded, rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.parametrize("by", [None, "size_class"])
def test_a_whole_fit(by):
    firms = datasets.business_survey(600)
    columns = ["industry", "turnover", "wages", "purchases", "investment", "employees"]

    def results():
        model = firms.outliers.fit(columns=columns, transform="auto", weights="weight", by=by)
        verbs = firms.outliers
        return verbs.score(model), verbs.suggest_edits(model), verbs.impute(model, "draw")

    for one, other in zip(*both(results), strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-6)


def test_a_small_run_imports_only_what_it_needs(tmp_path):
    correlated(300, missing=0.05, errors=0.02)[0].to_csv(tmp_path / "in.csv", index=False)
    program = """
import sys, dask_outliers_cli
for words in ("run in.csv --out a", "score in.csv --model a/model.json --out b --fill draw"):
    assert dask_outliers_cli.app(words.split(), standalone_mode=False) == 0
assert not {"numba", "dask.dataframe", "distributed", "xarray"} & set(sys.modules)
import dask.dataframe, xarray
assert dask.dataframe.DataFrame.outliers and xarray.Dataset.outliers
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
