"""Results of other programs on real files."""

import numpy as np
import pytest
from helpers import flags, gap, many_flags

pytestmark = pytest.mark.usefixtures("either_path")


def run(shared, entry, method, frame=None, **settings):
    frame = shared.data(entry["data"]) if frame is None else frame
    options = {"columns": entry["columns"], "weights": entry.get("weights")}
    model = frame.outliers.fit(method, **options, **settings)
    return model, np.flatnonzero(flags(frame.outliers.score(model))).tolist()


def test_normal_matches_norm(shared):
    (entry,) = shared.reference("normal_em")
    model, _ = run(shared, entry, "normal")
    assert gap(model, entry["center"], entry["scatter"]) < 1e-6


@pytest.mark.parametrize("case", range(3))
@many_flags
def test_bacon_matches_wbacon(shared, case):
    entry = shared.reference("bacon")[case]
    model, outliers = run(shared, entry, "bacon-eem", alpha=0.05, start="unscaled")
    assert outliers == entry["outliers"]
    assert gap(model, entry["center"], entry["scatter"]) < 1e-8


@many_flags
def test_bacon_finds_the_bushfire_groups_despite_missing_cells(shared):
    (entry,) = shared.reference("bacon_eem")
    _, outliers = run(shared, entry, "bacon-eem", start="unscaled")
    assert {*range(6, 12), *range(31, 38)} <= set(outliers) <= set(entry["outliers"])


def test_estimated_contamination_matches_selemix(shared):
    (entry,) = shared.reference("contaminated_estimated")
    frame = shared.data(entry["data"])
    frame = frame[(frame[entry["columns"]] > 0).all(axis=1)]
    settings = {"delta": "estimate", "lam": "estimate", "transform": "log"}
    model, outliers = run(shared, entry, "contaminated-normal", frame, **settings)
    assert gap(model, entry["center"], entry["scatter"]) < 1e-4
    for name in ("delta", "lam"):
        assert float(model.to_xarray()[name]) == pytest.approx(entry[name], abs=1e-4)
    assert (model.n_rows, len(outliers)) == (entry["rows"], entry["n_outliers"])
