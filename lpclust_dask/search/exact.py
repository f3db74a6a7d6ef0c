"""The paper's solver: try every partition of a few rows, by a dynamic programme over subsets."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.jit import kernel
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.sketch.interface import PartitionCosts
from lpclust_dask.summary import pricing
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.state import SummaryState

_MOST_ROWS = 16
_MOST_ROWS_UNASKED = 14
_MOST_SKETCHED_ROWS_UNASKED = 8  # since a subset's cost then takes long to estimate
_SUBSETS_AT_ONCE = 1024


def is_affordable(summary: SummaryState) -> bool:
    most = _MOST_ROWS_UNASKED if summary.sketch.keeps_columns else _MOST_SKETCHED_ROWS_UNASKED
    return len(summary.coreset) <= most


def check_enumerable(coreset: Coreset) -> None:
    if len(coreset) > _MOST_ROWS:
        raise InputError(
            f"the exhaustive solver takes at most {_MOST_ROWS} distinct rows, and there are more; "
            f'use `solver="auto"`, or enumerate a sample with `coreset_size={_MOST_ROWS}`'
        )


def best_labels(summary: SummaryState, objective: Objective, k_max: int) -> list[Array]:
    """Return the coreset's labels in its cheapest partition, for each k from 1 to k_max."""
    one_cluster = subsets(len(summary.coreset))[1:].astype(np.int32) - 1  # other rows are labelled -1
    estimate_costs = partition_costs(summary, objective)
    costs = [0.0]
    for some in blocks(len(one_cluster), _SUBSETS_AT_ONCE):
        costs += [estimate.cost for estimate in estimate_costs(one_cluster[some])]
    return best_partitions(np.array(costs), k_max)


def partition_costs(summary: SummaryState, objective: Objective) -> PartitionCosts:
    return pricing.partition_costs(summary, objective, summary.coreset.points.astype(np.float64))


def subsets(count: int) -> Array:
    """Return a row of booleans for each subset of `count` items. Row s holds the bits of s."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def best_partitions(subset_costs: Array, k_max: int) -> list[Array]:
    """Return the items' labels in the cheapest partition into at most k parts, for k = 1..k_max.

    `subset_costs` follows the order of `subsets`. The time is k * 3^items.
    """
    count = len(subset_costs).bit_length() - 1
    first_parts = _first_parts(subset_costs, min(k_max, count))
    partitions = []
    for k in range(1, len(first_parts) + 1):
        labels = np.zeros(count, np.int32)
        left = len(subset_costs) - 1
        for cluster in range(k):
            part = first_parts[k - 1 - cluster, left]
            labels[(part >> np.arange(count) & 1) == 1] = cluster
            left ^= part
        partitions.append(labels)
    return partitions


@kernel
def _first_parts(costs: Array, k_max: int) -> Array:
    """Return, at [k - 1, s], the part that holds the lowest item in the best k-partition of s."""
    parts = zeros((k_max, len(costs)), np.int64)
    best = zeros((k_max, len(costs)), np.float64)
    for k in range(k_max):
        for s in range(1, len(costs)):
            parts[k, s] = s
            best[k, s] = costs[s]
            others = s & (s - 1) if k else 0
            rest = others
            while rest:
                cost = costs[s ^ rest] + best[k - 1, rest]
                if cost < best[k, s]:
                    parts[k, s] = s ^ rest
                    best[k, s] = cost
                rest = (rest - 1) & others
    return parts
