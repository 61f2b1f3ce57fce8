"""The kernels against plain numpy and scipy."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dask_outliers.numerics import distributions, gaussian, quantiles
from dask_outliers.numerics.block import Block
from dask_outliers.numerics.estimate import Estimate
from dask_outliers.numerics.fixed_point import fixed_point

SHAPES = [(1, 0.2), (2, 0.3), (4, 0.0), (5, 0.1), (7, 0.02), (12, 0.4), (70, 0.1)]


def problem(d, missing, k=0, n=900):
    rng = np.random.default_rng(d)
    roots = rng.standard_normal((3, d, 2 * d + 2))
    estimate = Estimate.of(rng.standard_normal((3, d)), roots @ roots.transpose(0, 2, 1), k)
    values = 3 * rng.standard_normal((d, n))
    values[rng.random((d, n)) < missing] = np.nan
    return values, rng.choice([0, 0, 0, 2], n), rng.random(n), estimate


@pytest.mark.parametrize(("d", "missing"), SHAPES)
def test_e_step_equals_the_row_by_row_one(d, missing):
    values, groups, w, estimate = problem(d, missing)
    distance2, observed = gaussian.measure(values, groups, estimate)
    filled, variance = gaussian.predict(values, groups, estimate)
    moments = gaussian.expected_moments(Block.of(values, groups, 3, weights=w), estimate)
    new = moments.maximize(estimate)
    assert (observed == (~np.isnan(values)).sum(axis=0)).all()
    assert moments.weight[1] == 0
    for g in (0, 2):
        own, normal = groups == g, (estimate.center[g], estimate.scatter[g])
        rows = values.T[own]
        means, spread = plain.e_step(rows, *normal)
        center, scatter = plain.em_step(rows, w[own], *normal)
        np.testing.assert_allclose(distance2[own], plain.distance2(rows, *normal), atol=1e-9)
        np.testing.assert_allclose(filled.T[own], means, atol=1e-9)
        np.testing.assert_allclose(variance.T[own], np.einsum("ijj->ij", spread), atol=1e-9)
        np.testing.assert_allclose(new.center[g], center, atol=1e-9)
        np.testing.assert_allclose(new.scatter[g], scatter, atol=1e-9)


def test_distance_given_covariates_integrates_out_the_missing_ones():
    values, groups, _, estimate = problem(6, 0.3, k=3)
    rows, center, scatter = values.T[groups == 0], estimate.center[0], estimate.scatter[0]
    expected = plain.distance2(rows, center, scatter)
    expected -= plain.distance2(rows[:, :3], center[:3], scatter[:3, :3])
    found = gaussian.measure(values, groups, estimate)[0]
    np.testing.assert_allclose(found[groups == 0], expected, atol=1e-10)


@pytest.mark.parametrize(("d", "missing"), SHAPES)
def test_compressed_rows_have_the_same_expected_moments(d, missing):
    values, groups, w, estimate = problem(d, missing)
    block = Block.of(values, groups, 3, weights=w * (w > 0.2))
    small = gaussian.compress(block, block.weights, estimate.center)
    assert np.diff(small.starts).max() <= 2 * d
    found = gaussian.expected_moments(small, estimate.shifted(estimate.center))
    for ours, expected in zip(found, gaussian.expected_moments(block, estimate), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-8)


def test_runs_hold_one_group_and_pattern_even_when_there_are_thousands():
    values, groups, *_ = problem(40, 0.05, n=20_000)
    groups[::7] = -1
    block = Block.of(values, groups, 3)
    assert sorted(block.rows) == np.flatnonzero(groups >= 0).tolist()
    np.testing.assert_array_equal(block.values, values[:, block.rows])
    assert (block.groups == groups[block.rows]).all()
    keys = np.vstack([np.isnan(block.values), block.groups]).T
    assert (keys == block.per_row(keys[block.starts[:-1]])).all()
    assert len(np.unique(keys, axis=0)) == len(block.run_group) > 5000


def test_chi2_tail_equals_scipy_and_keeps_falling_where_that_underflows():
    distance2, df = (a.ravel() for a in np.meshgrid(np.geomspace(1e-6, 1400, 80), np.r_[1:25, 999]))
    tail, log_tail = distributions.chi2_tail(distance2, df)
    np.testing.assert_allclose(tail, stats.chi2.sf(distance2, df), rtol=1e-10)
    np.testing.assert_allclose(log_tail, stats.chi2.logsf(distance2, df), rtol=1e-10, atol=1e-13)
    far = np.geomspace(1000, 1e300, 500)
    np.testing.assert_allclose(distributions.chi2_tail(far, np.full(500, 2))[1], -far / 2)
    assert (np.diff(distributions.chi2_tail(far, np.full(500, 7))[1]) < 0).all()


def test_p_values_of_ghosh_dastidar_and_schafer_table_3():
    distance2 = np.array([23.0, 81.4, 83.5, 48.3, 11.7, 25.9, 9.1, 39.3, 0.6])
    df = np.array([7, 6, 6, 7, 6, 5, 6, 6, 5])
    printed = [1.72e-3, 1.89e-15, 6.66e-16, 3.06e-8, 6.96e-2, 9.18e-5, 1.68e-1, 6.38e-7, 9.86e-1]
    np.testing.assert_allclose(distributions.chi2_tail(distance2, df)[0], printed, rtol=0.03)


@pytest.mark.parametrize("limits", [(-1, 2), (-np.inf, 0.5), (8, np.inf), (-41, -40)])
def test_truncated_normal_equals_scipy(limits):
    low, high = (np.array([float(limit)]) for limit in limits)
    law = stats.truncnorm(*limits)
    assert distributions.truncated_mean(low, high)[0] == pytest.approx(law.mean())
    assert distributions.truncated_quantile(0.3, low, high)[0] == pytest.approx(law.ppf(0.3))


def test_keyed_uniforms_are_uniform_and_independent_across_streams_and_seeds():
    keys = np.arange(20_000)
    draws = np.array([distributions.uniforms(keys, *salt) for salt in [(0, 0), (0, 1), (1, 0)]])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    assert np.abs(np.corrcoef([*draws, np.roll(draws[0], 1)]) - np.eye(4)).max() < 0.03


@settings(deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from([np.nan, -2.5, 0, 1, 3, 7.25]), st.integers(0, 4)), max_size=40
    ),
    st.sampled_from([0.125, 0.25, 0.5, 0.75]),
)
def test_weighted_quantile_equals_the_sorted_answer(pairs, level):
    values, weights = np.array(pairs, float).reshape(-1, 2).T
    block = Block.of(values[None], np.zeros(len(values), int), 1, weights=weights / 3)
    found = quantiles.quantile(block, block.values, level)[0, 0]
    np.testing.assert_equal(found, plain.quantile(values, weights, level))


def test_mad_widens_where_ties_make_it_zero():
    values = np.array([[4, 4, 4, 4, 4, 4, 4, 9, 2, 30.0], [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]])
    median, mad = quantiles.median_and_mad(Block.of(values, np.zeros(10, int), 1), values)
    np.testing.assert_allclose(median, [[4, 5.5]])
    np.testing.assert_allclose(mad, [[2 / stats.norm.ppf(0.875), 2.5 * 1.4826]])


def test_acceleration_solves_a_slow_contraction_in_few_steps():
    start = Estimate.of(np.zeros((2, 1)), np.ones((2, 1, 1)))
    target, rate = np.array([[0.5, 2.0], [-0.2, 1.5]]), np.array([[0.999], [0.5]])
    solution = fixed_point(
        lambda at, _: at.from_vector(target + rate * (at.vector - target)), start, max_iter=50
    )
    assert solution.converged.all()
    np.testing.assert_allclose(solution.estimate.vector, target, atol=1e-6)
