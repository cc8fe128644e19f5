"""Work in child processes, here or on a Dask cluster."""
