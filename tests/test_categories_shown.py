"""A mixture with categories in the report, the plots, the summarizing verbs and xarray."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import flags, split
from households import COLUMNS, LABELS, NUMBERS, WRONG_AMOUNT, households
from matplotlib.text import Text

from dask_outliers import DataError
from dask_outliers.report import plots, record_plots
from dask_outliers.report.kinds import suited

pytestmark = pytest.mark.filterwarnings("ignore:.*(skip pattern|exact relation)")
HOMES = households()
#: The file again, in which one owner has a label that the fit did not see.
MISTYPED = HOMES.index[(HOMES["tenure"] == "owner") & (HOMES.index != WRONG_AMOUNT)][0]
NEXT = HOMES.assign(tenure=HOMES["tenure"].mask(HOMES.index == MISTYPED, "<b>ownr"))
ROLES = {"columns": COLUMNS, "transform": "auto", "weights": "sampling_weight", "id": "home_id"}


@pytest.fixture(scope="module")
def model():
    return HOMES.outliers.fit(**ROLES)


def report(frame, model, folder):
    frame.outliers.report(model, folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def table(html, marker):
    """The body of the first table with that attribute, by the heading of each row."""
    body = re.search(rf"{marker}.*?<tbody>(.*?)</tbody>", html, re.S)[1]
    rows = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in body.strip().splitlines()]
    return {row[0]: row[1:] for row in rows}


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_report_describes_populations_kinds_and_rules(model, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "overview", lambda summary, model: {})
    html = report(NEXT, model, tmp_path)
    learnt = table(html, 'id="populations"')
    assert {name: row[0] for name, row in learnt.items()} == model.kinds
    assert learnt["tenure"][1:] == model.populations["tenure"].tolist()
    assert set(learnt["tenure"][1:]) == {"owner", "tenant"}
    for share in model.populations["share"]:
        assert f"{100 * share:.3g}% of the weighted records" in html
    assert "<code>tobacco does not apply if smokes is False</code>" in html
    assert "<code>rent &lt;= spending</code>" in html

    assert set(table(html, 'class="totals"')) == set(NUMBERS)
    status = NEXT.outliers.impute(model, outliers="edit")["tenure_status"]
    counts = [str((status == kind).sum()) for kind in ("edited", "imputed")]
    assert table(html, 'class="quality"')["tenure"][3::-3] == counts
    assert "<mark>&lt;b&gt;ownr</mark> → <ins>owner</ins>" in html


def test_the_python_call_has_the_kinds_that_were_given(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "overview", lambda summary, model: {})
    monkeypatch.chdir(tmp_path)
    kinds = {"rooms": "category", "children": "amount"}
    fitted = HOMES.outliers.fit(**ROLES, kinds=kinds, missing_values=[-9])
    call = unescape(
        re.search(r'id="command">(.*?)</pre>', report(HOMES, fitted, tmp_path), re.S)[1]
    )
    assert f"kinds={kinds}" in call
    exec(call, names := {"df": HOMES})
    assert names["model"].layout.roles == fitted.layout.roles


def test_every_plot_with_groups_a_covariate_and_a_sum(tmp_path):
    frame = HOMES.assign(total=HOMES["income"] + HOMES["gifts"], bad=HOMES.index == WRONG_AMOUNT)
    roles = {"columns": [*COLUMNS, "total"], "by": "area", "covariates": "age"}
    fitted = frame.outliers.fit(**roles, transform="auto")
    options = {"threshold": {"truth": "bad"}, "sensitivity": {"delta": [0.04], "lam": [0.01]}}
    for kind in suited(fitted):
        assert frame.outliers.plot(fitted, kind, **options.get(kind, {})).axes
    assert "Exact relations" in report(frame, fitted, tmp_path)


def test_a_model_of_categories_alone_has_a_report_and_no_plot_of_totals(tmp_path):
    fitted = HOMES.outliers.fit(columns=LABELS)
    assert 'class="totals"' not in report(HOMES, fitted, tmp_path)
    for kind in ("sensitivity", "impact", "influence"):
        with pytest.raises(DataError, match="needs numbers"):
            HOMES.outliers.plot(fitted, kind)
    with pytest.raises(DataError, match="only categories"):
        HOMES.outliers.influence(model=fitted)


def test_no_plot_takes_a_mixture_for_one_normal(model):
    scatter = texts(HOMES.outliers.plot(model, "scatter"))
    assert not [text for text in scatter if "normal" in text]
    assert sum(text.startswith("population") for text in scatter) == len(model.populations)
    axes = HOMES.outliers.plot(model).axes[0]
    assert axes.get_ylabel() == "Outlier score"
    highest = HOMES.outliers.score(model)["outlier_score"].max()
    assert axes.lines[1].get_ydata().max() == pytest.approx(highest, rel=0.01)


def test_plots_show_labels_and_call_none_too_high(model):
    axes = NEXT.outliers.plot(model, "scatter", columns=["tenure", "income"]).axes[0]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["owner", "tenant", "(other)"]
    states = record_plots.cell_states(NEXT.loc[[MISTYPED]], model)
    assert list(record_plots._STATES)[states[0, 0]] == "suspect"
    with pytest.raises(DataError, match="'tenure' is a category"):
        HOMES.outliers.plot(model, "impact", column="tenure")


@pytest.mark.parametrize("dtype", ["string", "category", object])
def test_the_truth_of_a_category(model, dtype):
    frame = NEXT.assign(true=HOMES["tenure"], true_smokes=HOMES["smokes"])
    frame.loc[100, ["tenure", "true"]] = ["lodger", "squatter"]  # both new to the model
    frame.loc[101, "true"] = None
    frame = frame.astype({"true": dtype})
    truth = {"tenure": "true", "smokes": "true_smokes"}
    found = split(frame, [50]).outliers.evaluate(model, truth)
    assert [found[f"n_{name}"] for name in ("errors", "significant", "unlabelled")] == [2, 0, 1]
    assert found["n_found"] == flags(frame.outliers.score(model))[[MISTYPED, 100]].sum()
    assert flags(frame.outliers.score(frame.outliers.tune(model, truth)))[[MISTYPED, 100]].any()


def test_influence_leaves_the_categories_out(model):
    found = HOMES.outliers.influence(model=model)
    relabelled = HOMES.assign(tenure="owner").outliers.influence(model=model)
    pd.testing.assert_series_equal(found["dcif"], relabelled["dcif"])
    assert found["dcif"].notna().equals(HOMES[NUMBERS].notna().all(axis=1))
    assert found["dcif"].idxmax() == WRONG_AMOUNT
    for verb in (HOMES.outliers.influence, HOMES.outliers.impact):
        with pytest.raises(DataError, match=r"'tenure'.*or leave it out\.$"):
            verb("tenure")


def test_compare_gives_a_category_counts_and_shares_but_no_total(model):
    figures = HOMES.outliers.compare(HOMES.outliers.impute(model), model).sel(variable="tenure")
    for name in ("total", "mean", "correlation"):
        assert figures[name].isnull().all()
    assert figures["n_values"].values.tolist() == [HOMES["tenure"].count(), len(HOMES)]
    gaps = np.average(HOMES["tenure"].isna(), weights=HOMES["sampling_weight"])
    assert figures["imputed_share"] == pytest.approx(gaps)


@pytest.fixture(params=[(str, False), (str, True), (object, False), (object, True)])
def ds(request):
    """`NEXT` with "" for a missing label, in either dtype of text, and loaded or chunked."""
    dtype, chunked = request.param
    arrays = {name: column.to_numpy() for name, column in NEXT.items()}
    arrays["tenure"] = NEXT["tenure"].fillna("").to_numpy(object).astype(dtype)
    data = xr.Dataset({name: ("home", array) for name, array in arrays.items()})
    return data.chunk(home=250) if chunked else data


def test_a_dataset_with_text_gives_what_the_frame_gives(ds, model):
    scored = ds.outliers.score(model, populations=True)
    expected = NEXT.outliers.score(model, populations=True)
    for name in ("outlier_score", "outlier_population"):
        np.testing.assert_allclose(scored[name], expected[name].to_numpy(float))
    filled = ds.outliers.impute(model, "draw", "edit")
    expected = NEXT.outliers.impute(model, "draw", "edit")
    for name in LABELS:
        assert filled[name].values.tolist() == expected[name].tolist()
    assert "<b>ownr" in ds.outliers.suggest_edits(model)["label"].values
    xr.testing.assert_allclose(
        ds.outliers.compare(filled, model), NEXT.outliers.compare(expected, model)
    )


def test_a_dataset_is_fitted_with_its_text_and_gives_donors(ds, model):
    fitted = ds.outliers.fit(columns=["tenure", "income"], transform="auto")
    assert "" not in fitted.layout.roles.variables[0].labels
    filled = ds.isel(home=[30, 32]).outliers.impute(model, "donor", donors=ds)
    expected = NEXT.loc[[30, 32]].outliers.impute(model, "donor", donors=NEXT)
    for name in ("tenure", "income", "donor"):
        assert filled[name].values.tolist() == expected[name].tolist()
