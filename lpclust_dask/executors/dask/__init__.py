"""Run passes on Dask: on threads, on a local cluster, or on the user's."""
