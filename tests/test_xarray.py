"""A Dataset gives what a frame of the same records gives. Models render as HTML."""

import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DETECTORS, correlated, counting_computes

from dask_outliers import DataError, accessors

N, X = 400, ["x0", "x1", "x2"]
TABLE, WRONG = correlated(N, 3, missing=0.05, errors=0.04, shift=9)
TABLE.loc[5, X] = np.nan
TABLE = TABLE.assign(firm=[f"f{i}" for i in range(N)], region=["n", "s"] * (N // 2), bad=WRONG >= 0)
ROLES = {"weights": "w", "by": "region", "id": "firm"}


@pytest.fixture(scope="module")
def model():
    return TABLE.outliers.fit("bacon-eem", **ROLES)


@pytest.fixture(params=["numpy", "dask"])
def ds(request):
    data = xr.Dataset(
        {name: ("firm", TABLE[name].to_numpy(), {"units": "t"}) for name in [*X, "bad"]},
        {
            "firm": TABLE["firm"].to_numpy(str),
            "region": ("firm", TABLE["region"].to_numpy(str)),
            "w": ("firm", TABLE["w"].to_numpy()),
            "latitude": ("firm", np.linspace(0, 1, N), {"units": "degrees"}),
            "year": 2020,
        },
        {"title": "survey"},
    ).assign(monthly=(("firm", "month"), np.ones((N, 2))), days=("month", [31, 28]))
    if request.param == "dask":
        data = data.chunk(firm=150).assign(x1=data["x1"].chunk(firm=250), x2=data["x2"])
    data["monthly"].encoding = {"dtype": "float32"}
    return data


def assert_like(result, frame):
    for name in [*X, *frame.columns.difference(TABLE.columns)]:
        got, column = result[name].values, frame[name]
        assert got.dtype == result[name].dtype
        if name.endswith("_status"):
            got = np.array(result[name].attrs["flag_meanings"].split())[got]
        if got.dtype.kind in "OU":
            assert got.tolist() == column.astype(object).fillna("").tolist()
        else:
            np.testing.assert_allclose(got, column.to_numpy(float, na_value=np.nan), atol=1e-8)


def test_roles_may_be_coordinates_and_others_are_not_checked(ds, model):
    fitted = ds.outliers.fit("bacon-eem", **ROLES)
    assert list(fitted.columns) == X
    xr.testing.assert_allclose(fitted.center, model.center)


@pytest.mark.parametrize(
    "verb",
    [
        lambda o, m: o.score(m),
        lambda o, m: o.detect("normal", columns=X),
        lambda o, m: o.impute(m, "draw", "edit"),
        lambda o, m: o.impute(m, "donor"),
        lambda o, m: o.winsorize(model=m),
        lambda o, m: o.impute_multiple(m, 2)[1],
        lambda o, m: o.prioritize(m, budget=5),
        lambda o, m: o.impact("x0", "mean", "w", by="region"),
        lambda o, m: o.influence(X),
    ],
)
def test_row_verbs_match_the_frame_and_keep_the_rest(ds, model, verb):
    before, result = ds.copy(deep=True), verb(ds.outliers, model)
    frame = verb(TABLE.outliers, model)
    assert_like(result, frame)
    assert (result[frame.columns[-1]].chunks is None) == (ds["x0"].chunks is None)
    others = ["monthly", "days", "bad"]
    xr.testing.assert_identical(result[others], ds[others])
    xr.testing.assert_identical(ds, before)
    assert result["monthly"].encoding == {"dtype": "float32"}
    assert result["x0"].attrs == {"units": "t"}


def test_row_verbs_compute_nothing(ds, model):
    with counting_computes() as calls:
        ds.outliers.score(model).outliers.impute(model, "draw")
    assert calls == []


def test_draws_without_an_id_follow_the_position(ds):
    model = TABLE.outliers.fit("normal", columns=X)
    assert_like(ds.outliers.impute(model, "draw"), TABLE.outliers.impute(model, "draw"))


def test_summaries_match_the_frame(ds, model):
    for verb in (
        lambda d: d.outliers.evaluate(model, "bad"),
        lambda d: d.outliers.review_curve(model),
        lambda d: d.outliers.impact_curve("x0", values=[0, 1]),
        lambda d: d.outliers.sensitivity(0.04, 0.5, columns=X),
        lambda d: d.outliers.compare(d.outliers.impute(model, outliers="edit"), model),
    ):
        xr.testing.assert_allclose(verb(ds), verb(TABLE))
    assert ds.outliers.tune(model, ds["bad"]).threshold == pytest.approx(
        TABLE.outliers.tune(model, "bad").threshold
    )


def test_edits_lie_along_their_own_dimension(ds, model):
    edits, table = ds.outliers.suggest_edits(model), TABLE.outliers.suggest_edits(model)
    assert dict(edits.sizes) == {"edit": len(table)} != {"edit": 0}
    for name in ("firm", "variable", "reason"):
        assert edits[name].values.tolist() == table[name].tolist()
    np.testing.assert_allclose(edits["suggested"], table["suggested"])
    np.testing.assert_array_equal(edits["latitude"], ds["latitude"].values[table.index])
    assert (edits.attrs, edits["latitude"].attrs) == (ds.attrs, {"units": "degrees"})
    assert ds.outliers.suggest_edits(model.with_threshold(1e9)).sizes["edit"] == 0


def test_results_survive_netcdf(ds, model, tmp_path):
    treated = ds.outliers.score(model).outliers.impute(model, "donor")
    assert np.isnan(treated["outlier"][5])
    for i, result in enumerate([treated.compute(), ds.outliers.suggest_edits(model)]):
        result.to_netcdf(tmp_path / f"{i}.nc", engine="scipy")
        xr.testing.assert_identical(xr.load_dataset(tmp_path / f"{i}.nc"), result)


def test_stacked_cells_are_records():
    grid = xr.Dataset({x: (("a", "b"), TABLE[x].to_numpy().reshape(20, 20)) for x in X})
    with pytest.raises(DataError, match=r"\.stack"):
        grid.outliers.fit()
    cells = grid.stack(cell=["a", "b"])
    model = cells.outliers.fit("bacon-eem")
    assert cells.outliers.score(model).unstack()["outlier"].dims == ("a", "b")
    edits = cells.outliers.suggest_edits(model)
    rows = TABLE.outliers.suggest_edits(model).index.tolist()
    assert (edits["a"] * 20 + edits["b"]).values.tolist() == edits["cell"].values.tolist() == rows


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, m: d.outliers.fit(), "along 'month'.*columns="),
        (lambda d, m: d.outliers.fit(columns=["x0", "days"]), "one dimension"),
        (lambda d, m: d.outliers.fit(columns="monthly"), "'monthly' has the dimensions"),
        (lambda d, m: d.outliers.fit(columns=X, weights=d["w"]), "not values"),
        (lambda d, m: d.outliers.fit(columns="X0"), "Did you mean 'x0'"),
        (lambda d, m: d.drop_vars("x1").outliers.score(m), "no column 'x1'"),
        (lambda d, m: d.assign_coords(outlier=1).outliers.score(m), "prefix="),
        (lambda d, m: d.outliers.evaluate(m, d["bad"][:9]), "other records"),
    ],
)
def test_mistakes_are_named(ds, model, call, message):
    with pytest.raises(DataError, match=message):
        call(ds, model)


