"""One chain over the partitions of a Dask collection. Dask is imported on use."""
