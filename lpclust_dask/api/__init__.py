"""The public functions and classes. Import them from `lpclust_dask`."""

from lpclust_dask.api.assigning import assign
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.functions import Medoid, elbow, median_sketch, medoid, summarize
from lpclust_dask.api.stream import Stream
from lpclust_dask.api.summaries import MedianSketch, Summary, load

__all__ = [
    "Assignment",
    "Curve",
    "MedianSketch",
    "Medoid",
    "Stream",
    "Summary",
    "assign",
    "elbow",
    "load",
    "median_sketch",
    "medoid",
    "summarize",
]
