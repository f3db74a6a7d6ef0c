"""The coreset under an objective: the coordinates in which it is searched, and what its partitions cost."""

from functools import partial

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.geometry import sphere
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.sketch.interface import Estimate, PartitionCosts
from lpclust_dask.summary.state import SummaryState


def search_coordinates(summary: SummaryState, objective: Objective, points: Rows) -> Array:
    """`points` are as the coreset holds them. A sketch keeps lengths only roughly, and cosine needs them."""
    coordinates = summary.sketch.search_coordinates(points)
    return coordinates if summary.has_dense_rows else objective.projected(coordinates)


def partition_costs(summary: SummaryState, objective: Objective, points: Rows) -> PartitionCosts:
    """`points` are the coreset's, in any precision."""
    weights = summary.coreset.weights
    if not objective.is_cosine:
        return summary.sketch.partition_costs(points, weights)
    if not isinstance(points, np.ndarray):
        return partial(_sparse_cosine_costs, SparseCentreFinder(points, weights, 2))
    if summary.sketch.keeps_columns:
        return partial(_dense_cosine_costs, points, weights)
    of_means = summary.sketch.partition_costs(points, weights)
    return partial(_sketched_cosine_costs, search_coordinates(summary, objective, points), weights, of_means)


def linear_cost(summary: SummaryState, objective: Objective) -> Estimate:
    """Return the linear sketch's estimate of cost(1)."""
    estimate = summary.linear_cost()
    if not objective.is_cosine:
        return estimate
    weight = summary.folded.weight
    squares = min(estimate.cost, weight)
    low, cost, high = (sphere.cost_of_one(squares + side * estimate.error, weight) for side in (-1, 0, 1))
    return Estimate(cost, max(cost - low, high - cost))


def _sparse_cosine_costs(finder: SparseCentreFinder, partitions: Array) -> list[Estimate]:
    cells = map(finder.cells, partitions)
    return [Estimate(sphere.sparse_cost(clusters, means, costs), 0.0) for clusters, _, means, costs in cells]


def _dense_cosine_costs(rows: Array, weights: Array, partitions: Array) -> list[Estimate]:
    return [Estimate(sphere.dense_cost(rows, weights, labels), 0.0) for labels in partitions]


def _sketched_cosine_costs(
    rows: Array, weights: Array, of_means: PartitionCosts, partitions: Array
) -> list[Estimate]:
    """The relative error is taken to be that of the same partition's sum of squares."""
    estimates = []
    for labels, squares in zip(partitions, of_means(partitions), strict=True):
        cost = sphere.dense_cost(rows, weights, labels)
        estimates.append(Estimate(cost, cost * squares.error / (squares.cost or 1)))
    return estimates
