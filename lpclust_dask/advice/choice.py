"""From a curve to a suggested k."""

from collections.abc import Callable, Mapping, Sequence

from lpclust_dask.advice.lattice import is_a_scale
from lpclust_dask.advice.stability import LARGEST_K, stability
from lpclust_dask.advice.suggest import Suggestion, suggest
from lpclust_dask.advice.valleys import Valleys, ValleyTest
from lpclust_dask.arrays import Array
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.search.problem import Problem
from lpclust_dask.search.samples import relative
from lpclust_dask.spec import Spec
from lpclust_dask.summary.state import SummaryState


def choose_k(
    summary: SummaryState,
    points: Array,
    order: Array,
    coreset_rows: int,
    ks: Sequence[int],
    costs: Mapping[int, float],
    silhouettes: Mapping[int, float],
    labels: Callable[[int], Array | Valleys],
    pool: ThreadPool,
) -> Suggestion:
    """Return the suggestion among `ks`.

    `points` are the summary's rows in this `order`, in the search's coordinates. They may be a sample of the
    `coreset_rows` that were searched. `costs` has every k that was solved, and `silhouettes` those above 1.
    `labels` is asked for a few such ks. It gives the rows' labels, or else the valleys that were found there.
    """
    if coreset_rows <= max(costs) and is_a_scale(points):  # a cluster for each value is no finding
        costs = {k: cost for k, cost in costs.items() if k < coreset_rows}
    weights = summary.coreset.weights[order]
    copies = summary.copies[order]
    seed = summary.spec.seed
    problem = Problem(points, relative(weights, weights.max()), Objective(summary.spec.p), pool)
    test = ValleyTest(points, weights, copies, problem.objective, seed)

    def valleys_at(k: int) -> Valleys:
        known = labels(k)
        return known if isinstance(known, Valleys) else test(known[order])

    def stability_at(k: int) -> float | None:
        if k > LARGEST_K or isinstance(known := labels(k), Valleys):
            return None
        return stability(problem, copies, known[order], seed)

    rows = (
        coreset_rows
        if unseen_shares(summary.coreset.variances, len(summary.coreset), summary.spec).any()
        else summary.rows
    )
    return suggest(costs, silhouettes, ks, rows, valleys_at, stability_at, pool)


def unseen_shares(variances: Array, coreset_rows: int, spec: Spec) -> Array:
    """Return the share of each coreset row's weight that stands for rows unlike it.

    Where the data repeats itself, the sample met most rows several times, and merged them. Such a row stands
    for its own copies. Only those that were met once tell of unseen rows (Good, 1953).
    """
    has_repeats = 2 * coreset_rows < spec.coreset_size
    return variances * (variances > 0.5) if has_repeats else variances
