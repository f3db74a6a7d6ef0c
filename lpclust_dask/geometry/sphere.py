"""Cosine as k-means on the unit sphere: for a row and a centre of length 1, 1 - cos is ||x - c||^2 / 2.

A cluster's best centre is the direction of its mean. If that mean has length r, the cluster costs its sum of
squares over 1 + r.
"""

import math

import numpy as np
import scipy  # which loads scipy.sparse only on first use

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry.centres import CentreFinder
from lpclust_dask.geometry.distances import own_costs


def lengths_of(rows: Rows) -> Array:
    if isinstance(rows, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return np.sqrt(np.bincount(owners, np.square(rows.data, dtype=np.float64), rows.shape[0]))


def directions(means: Rows) -> Rows:
    """Return the means at length 1. Where rows cancel, the first axis is as good as any direction."""
    lengths = lengths_of(means)
    (cancelled,) = np.nonzero(lengths == 0)
    lengths[cancelled] = 1
    if isinstance(means, np.ndarray):
        units = means / lengths.astype(means.dtype)[:, None]
        units[cancelled, 0] = 1
        return units
    values = means.data / np.repeat(lengths, np.diff(means.indptr))
    first_axis = np.ones(len(cancelled)), (cancelled, np.zeros_like(cancelled))
    units = scipy.sparse.csr_array((values, means.indices, means.indptr), means.shape)
    return units + scipy.sparse.csr_array(first_axis, means.shape) if len(cancelled) else units


def cost_of_one(squares: float, weight: float) -> float:
    """Return what rows cost as one cluster, from an estimate of their sum of squares about their mean."""
    squares = min(max(squares, 0.0), weight)
    return squares / (1 + math.sqrt(1 - squares / weight))


def dense_cost(rows: Array, weights: Array, labels: Array) -> float:
    """Return what a partition costs at its best centres. A row labelled -1 is in no cluster."""
    means = CentreFinder(rows, weights, 2).centres(labels, int(labels.max()) + 1)
    homes = labels.clip(0)
    squares = weights * (labels >= 0) * own_costs(rows, means, homes, 2)
    return float(squares @ (1 / (1 + lengths_of(means)))[homes])


def sparse_cost(clusters: Array, means: Array, squares: Array) -> float:
    """The same, from the cluster, the mean and the sum of squares of each cell that holds entries."""
    lengths = np.sqrt(np.bincount(clusters, means**2))
    return float(squares @ (1 / (1 + lengths))[clusters])
