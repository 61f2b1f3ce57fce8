"""Array code: numpy, scipy and numba, with no knowledge of dask or pandas."""
