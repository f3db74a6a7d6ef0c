"""The final stage, as a few pure steps that any scheduler can run side by side.

The steps and their seeds are fixed, so the curve does not depend on how many cores run them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sketch import row_sketch
from lpclust_dask.sketch.interface import Estimate, RowSketch
from lpclust_dask.solve.bounds import SamplingError, sampling_error
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.enumerate import best_partitions, subsets
from lpclust_dask.solve.report import Priced, Report, report
from lpclust_dask.solve.search import Found, search
from lpclust_dask.solve.space import Space, search_space
from lpclust_dask.solve.suggest import LOOK_AHEAD
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.digest import Digest

MAX_EXHAUSTIVE_ROWS = 16
_ENUMERATED_ROWS = 14  # without being asked, where the answer is then exact
_ENUMERATED_SKETCHED_ROWS = 8
_SEARCHES = 2
_PRICING_TASKS = 2
_SUBSETS_AT_ONCE = 1024


class Problem(NamedTuple):
    digest: Digest
    k_top: int  # partitions are needed up to here; from the number of distinct rows on, the cost is 0
    space: Space | None  # None where every partition is tried

    @property
    def sketch(self) -> RowSketch:
        return row_sketch(self.digest.spec, self.digest.schema.d)

    def generator(self, *step: int) -> np.random.Generator:
        return np.random.default_rng([self.digest.spec.seed, *step])


def sweep(
    digest: Any, ks: Sequence[int], solver: str = "auto", defer: Callable[..., Any] = lambda f: f
) -> Any:
    """Return the Report for a digest. With `defer=dask.delayed`, both are lazy."""
    problem = defer(prepare)(digest, max(ks) + LOOK_AHEAD, solver)
    searches = [defer(find)(problem, lane) for lane in range(_SEARCHES)]
    shares = [defer(price)(problem, searches, share) for share in range(_PRICING_TASKS)]
    return defer(assemble)(problem, shares, defer(Digest.linear_cost)(digest), ks)


def check_enumerable(coreset: Coreset) -> None:
    if len(coreset) > MAX_EXHAUSTIVE_ROWS:
        raise InputError(
            f"the exhaustive solver takes at most {MAX_EXHAUSTIVE_ROWS} distinct rows, and there are more; "
            f"use --solver auto, or enumerate a sample with --coreset-size {MAX_EXHAUSTIVE_ROWS}"
        )


def prepare(digest: Digest, k_top: int, solver: str) -> Problem:
    coreset = digest.coreset
    problem = Problem(digest, max(1, min(k_top, len(coreset) - 1)), None)
    if solver == "exhaustive":
        check_enumerable(coreset)
        return problem
    sketch = problem.sketch
    if len(coreset) <= (_ENUMERATED_ROWS if sketch.keeps_columns else _ENUMERATED_SKETCHED_ROWS):
        return problem
    coordinates, groups = sketch.search_space(coreset.slots), max(digest.spec.anchors, k_top + 1)
    space = search_space(coordinates, coreset.weights, digest.spec.p, groups, problem.generator(0))
    return problem._replace(space=space)


def find(problem: Problem, lane: int) -> list[Found]:
    """Return a partition for each k up to k_top. Each lane searches in its own way."""
    if problem.space is not None:
        return search(problem.space, problem.k_top, problem.generator(1, lane))
    if lane > 0:
        return []
    members = subsets(len(problem.digest.coreset))[1:]
    batches = np.split(members.astype(np.int32) - 1, range(_SUBSETS_AT_ONCE, len(members), _SUBSETS_AT_ONCE))
    costs = [0.0, *(estimate.cost for batch in batches for estimate in _estimates(problem, batch))]
    return [Found(0.0, labels) for labels in best_partitions(np.array(costs), problem.k_top)]


def price(problem: Problem, searches: Sequence[list[Found]], share: int) -> dict[int, Priced]:
    """Polish and price the best partition for one share of the ks."""
    ks = range(1 + share, problem.k_top + 1, _PRICING_TASKS)
    partitions, errors = [], []
    for k in ks:
        labels = min((found[k - 1] for found in searches if found), key=lambda found: found.cost).labels
        labels, error = _polish(problem, labels, k)
        partitions.append(labels)
        errors.append(error)
    estimates = _estimates(problem, np.array(partitions)) if ks else []
    return dict(zip(ks, map(Priced, partitions, estimates, errors), strict=True))


def assemble(
    problem: Problem, shares: Sequence[dict[int, Priced]], linear: Estimate, ks: Sequence[int]
) -> Report:
    priced = {k: found for share in shares for k, found in share.items()}
    return report(problem.digest, [priced[k] for k in sorted(priced)], problem.space is None, linear, ks)


def _polish(problem: Problem, labels: Array, k: int) -> tuple[Array, SamplingError]:
    """Return the partition refined at the true p, and its sampling error at the p of the search."""
    spec, coreset, space = problem.digest.spec, problem.digest.coreset, problem.space
    if space is None and not coreset.variances.any():
        return labels, SamplingError()
    if space is None:  # an enumerated sample: the partition stands, but its cost is uncertain
        coordinates = problem.sketch.search_space(coreset.slots)
        whole = search_space(coordinates, coreset.weights, spec.p, 1, problem.generator(0))
        return labels, sampling_error(
            Clustering(whole, labels, k), coreset.variances, problem.generator(2, k)
        )
    clustering = Clustering(space, labels, k).refine(20, 1e-5)
    error = sampling_error(clustering, coreset.variances, problem.generator(2, k))
    if space.p != spec.p:
        clustering = Clustering(space.with_p(spec.p), clustering.labels, k).refine(8, 5e-4)
    return clustering.labels, error


def _estimates(problem: Problem, partitions: Array) -> list[Estimate]:
    slots, weights = problem.digest.coreset.slots, problem.digest.coreset.weights
    return problem.sketch.price(slots if problem.space else slots.astype(np.float64), weights, partitions)
