"""The two-level search for k-means at large k, on a coreset that no one process holds.

1. Cluster a sample into a few hundred cells, and deal the rows into regions of nearby cells.
2. Let the regions split their clusters, until together they have k.
3. Mend the borders in rounds, which refine and swap across regions.

The process that leads it sees a few numbers for each cluster, and no row or centre. The tasks and their seeds
depend on the data and the settings alone, so neither the number of workers nor the loss of one changes a bit.
"""

from collections.abc import Iterator, Sequence

from lpclust_dask.executors.executor import Executor, Held, OnShare
from lpclust_dask.search.effort import (
    MOST_ROUNDS,
    ROUNDS_ON_THE_SAME_CANDIDATES,
    WORTH_ANOTHER_ROUND,
    fewest_rounds,
)
from lpclust_dask.search.sharded.cells import Cells
from lpclust_dask.search.sharded.growth import Growth
from lpclust_dask.search.sharded.regions import Region
from lpclust_dask.search.sharded.rounds import SharedClustering
from lpclust_dask.search.sharded.swaps import swapped
from lpclust_dask.search.split_merge import grown_in_stages

_GROWING_SHARE = 0.4  # of the work for a k, as progress counts it


def search(
    executor: Executor,
    regions: list[Held[Region]],
    cells: Held[Cells],
    ks: Sequence[int],
    columns: int,
    on_share: OnShare,
) -> Iterator[SharedClustering]:
    """Yield a clustering for each of the rising `ks`."""
    growth = Growth.of_cells(executor, regions, cells)
    for done, k in enumerate(ks):

        def report(share: float, done: int = done) -> None:
            on_share((done + share) / len(ks))

        def grow_to(smaller: Growth, goal: int, k: int = k) -> Growth:
            larger = smaller.split_towards(goal)
            report(_GROWING_SHARE * larger.k / k)
            return larger

        growth = grown_in_stages(growth, k, grow_to)
        yield _mended(growth.shared(), cells, fewest_rounds(k, columns), report)


def _mended(shared: SharedClustering, cells: Held[Cells], fewest: int, on_share: OnShare) -> SharedClustering:
    """Take the `fewest` rounds, and more while their swaps move much."""
    shared = shared.with_new_candidates(cells).refined()
    for number in range(1, MOST_ROUNDS + 1):
        shared, profit = swapped(shared.refined())
        on_share(1 - (1 - _GROWING_SHARE) / (1 + number))
        has_moved = profit >= WORTH_ANOTHER_ROUND
        if number == MOST_ROUNDS or (number >= fewest and not has_moved):
            break
        if has_moved or number % ROUNDS_ON_THE_SAME_CANDIDATES == 0:
            shared = shared.with_new_candidates(cells)
        else:
            shared = shared.refined()  # which gains nearly as much, in a fraction of the time
    return shared
