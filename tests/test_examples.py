"""The demo, run as a user runs it."""

import subprocess
import sys
from pathlib import Path

import pandas as pd

import dask_outliers

DEMO = Path(__file__).parents[1] / "examples" / "nhanes.py"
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