@pytest.mark.filterwarnings("error")
def test_registering_again_does_nothing():
    accessors.register_pandas()
    accessors.register_dask()
    accessors.register_xarray()
    assert pd.DataFrame.outliers is accessors.Outliers


@pytest.mark.parametrize("method", [*DETECTORS, "hidiroglou-berthelot", "related"])
def test_html_is_well_formed_and_users_text_stays_text(method):
    frame = np.exp(correlated(200, 3)[0] / 4).set_axis(["<x>a", "<x>b", "<x>c", "<x>w"], axis=1)
    frame["<x>g"] = ["<x>&"] * 198 + ["<x>rare"] * 2
    roles = {"columns": ["<x>a", "<x>b"], "weights": "<x>w", "by": "<x>g"}
    if method in ("mm", "scale-ratio", "forward-search", "waid", "hidiroglou-berthelot"):
        roles |= {"columns": ["<x>a"], "covariates": "<x>b"}
    if method == "related":
        frame["<x>c"] = frame["<x>a"] + frame["<x>b"]
        method, roles["columns"] = "normal", ["<x>a", "<x>b", "<x>c"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        page = frame.outliers.fit(method, **roles)._repr_html_()
    assert "<x>" not in page
    assert "<x>a" in "".join(ElementTree.fromstring(page).itertext())
