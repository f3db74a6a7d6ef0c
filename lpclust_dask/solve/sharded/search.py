"""The two-level search for k-means at large k, on a coreset that no one process holds.

1. Cluster a sample into a few hundred cells, and deal the rows into regions of nearby cells.
2. Let the regions split their clusters, until together they have k.
3. Mend the borders in rounds, which refine and swap across regions.

The process that leads it sees a few numbers for each cluster, and no row or centre. The tasks and their seeds
depend on the data and the settings alone, so neither the number of workers nor the loss of one changes a bit.
"""

from collections.abc import Sequence

from lpclust_dask.geometry.objective import Objective
from lpclust_dask.solve.effort import (
    MOST_ROUNDS,
    ROUNDS_ON_THE_SAME_CANDIDATES,
    WORTH_ANOTHER_ROUND,
    fewest_rounds,
)
from lpclust_dask.solve.sharded.cells import Cells
from lpclust_dask.solve.sharded.growth import Growth
from lpclust_dask.solve.sharded.measuring import Found, measured
from lpclust_dask.solve.sharded.regions import Region
from lpclust_dask.solve.sharded.rounds import SharedClustering, without_candidates
from lpclust_dask.solve.sharded.swaps import swapped
from lpclust_dask.solve.workers import Held, OnShare, Workers
from lpclust_dask.summary.survey import Survey

_GROWING_SHARE = 0.4  # of the work for a k, as progress counts it


def search(
    workers: Workers,
    regions: list[Held[Region]],
    cells: Held[Cells],
    survey: Held[Survey | None],
    ks: Sequence[int],
    columns: int,
    objective: Objective,
    on_share: OnShare,
) -> dict[int, Found]:
    """Return what is found for each of the rising `ks`. One k is measured while the next one grows."""
    found = {}
    growth = Growth(workers, regions, cells)
    for done, k in enumerate(ks):

        def report(share: float, done: int = done) -> None:
            on_share((done + share) / len(ks))

        while growth.k < k and growth.step_towards(k):
            report(_GROWING_SHARE * growth.k / k)
        members = workers.map(without_candidates, growth.labels())
        shared = SharedClustering.of(workers, regions, growth.k, members)
        shared = shared.with_new_candidates(cells).refined()
        for number in range(1, MOST_ROUNDS + 1):
            shared, profit = swapped(shared.refined())
            report(1 - (1 - _GROWING_SHARE) / (1 + number))
            has_moved = profit >= WORTH_ANOTHER_ROUND
            if number == MOST_ROUNDS or (number >= fewest_rounds(k, columns) and not has_moved):
                break
            if has_moved or number % ROUNDS_ON_THE_SAME_CANDIDATES == 0:
                shared = shared.with_new_candidates(cells)
            else:
                shared = shared.refined()  # which gains nearly as much, in a fraction of the time
        found[k] = measured(shared, cells, survey, k, objective)
    return found
