"""Many recordings against many settings, on Dask, and their comparison."""
