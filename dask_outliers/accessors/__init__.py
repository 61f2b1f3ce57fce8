"""The accessor `.outliers`, and its registration with pandas, dask and xarray."""

from __future__ import annotations

from dask_outliers.accessors.frames import Outliers
from dask_outliers.imports import once_imported

__all__ = ["Outliers", "register_dask", "register_pandas", "register_xarray"]


def register_pandas() -> None:
    """Add `.outliers` to pandas frames, unless they have it."""
    import pandas as pd

    if getattr(pd.DataFrame, "outliers", None) is not Outliers:
        pd.api.extensions.register_dataframe_accessor("outliers")(Outliers)


def register_dask() -> None:
    """Add `.outliers` to dask frames, unless they have it."""
    import dask.dataframe as dd
    from dask.dataframe.extensions import register_dataframe_accessor

    if getattr(dd.DataFrame, "outliers", None) is not Outliers:
        register_dataframe_accessor("outliers")(Outliers)


def register_xarray() -> None:
    """Add `.outliers` to xarray Datasets, unless they have it."""
    import xarray as xr

    from dask_outliers.accessors.datasets import DatasetOutliers

    if getattr(xr.Dataset, "outliers", None) is not DatasetOutliers:
        xr.register_dataset_accessor("outliers")(DatasetOutliers)


register_pandas()
once_imported("dask.dataframe", register_dask)
once_imported("xarray", register_xarray)
