"""Passes over the data as Dask graphs, and the schedulers that run them."""
