"""What every multivariate detector must do, whatever its own settings."""

import numpy as np
import pandas as pd
import pytest
from helpers import DETECTORS, correlated, flags, split

import dask_outliers

pytestmark = pytest.mark.parametrize("method", DETECTORS)


@pytest.mark.usefixtures("either_path")
def test_gross_errors_rank_first_under_any_partitioning_and_scale_of_weights(method):
    frame, wrong = correlated(3000, 6, missing=0.1, errors=0.03, shift=12)
    scored = frame.outliers.detect(method, weights="w")
    top = scored.nlargest((wrong >= 0).sum(), "outlier_score").index
    assert (wrong[top] >= 0).mean() >= 0.9
    parts = split(frame.assign(w=frame["w"] / 3000), [0, 1, 400, 900, 1000, 1700, 2000, 2999])
    again = parts.outliers.detect(method, weights="w").compute()
    assert (flags(again) == flags(scored)).all()
    np.testing.assert_allclose(again["outlier_score"], scored["outlier_score"], 1e-6, 1e-6)


@pytest.mark.usefixtures("either_path")
def test_a_saved_model_with_groups_and_covariates_serves_every_verb(method, tmp_path):
    frame, wrong = correlated(1600, missing=0.05, errors=0.01, shift=30)
    frame = frame.assign(g=np.arange(1600) % 2, z=np.cos(np.arange(1600)))
    frame["x0"] += 3 * frame["g"] + frame["z"]
    model = frame.outliers.fit(method, weights="w", by="g", covariates="z")
    model.save(tmp_path / "model.json")
    loaded = dask_outliers.load(tmp_path / "model.json")
    scored = frame.outliers.score(loaded)
    pd.testing.assert_frame_equal(scored, frame.outliers.score(model))
    top = scored.nlargest((wrong >= 0).sum(), "outlier_score").index
    assert (wrong[top] >= 0).mean() >= 0.9
    assert set(frame.outliers.suggest_edits(loaded).index) == set(np.flatnonzero(flags(scored)))
    assert frame.outliers.impute(loaded, outliers="edit")[model.columns].notna().all(axis=None)
    changed = (frame.outliers.winsorize(loaded).filter(like="_status") == "winsorized").any(axis=1)
    assert not (changed & ~flags(scored)).any()
