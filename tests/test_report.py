"""The report's figures against the verbs, and the page in a browser."""

import os
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, counting_computes, flags, split

from dask_outliers.report import findings, page, plots, wording

SCRIPT, FORMULA = "<script>window.ran=1</script>", "=1+1"
IMAGE = '"><img src=x onerror="window.ran=1">'


@pytest.fixture(scope="module")
def survey():
    frame, _ = correlated(900, missing=0.05, errors=0.05, shift=15)
    frame[["x0", "x1", "x2", "x3"]] += [50, 500, 5000, 100]
    frame = frame.round(3).assign(g=np.arange(900) % 2, firm=[f"f{i}" for i in range(900)])
    return frame, frame.outliers.fit(weights="w", by="g", id="firm")


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(plots, "overview", lambda frame, model: {})


def written(frame, model, folder, **options):
    if options.keys() - {"title"}:
        gatherer = findings.Gatherer(frame, model)
        gathered = gatherer.over(frame)
        html = page.page(model, gathered, gatherer.findings(gathered), doubts=(), **options)
        (folder / "report.html").write_bytes(html)
    else:
        frame.outliers.report(model, folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def n_suspects(html):
    return int(re.search(r'id="n-suspects">([\d,]+)', html)[1].replace(",", ""))


def test_one_pass_gives_the_totals_and_the_leaders_under_any_partitioning(survey, monkeypatch):
    frame, model = survey
    monkeypatch.setattr(findings, "MAX_RECORDS", 7)
    before, w = frame[model.columns], frame["w"]
    after = frame.outliers.impute(model, outliers="edit")[model.columns]
    edited = after.where(before.notna())
    shares = (edited - before).mul(w, axis=0).abs() / edited.mul(w, axis=0).sum().abs()
    leaders, flagged = shares.max(axis=1).nlargest(7).index, flags(frame.outliers.score(model))
    assert flagged.sum() > 30
    gatherer = findings.Gatherer(frame, model)
    with counting_computes() as counter:
        in_parts = gatherer.over(split(frame, [0, 1, 300, 300, 899]))
    assert len(counter) == 1
    for found in map(gatherer.findings, (gatherer.over(frame), in_parts)):
        for total, values in zip(found.sums.totals, (before, before, edited, after), strict=True):
            np.testing.assert_allclose(total, values.mul(w, axis=0).sum())
        assert list(found.top.positions) == list(leaders)
        assert list(found.counts.suspects[:2]) == list(np.bincount(frame["g"][flagged]))
        settled = shares.loc[leaders].sum().sum() / shares.sum().sum()
        assert found.settled[-1] == pytest.approx(settled)
        expected = frame.outliers.suggest_edits(model).loc[leaders, "suggested"]
        np.testing.assert_allclose(found.edits["suggested"], expected)


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("kind", ["sum", "only relations", "epidemic", "waid"])
def test_every_kind_of_model_has_a_report(kind, survey, tmp_path):
    frame = survey[0][["x0", "x1", "x2"]].dropna()
    if kind == "sum":
        frame = frame.assign(total=frame.sum(axis=1) + 40 * (frame.index == frame.index[3]))
    if kind == "only relations":
        frame = frame[["x2"]].assign(twice=2 * frame["x2"] + 40 * (frame.index == frame.index[3]))
    options = {"waid": {"method": kind, "covariates": "x2"}, "epidemic": {"method": kind}}
    options["only relations"] = {"covariates": "x2"}
    model = frame.outliers.fit(**options.get(kind, {}))
    html, n = written(frame, model, tmp_path), flags(frame.outliers.score(model)).sum()
    assert n_suspects(html) == html.count("<tr data-marked") == n
    assert ("Exact relations" in html) == (kind in ("sum", "only relations"))


@pytest.mark.usefixtures("no_plots")
def test_a_new_file_may_lack_the_weights_and_the_id(survey, tmp_path):
    frame, model = survey
    assert "totals are not weighted" in written(frame.drop(columns=["w", "firm"]), model, tmp_path)


@pytest.mark.usefixtures("no_plots")
def test_the_python_call_repeats_the_fit(survey, tmp_path, monkeypatch):
    frame = survey[0]
    options = {"transform": {"x1": "log"}, "missing_values": [-9], "covariates": "x3", "seed": 4}
    model = frame.outliers.fit(weights="w", by="g", id="firm", **options).with_threshold(2)
    html = written(frame, model, tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(unescape(re.search(r'id="command">(.*?)</pre>', html, re.S)[1]), names := {"df": frame})
    assert names["model"].layout.roles == model.layout.roles
    pd.testing.assert_frame_equal(frame.outliers.score(names["model"]), frame.outliers.score(model))


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("p", "listed"), [(40, 500), (100, 200)])
def test_the_fullest_table_and_the_most_plots_stay_under_5_mb(p, listed, tmp_path):
    values = np.random.default_rng(0).normal(1e12, 1e10, (700, p))
    frame = pd.DataFrame(values).add_prefix("long name " * 9).assign(id="x" * 500)
    model = frame.outliers.fit("er", id="id")
    frame.iloc[:, :4] *= 3
    html = written(frame, model, tmp_path)
    assert (n_suspects(html), html.count("<tr data-marked")) == (700, listed)
    assert len(html.encode()) + page.MAX_PLOT_BYTES < 5e6


@pytest.mark.usefixtures("no_plots")
def test_a_full_disk_leaves_the_earlier_report(survey, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        written(*survey, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def cells(html, table, name):
    body = html[html.index(f'<table class="{table}">') :]
    row = re.search(rf"<tr><th>{name}</th>(.*?)</tr>", body)[1]
    return [re.sub("<.*?>", "", cell) for cell in re.findall("<td.*?>(.*?)</td>", row)]


@pytest.mark.filterwarnings("ignore::dask_outliers.DataWarning")
@pytest.mark.usefixtures("no_plots")
def test_totals_and_means_keep_edits_and_fills_apart(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"v1": rng.lognormal(8, 1.2, 400), "v2": rng.normal(170, 8, 400)})
    frame = frame.assign(exit_rate=rng.lognormal(1, 1.2, 400), w=rng.choice([1.0, 4.0], 400))
    frame["hours"] = np.where(rng.random(400) < 0.4, 40, rng.integers(5, 38, 400))
    frame.loc[:9, "hours"] = -8
    frame.loc[:39, "v1"] = np.nan
    frame.loc[50, "v1"] = 1e10
    model = frame.outliers.fit(weights="w", not_applicable={"hours": [40, -8]}, transform="auto")
    html = written(frame, model, tmp_path)
    kinds = [cells(html, "totals", name)[0] for name in ("v1", "v2", "exit_rate", "hours")]
    assert kinds == ["total", "mean", "mean", "total"]
    w = frame["w"]
    assert cells(html, "totals", "v2")[1] == wording.number(frame["v2"] @ w / w.sum(), 4)
    assert cells(html, "totals", "hours")[1] == f"{frame['hours'][10:] @ w[10:]:,.0f}"
    done = frame.outliers.impute(model, outliers="edit")["v1"] * w
    reported, edited = (frame["v1"] * w).sum(), done[40:].sum()
    effects = [edited / reported - 1, done.sum() / edited - 1]
    assert cells(html, "totals", "v1")[3::3] == [wording.percent(x, signed=True) for x in effects]
    shares = [0.1, done[:40].sum() / done.sum()]
    assert cells(html, "quality", "v1")[:4] == ["40", *map(wording.percent, shares), "1"]


@pytest.mark.usefixtures("no_plots")
def test_doubts_stand_above_the_figures(survey, tmp_path):
    frame, model = survey
    assert 'id="warnings"' not in written(frame, model, tmp_path)
    html = written(frame.drop(columns="w"), model, tmp_path)
    assert html.index("totals are not weighted") < html.index('id="n-suspects"')


def test_shares_are_never_rounded_to_none_or_all():
    shares = [0, 1e-7, 0.004, 0.25, 0.99999, 1, 12.3456]
    shown = ["0%", "<0.01%", "0.40%", "25%", "99.9%", "100%", "1,235%"]
    assert [wording.percent(share) for share in shares] == shown


def column(tab, position):
    return tab.locator(f"#suspects tbody tr:visible > :nth-child({position})").all_inner_texts()


def test_the_table_sorts_and_filters(survey, tab, tmp_path):
    frame, model = survey
    frame.outliers.report(model, tmp_path / "report.html")
    tab.goto((tmp_path / "report.html").as_uri())
    widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert widths
    assert min(widths) > 100
    suspects = frame[flags(frame.outliers.score(model))]
    assert suspects["x2"].isna().any()
    for ascending in (True, False):
        tab.get_by_role("button", name="x2").click()
        listed = suspects.set_index("firm").loc[column(tab, 2), "x2"]
        np.testing.assert_array_equal(listed, suspects["x2"].sort_values(ascending=ascending))
    tab.get_by_role("button", name="firm").click()
    assert column(tab, 2) == list(suspects["firm"])

    edits = frame.outliers.suggest_edits(model)
    assert tab.locator("#suspects td > mark").count() == len(edits)
    tab.select_option("#variable", label="x1")
    in_x1 = list(edits["firm"][edits["variable"] == "x1"])
    assert column(tab, 2) == in_x1
    tab.fill("#search", in_x1[-1].upper())
    assert column(tab, 2) == in_x1[-1:]
    assert tab.inner_text("#shown") == f"1 of {len(suspects)} shown"


@pytest.mark.usefixtures("no_plots")
def test_users_text_stays_text(survey, tab, tmp_path):
    frame = survey[0].assign(g=survey[0]["g"].map({0: SCRIPT, 1: FORMULA}))
    frame["firm"] = np.resize([SCRIPT, FORMULA, IMAGE, "{{ 7 * 7 }}"], len(frame))
    frame = frame.rename(columns={"x0": SCRIPT, "x1": FORMULA, "g": IMAGE, "firm": "</table>"})
    model = frame.outliers.fit(weights="w", by=IMAGE, id="</table>")
    written(frame, model, tmp_path, title="</title>" + SCRIPT, command=SCRIPT, notes=[IMAGE])
    tab.goto((tmp_path / "report.html").as_uri())
    counts = "[typeof window.ran, document.scripts.length, document.images.length]"
    assert tab.evaluate(counts) == ["undefined", 1, 0]
    assert set(column(tab, 2)) == set(frame["</table>"])
    assert set(column(tab, 3)) == {SCRIPT, FORMULA}
    assert {SCRIPT, FORMULA, IMAGE} < set(tab.locator("#suspects button").all_inner_texts())
    assert (tab.title(), tab.inner_text("#command")) == ("</title>" + SCRIPT, SCRIPT)


@pytest.mark.usefixtures("no_plots")
def test_a_file_with_no_outlier_says_so(survey, tab, tmp_path):
    frame, model = survey
    written(frame, model.with_threshold(np.inf), tmp_path)
    tab.goto((tmp_path / "report.html").as_uri())
    assert tab.inner_text("#n-suspects") == "0"
    assert "No change" in tab.inner_text("#summary")
    assert tab.locator("#suspects").count() == 0
