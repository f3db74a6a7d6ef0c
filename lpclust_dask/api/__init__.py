"""The public functions and classes. Import them from `lpclust_dask`."""

from lpclust_dask.api.assigning import assign
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.deduplicating import deduplicate
from lpclust_dask.api.indexing import index
from lpclust_dask.api.loading import load
from lpclust_dask.api.medoids import Medoid, medoid
from lpclust_dask.api.selecting import select
from lpclust_dask.api.stream import Stream
from lpclust_dask.api.summaries import MedianSketch, Summary
from lpclust_dask.api.summarizing import median_sketch, summarize
from lpclust_dask.api.sweeping import elbow
from lpclust_dask.model.model import Model

__all__ = [
    "Assignment",
    "Curve",
    "MedianSketch",
    "Medoid",
    "Model",
    "Stream",
    "Summary",
    "assign",
    "deduplicate",
    "elbow",
    "index",
    "load",
    "median_sketch",
    "medoid",
    "select",
    "summarize",
]
