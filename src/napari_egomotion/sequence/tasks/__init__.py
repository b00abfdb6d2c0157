"""dask, clusters and progress. There is no mathematics here."""
