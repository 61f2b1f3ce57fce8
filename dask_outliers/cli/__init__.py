"""What the commands of `dask-outliers` do. Their options are in `dask_outliers_cli`."""
