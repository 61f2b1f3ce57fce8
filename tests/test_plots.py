"""The plots show the numbers that the verbs give, from bounded aggregates."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import correlated, counting_computes, flags, split
from matplotlib.text import Text
from scipy import stats

from dask_outliers.report import aggregates, plots, record_plots
from dask_outliers.report.kinds import KINDS, suited

X = ["x0", "x1", "x2"]


@pytest.fixture(scope="module")
def data():
    frame, wrong = correlated(3000, 3, missing=0.05, errors=0.03)
    return frame.assign(bad=wrong >= 0)


@pytest.fixture(scope="module")
def model(data):
    return data.outliers.fit("contaminated-normal", columns=X)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_overview_takes_one_pass_and_ignores_partitions(data, model):
    parts = split(data, [0, 7, 1200, 1200])
    with counting_computes() as calls:
        figures = plots.overview(aggregates.summarize(parts, model), model)
    assert len(calls) == 1
    assert len(figures) == 5
    whole, cut = aggregates.summarize(data, model), aggregates.summarize(parts, model)
    for name in ("distances", "posteriors", "patterns", "gaps"):
        np.testing.assert_array_equal(getattr(whole, name), getattr(cut, name))
    for name in ("sample", "outliers", "top"):
        pd.testing.assert_frame_equal(getattr(whole, name).rows, getattr(cut, name).rows)
    assert len(cut.sample.rows) == aggregates.SAMPLE_ROWS
    scores = data.outliers.score(model)["outlier_score"]
    assert cut.top.positions.tolist() == scores.nlargest(aggregates.TOP_ROWS).index.tolist()


def test_distances_match_a_plain_quantile_plot(data, model):
    scored = data.outliers.score(model).dropna(subset="distance2")
    exact = np.sqrt(stats.chi2.isf(stats.chi2.sf(scored["distance2"], scored["n_observed"]), 3))
    axes = data.outliers.plot(model).axes[0]
    x, y = np.vstack([line.get_xydata() for line in axes.lines[:2]]).T
    expected = np.quantile(exact, stats.chi2.cdf(x**2, 3), method="hazen")
    np.testing.assert_allclose(y[x > 1], expected[x > 1], rtol=0.01)
    assert f"outliers ({flags(scored).sum()})" in texts(axes)


def test_posterior_bars_count_the_records(data, model):
    posterior = data.outliers.score(model)["posterior"].dropna()
    counts = np.histogram(posterior, aggregates.POSTERIOR_BINS, (0, 1))[0]
    bars = data.outliers.plot(model, "posterior").axes[0].patches
    assert [bar.get_height() for bar in bars] == counts[counts > 0].tolist()


def test_ellipse_is_the_contour_on_the_users_scale(data):
    amounts = np.exp(data[X])
    fitted = amounts.outliers.fit("normal", transform="log")
    first, _, last = fitted.layout.roles.variables
    away = np.log(record_plots.ellipse(fitted, first, last)).T - fitted.center.values[::2]
    distance2 = (away @ np.linalg.inv(fitted.scatter.values[::2, ::2]) * away).sum(axis=1)
    np.testing.assert_allclose(distance2, stats.chi2.ppf(0.99, 2))


def test_cells_marks_the_planted_error(data, model):
    frame = data.fillna(0.0)
    frame.loc[5, X], frame.loc[9, X] = [0, 90, 0], [0, np.nan, -60]
    axes = frame.outliers.plot(model, "cells").axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()[:2]] == ["row 6", "row 10"]
    assert axes.collections[0].get_array()[:2].tolist() == [[0, 3, 0], [0, 1, 4]]


@pytest.mark.parametrize("p", [3, 18])
def test_missing_shares(p):
    frame = correlated(300, p, missing=0.02)[0].drop(columns="w")
    above, below = frame.outliers.plot(frame.outliers.fit("normal"), "missing").axes
    np.testing.assert_allclose([bar.get_height() for bar in above.patches], frame.isna().mean())
    complete = frame.notna().all(axis=1).mean()
    assert below.get_yticklabels()[0].get_text() == f"{100 * complete:.3g}%"


def test_sensitivity_repeats_the_models_own_fit(data):
    frame = np.exp(data[X][:400]).fillna(-9).assign(w=data["w"])
    roles = {"weights": "w", "transform": "log", "missing_values": [-9]}
    fitted = frame.outliers.fit("contaminated-normal", delta=0.1, lam=0.25, **roles)
    figure = frame.outliers.plot(fitted, "sensitivity", delta=[0.1], lam=[0.25])
    assert figure.axes[0].texts[0].get_text() == str(flags(frame.outliers.score(fitted)).sum())


def test_curves_are_those_of_the_verbs(data, model):
    verbs = data.outliers
    found = verbs.plot(model, "threshold", truth="bad").axes[0].lines[0]
    scores = verbs.score(model)["outlier_score"][data["bad"]].to_numpy()
    np.testing.assert_allclose(found.get_ydata(), (scores > found.get_xdata()[:, None]).mean(1))
    left = verbs.plot(model, "review").axes[0].lines[1]
    curve = verbs.review_curve(model)["error_left"].sel(variable="x1", reviewed=left.get_xdata())
    np.testing.assert_allclose(left.get_ydata(), abs(curve))
    x, y = verbs.plot(model, "impact", column="x2").axes[0].lines[1].get_xydata().T
    np.testing.assert_allclose(y, verbs.impact_curve("x2", values=x))
    largest = verbs.influence(X)["scif"].abs().idxmax()
    named = split(data, [1000]).outliers.plot(model, "influence").axes[0].texts[0]
    assert named.get_text() == f"row {largest + 1:,}"


@pytest.mark.filterwarnings("ignore:.*(exact relation|does not vary)")
@pytest.mark.parametrize(
    ("method", "options", "own"),
    [
        ("cellwise", {"columns": [*X, "total"]}, "Probability of error"),
        ("epidemic", {"columns": [*X, "total"]}, "Infection times"),
        ("waid", {"columns": ["x0", "flat"], "covariates": ["x1"], "by": "g"}, "Tree"),
        ("forward-search", {"columns": "x0", "by": "g"}, "Forward search"),
        ("hidiroglou-berthelot", {"columns": "x0", "covariates": "x1"}, "Scores"),
    ],
)
def test_every_kind_of_model(data, method, options, own):
    frame = (data[X] + 20).dropna()[:200].assign(bad=data["bad"], flat=1.0, g=["a", "b"] * 100)
    frame["total"] = frame[X].sum(axis=1)
    fitted = frame.outliers.fit(method, **options)
    assert bool(fitted.relations) == isinstance(options["columns"], list)
    assert own in plots.overview(aggregates.summarize(frame, fitted), fitted)
    for kind in ("review", "impact", "influence"):
        assert frame.outliers.plot(fitted, kind).axes[0].lines


def test_users_text_is_inert(data):
    names = ["$x$", r"$\nonsense{$", "_=1+1<script>"]
    frame = data[X][:200].set_axis(names, axis=1).assign(id=[f"${i}^$" for i in range(200)])
    fitted = frame.outliers.fit("bacon-eem", id="id")
    for kind in ("scatter", "cells", "review"):
        figure, picture = frame.outliers.plot(fitted, kind), io.StringIO()
        figure.savefig(picture, format="svg")
        assert set(names) <= set(texts(figure))
        assert "<script>" not in picture.getvalue()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_nothing_to_draw(data, model):
    for kind in ("distances", "posterior", "cells", "missing"):
        assert texts(data[:0].outliers.plot(model, kind))[0].startswith("No ")
    wild = pd.DataFrame([[np.inf, 0, 0], [1e300, np.nan, 0], [np.nan] * 3], columns=X)
    for figure in plots.overview(aggregates.summarize(wild, model), model).values():
        figure.draw_without_rendering()


def test_mistakes_name_the_way_out(data, model):
    plot = data.outliers.plot
    with pytest.raises(ValueError, match="does not suit this contaminated-normal") as caught:
        plot(model, "tree")
    offered = re.findall(r"'(\w+)'", str(caught.value))[1:]
    assert offered == suited(model)
    assert set(KINDS) - set(offered) == {"tree", "trajectory", "infection"}
    with pytest.raises(ValueError, match="Did you mean 'scatter'"):
        plot(model, "scater")
    with pytest.raises(TypeError, match="needs truth="):
        plot(model, "threshold")
    with pytest.raises(TypeError, match=r"no option 'column'\. It takes 'columns'"):
        plot(model, "scatter", column="x0")
    with pytest.raises(ValueError, match="'y' is not one of"):
        plot(model, "scatter", columns=["x0", "y"])
