"""The only code that builds dask graphs: passes over a file, its sample, and row maps."""
