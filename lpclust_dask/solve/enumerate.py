"""The best k-partition of a few items, for every k, by a dynamic programme over subsets."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import zeros
from lpclust_dask.geometry.jit import kernel


def subsets(count: int) -> Array:
    """Return a row of booleans for each subset of `count` items. Row s holds the bits of s."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)


def best_partitions(subset_costs: Array, k_top: int) -> list[Array]:
    """Return the items' labels in the cheapest partition into at most k parts, for k = 1..k_top.

    `subset_costs` follows the order of `subsets`. The time is k * 3^items.
    """
    count = len(subset_costs).bit_length() - 1
    first_parts = _first_parts(subset_costs, min(k_top, count))
    partitions = []
    for k in range(1, len(first_parts) + 1):
        labels, left = np.zeros(count, np.int32), len(subset_costs) - 1
        for cluster in range(k):
            part = first_parts[k - 1 - cluster, left]
            labels[(part >> np.arange(count) & 1) == 1] = cluster
            left ^= part
        partitions.append(labels)
    return partitions


@kernel
def _first_parts(costs: Array, k_top: int) -> Array:
    """Return, at [k - 1, s], the part that holds the lowest item in the best k-partition of s."""
    parts, best = zeros((k_top, len(costs)), np.int64), zeros((k_top, len(costs)), np.float64)
    for k in range(k_top):
        for s in range(1, len(costs)):
            parts[k, s], best[k, s] = s, costs[s]
            others = rest = s & (s - 1) if k else 0
            while rest:
                cost = costs[s ^ rest] + best[k - 1, rest]
                if cost < best[k, s]:
                    parts[k, s], best[k, s] = s ^ rest, cost
                rest = (rest - 1) & others
    return parts
