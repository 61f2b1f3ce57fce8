"""The examples, run as a user runs them."""

import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_mu281_is_hulligers_population_and_bacon_does_as_well_as_in_his_table(shared):
    example = runpy.run_path(str(EXAMPLES / "mu281.py"))
    frame = example["population"](shared.root / "data" / "mu284.csv")
    model = frame.outliers.fit("normal", columns=example["REPORTED"], weights="w")
    sd = np.sqrt(np.diag(model.scatter))
    correlations = (model.scatter.values / np.outer(sd, sd))[np.triu_indices(3, 1)]
    np.testing.assert_allclose(model.center, [6.917, 49.87, 2.061], rtol=3e-4)
    np.testing.assert_allclose(correlations, [0.632, 0.149, 0.171], atol=5e-4)
    table = example["experiment"](frame, 8, ["bacon-eem"]).xs("low", level="errors")
    assert (table["% of all"] > table["paper: %"] - 5).all()
    assert table["refused"].sum() == 0
