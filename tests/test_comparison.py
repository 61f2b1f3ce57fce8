"""Before and after, against plain pandas."""

import numpy as np
import pytest
from helpers import correlated, split

from dask_outliers import DataError, DataWarning

X = ["x0", "x1", "x2"]


@pytest.fixture(scope="module")
def files():
    raw = correlated(300, 3, missing=0.1, errors=0.05)[0]
    raw[X] = np.exp(raw[X]).fillna(-9)
    raw.loc[:9, "x1"], raw.loc[20, "x2"] = -8, -3
    raw["g"] = ["tiny"] * 4 + ["a", "b"] * 148
    codes = {"missing_values": [-9], "not_applicable": [-8]}
    with pytest.warns(DataWarning, match="cannot take some values: 1 of 'x2'"):
        model = raw.outliers.fit(
            "bacon-eem", columns=X, weights="w", by="g", transform="log", **codes
        )
    return raw, raw.outliers.impute(model, outliers="edit"), model


def test_figures_whatever_the_order_index_and_partitions(files):
    raw, treated, model = files
    shuffled = treated.sample(frac=1, random_state=0).set_axis([0] * 300)
    found = split(raw, [7, 7, 100]).outliers.compare(split(shuffled, [200]), model)
    overall = found[[name for name in found if name.startswith("overall_")]]
    overall = overall.rename({name: name.removeprefix("overall_") for name in overall})
    for stage, frame in (("raw", raw), ("treated", treated)):
        for group, part in [("all", frame), *frame.groupby("g")]:
            figures = (overall if group == "all" else found.sel(group=group)).sel(stage=stage)
            y, w = part[X].mask(part[X].isin([-9, -8])), part["w"]
            total = y.mul(w, axis=0).sum()
            np.testing.assert_allclose(figures["total"], total)
            np.testing.assert_allclose(figures["mean"], total / y.notna().mul(w, axis=0).sum())
            np.testing.assert_array_equal(figures["n_values"], y.count())
            if group != "tiny":
                pair = y[["x0", "x2"]].dropna()
                cov = np.cov(pair.T, aweights=w[pair.index])
                expected = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
                assert figures["correlation"].values[2, 0] == pytest.approx(expected)
            for status in ("imputed", "edited") if stage == "treated" else ():
                expected = (y["x0"] * w)[part["x0_status"] == status].sum() / total["x0"]
                assert figures[f"{status}_share"].values[0] == pytest.approx(expected)
    assert (overall["edited_share"] > 0).all()


def test_a_group_in_one_file_only_and_no_statuses(files):
    raw, _, model = files
    found = raw.outliers.compare(raw[raw["g"] != "a"], model)
    assert (found["n_values"].sel(stage="treated", group="a") == 0).all()
    assert found["imputed_share"].isnull().all()
    with pytest.raises(DataError, match="new_x0_status"):
        raw.outliers.compare(raw, model, prefix="new_")
