"""Which ks are searched in shards, and in how many parts. It follows from the data and the settings alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

from lpclust_dask import spec as sizes
from lpclust_dask.search.effort import (
    FEWEST_REGIONS,
    FEWEST_SHARDED_CENTRES,
    MOST_CELLS,
    MOST_SHARDED_KS,
    ROWS_A_CELL,
)
from lpclust_dask.spec import FAN_IN, Spec

FEWEST_SAMPLED_ROWS = 256  # from a shard, however small
_CENTRES_A_CELL = 2  # at least, at the smallest k
_TASKS_A_WHOLE = 2  # a region or a shard holds at most half of what one task would search whole


def ks_in_shards(spec: Spec, d: int, coreset_rows: int, ks: Sequence[int]) -> list[int]:
    """Return those of the rising `ks` whose own coreset would be too large for one task."""
    if not spec.is_sharded(d) or not sizes.is_large(coreset_rows, d):
        return []
    large = [k for k in ks if k >= FEWEST_SHARDED_CENTRES and sizes.is_large(spec.rows_for(k), d)]
    if len(large) > MOST_SHARDED_KS and sizes.fits_one_process(coreset_rows, d):
        return []
    return large


def cell_count(large_ks: Sequence[int]) -> int:
    return min(MOST_CELLS, large_ks[0] // _CENTRES_A_CELL)


def sample_spec(spec: Spec, k_max: int, cells: int) -> Spec:
    """Return the sizes of a sample of the coreset that serves the ks up to `k_max`, and the cells."""
    return replace(spec, k_max=max(k_max, cells), coreset_size=max(spec.rows_for(k_max), ROWS_A_CELL * cells))


def most_rows_in_a_shard(d: int) -> int:
    return sizes.most_rows_in_a_task(d) // _TASKS_A_WHOLE


def region_count(coreset_rows: int, d: int) -> int:
    return max(FEWEST_REGIONS, math.ceil(coreset_rows / most_rows_in_a_shard(d)))


def pieces_a_shard(spec: Spec, d: int, pieces: int) -> int | None:
    """Return the size of the subtrees at which merging stops, or None if it goes on to the root."""
    if not spec.is_sharded(d):
        return None
    most = _TASKS_A_WHOLE * pieces // region_count(spec.coreset_size, d)
    span = 1
    while span * FAN_IN <= most:
        span *= FAN_IN
    return span
