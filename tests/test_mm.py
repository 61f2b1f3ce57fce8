"""MM regression."""

import numpy as np
import pandas as pd
import pytest
from helpers import flags, many_flags, split

from dask_outliers import DataError, DataWarning

both = pytest.mark.parametrize("method", ["mm", "scale-ratio"])


def linear(n, seed=0):
    """y = 1 + 2a - b with weights; every 25th row is moved, and every 50th has high leverage."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    frame["y"] = 1 + 2 * frame["a"] - frame["b"] + rng.standard_normal(n)
    frame.loc[::25, "y"] += 60
    frame.loc[::50, "a"] -= 20
    return frame.assign(w=rng.choice([1.0, 2.0, 5.0], n))


@pytest.mark.parametrize("case", range(4))
@many_flags
def test_agrees_with_lmrob(shared, case):
    known = shared.reference("mm")[case]
    y, terms = known["formula"].replace(" ", "").split("~")
    efficiency = 0.85 if "3.44" in known["source"] else 0.95
    model = shared.data(known["data"]).outliers.fit(
        "mm", columns=y, covariates=terms.split("+"), efficiency=efficiency
    )
    np.testing.assert_allclose(model.coefficients.values.ravel(), known["coefficients"], rtol=1e-3)
    assert model.scatter.item() ** 0.5 == pytest.approx(known["s_scale"], rel=1e-3)


def test_passes_reach_the_weighted_solution_of_all_rows(request):
    frame = linear(4000)
    whole = frame.outliers.fit("mm", covariates=["a", "b"], weights="w")
    request.getfixturevalue("small_sample")
    model = frame.outliers.fit("mm", covariates=["a", "b"], weights="w")
    assert model.n_passes > whole.n_passes
    np.testing.assert_allclose(model.scatter, whole.scatter, rtol=1e-5)
    x = np.column_stack([np.ones(4000), frame[["a", "b"]]])
    u = (frame["y"] - x @ model.coefficients.values.ravel()) / model.scatter.item() ** 0.5
    psi = u * np.maximum(1 - (u / 4.685061) ** 2, 0) ** 2
    np.testing.assert_allclose((frame["w"] * psi) @ x / frame["w"].sum(), 0, atol=1e-6)


@both
@pytest.mark.usefixtures("either_path")
def test_the_same_flags_in_1_and_9_partitions(method):
    frame, roles = linear(3000), {"covariates": ["a", "b"], "weights": "w"}
    found = flags(frame.outliers.detect(method, **roles))
    assert found[::25].all()
    assert found.sum() <= 125
    assert (
        flags(split(frame, range(333, 2900, 333)).outliers.detect(method, **roles)) == found
    ).all()


@both
@pytest.mark.parametrize("n", [20, 2000])
@pytest.mark.usefixtures("either_path")
def test_an_exact_fit(method, n):
    frame = pd.DataFrame({"x": np.arange(1.0, n + 1)}).eval("y = 3 * x")
    frame.loc[n - 1, "y"] = 5000
    model = frame.outliers.fit(method, covariates="x")
    np.testing.assert_allclose(model.coefficients.values.ravel(), [0, 3], atol=1e-6)
    assert np.flatnonzero(flags(frame.outliers.score(model))).tolist() == [n - 1]


@both
@pytest.mark.usefixtures("either_path")
def test_rare_categories_each_with_an_error(method):
    rng = np.random.default_rng(1)
    level = np.append(np.repeat(np.arange(8), 5), np.full(2960, 8))
    frame = pd.DataFrame({"c": level.astype(str), "y": 20.0 * level + rng.standard_normal(3000)})
    frame.loc[:39:5, "y"] += 50
    found = flags(frame.outliers.detect(method, columns="y", covariates="c"))
    assert np.flatnonzero(found).tolist() == list(range(0, 40, 5))


@both
def test_a_row_without_a_covariate_is_judged_on_the_others(method):
    frame = linear(500).drop(columns="w")
    frame.loc[[1, 2], "a"] = np.nan
    frame.loc[2, "y"] = 60
    assert frame.outliers.detect(method, covariates=["a", "b"])["outlier"][1:3].tolist() == [
        False,
        True,
    ]


def test_residual_correlation():
    frame = linear(3000).drop(columns="w")
    error = (frame["y"] - 1 - 2 * frame["a"] + frame["b"]).where(frame.index % 25 > 0, -9)
    frame["z"] = frame["b"] + 0.8 * error + 0.6 * np.random.default_rng(5).standard_normal(3000)
    scatter = frame.outliers.fit("mm", covariates=["a", "b"]).scatter.values
    assert scatter[0, 1] / np.sqrt(scatter[0, 0] * scatter[1, 1]) == pytest.approx(0.8, abs=0.03)


@both
@many_flags
def test_ties_and_constants(method):
    with pytest.warns(DataWarning, match="70% of column 'y' is tied"):
        scored = pd.DataFrame({"y": [4.0] * 7 + [9, 2, 30]}).outliers.detect(method)
    assert np.isfinite(scored["outlier_score"]).all()
    with pytest.raises(DataError, match="'y' does not vary"):
        pd.DataFrame({"y": [4.0] * 10}).outliers.fit(method)
