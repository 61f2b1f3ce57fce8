"""What the default method leaves out on a large file changes no answer that matters."""

import numpy as np
import pytest

from dask_outliers import datasets
from dask_outliers.methods import mixture
from dask_outliers.model.detectors.mixture import MixtureDetector

ANSWERS = ["turnover", "wages", "purchases", "taxes", "investment", "employees"]
ROLES = {"columns": ["register_turnover", *ANSWERS], "transform": "auto", "weights": "weight"}
pytestmark = pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")


@pytest.fixture(scope="module")
def firms():
    return datasets.business_survey(20_000)


@pytest.fixture(scope="module")
def model(firms):
    return firms.outliers.fit(**ROLES)


def restored(firms, model):
    """How many wrong cells get their true value."""
    edits = firms.outliers.suggest_edits(model).query("variable in @ANSWERS")
    cells = zip(edits.index, edits["variable"], strict=True)
    return (edits["suggested"] == [firms.at[row, f"true_{name}"] for row, name in cells]).sum()


def test_sure_slips_restore_as_many_cells_as_weighing_every_slip(firms, model, monkeypatch):
    quick = restored(firms, model)
    monkeypatch.setattr(MixtureDetector, "sure_slips", lambda *_: None)
    assert quick >= restored(firms, model) > 1500


def test_leads_are_what_a_second_weighing_finds(firms, model, monkeypatch):
    monkeypatch.setattr(MixtureDetector, "sure_slips", lambda *_: None)
    kept = firms[:3000].outliers.suggest_edits(model)
    monkeypatch.setattr(MixtureDetector, "with_leads", MixtureDetector.scores)
    again = firms[:3000].outliers.suggest_edits(model)
    assert kept["variable"].equals(again["variable"])
    np.testing.assert_allclose(kept["posterior"], again["posterior"], atol=1e-12)


def test_one_member_finds_what_three_do(firms, model, monkeypatch):
    monkeypatch.setattr(mixture, "_AMPLE_ROWS", 10_000)
    alone = firms.outliers.fit(**ROLES)
    assert (alone.detector.classes.n_members, model.detector.classes.n_members) == (1, 3)

    def score(own):
        flagged = firms.outliers.score(own)["outlier"].to_numpy(bool)
        return flagged[firms["error"]].mean() * firms["error"][flagged].mean()

    assert score(alone) > score(model) - 0.02
