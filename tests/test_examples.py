"""The examples, run as a user runs them."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dask_outliers

EXAMPLES = Path(__file__).parents[1] / "examples"
DEMO = EXAMPLES / "nhanes.py"
SHORT_SAID_TALL, TALL_SAID_TALL = 100261, 96471  # both said 79 inches; they are 156 and 198 cm


def test_the_demo_finds_a_real_error_and_spares_a_true_extreme(tmp_path):
    folder = tmp_path / "new" / "folder"
    run = subprocess.run([sys.executable, DEMO, folder], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    (line,) = (line for line in run.stdout.splitlines() if str(SHORT_SAID_TALL) in line)
    assert "[79]" in line

    scores, edits, imputed = (
        pd.read_csv(folder / f"{name}.csv", index_col="person")
        for name in ("scores", "edits", "imputed")
    )
    assert scores.loc[[SHORT_SAID_TALL, TALL_SAID_TALL], "outlier"].tolist() == [True, False]
    edit = edits[edits["rank"] == 1].loc[SHORT_SAID_TALL]
    assert edit["variable"] == "said_inches"
    assert edit["lower"] < 156.3 / 2.54 < edit["upper"] < 79
    assert imputed.loc[SHORT_SAID_TALL, "said_inches_status"] == "edited"

    columns = dask_outliers.load(folder / "model.json").columns
    assert imputed.index.equals(scores.index)
    assert (imputed[columns] < 7777).all(axis=None)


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
