"""The grid of the contaminated normal's settings."""

import itertools

import pytest
from helpers import correlated, counting_computes, flags, split

GRID = {"delta": [0.01, 0.1], "lam": [0.5, 0.25, 0.01]}


@pytest.fixture
def frame():
    return correlated(1200, missing=0.1, errors=0.04, shift=4)[0].assign(g=["a", "b"] * 600)


@pytest.mark.parametrize("options", [{}, {"by": "g", "covariates": "x3", "cutoff": 0.8}])
def test_each_point_equals_a_fit_of_its_own(frame, options, either_path):
    grid = split(frame, [0, 500]).outliers.sensitivity(**GRID, weights="w", **options)
    assert grid["n_outliers"].dims == grid["n_edits"].dims == ("delta", "lam")
    assert grid["converged"].all()
    for delta, lam in itertools.product(*GRID.values()):
        model = frame.outliers.fit(
            "contaminated-normal", delta=delta, lam=lam, weights="w", **options
        )
        point = grid.sel(delta=delta, lam=lam)
        assert point["n_outliers"] == flags(frame.outliers.score(model)).sum() > 0
        assert point["n_edits"] == len(frame.outliers.suggest_edits(model))


def test_the_grid_shares_its_passes(frame, small_sample):
    parts, alone = split(frame, [500]), []
    for delta, lam in itertools.product(*GRID.values()):
        with counting_computes() as computes:
            parts.outliers.sensitivity(delta, lam, weights="w")
        alone.append(len(computes))
    with counting_computes() as computes:
        parts.outliers.sensitivity(**GRID, weights="w")
    assert len(computes) <= max(alone) + 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"delta": [0.1, 1.5]}, ValueError, "delta=1.5"),
        ({"delta": [0.1, "estimate"]}, ValueError, "delta='estimate'"),
        ({"lam": []}, ValueError, "lam= needs at least one"),
        ({"alpha": 0.1}, TypeError, "'alpha'"),
    ],
)
def test_wrong_settings(frame, options, error, message):
    with pytest.raises(error, match=message):
        frame.outliers.sensitivity(**options)
