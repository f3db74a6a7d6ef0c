"""From a summary to the curve: find a clustering of the coreset for each k, and estimate its cost.

The steps and their seeds are fixed, so the curve does not depend on how many threads run them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.selection.choice import unseen_shares
from lpclust_dask.selection.silhouette import silhouette
from lpclust_dask.selection.valleys import Valleys
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.solve import exact, pricing
from lpclust_dask.solve.clustering import Clustering
from lpclust_dask.solve.interval import Errors, SamplingError, costs_in_groups, search_scatter
from lpclust_dask.solve.partitions import Partition, PartitionChain
from lpclust_dask.solve.samples import Samples, prepare
from lpclust_dask.solve.schedule import Found, Search
from lpclust_dask.solve.thread_pool import ThreadPool
from lpclust_dask.summary.state import SummaryState

_TOLERANCE = 1e-3  # of centres between p = 1 and 2
_EXACT_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Point:
    """The best clustering of the coreset that was found for some k, and what it says of all rows."""

    k: int  # that it was found for; it may serve larger ones too
    fitted: float  # its cost on the coreset
    cost: float  # the estimate of the optimum on all rows, and its 90% interval
    low: float
    high: float
    errors: Errors
    exact: bool
    sizes: Array  # the clusters' weights; cluster 0 is the largest
    fewest_rows: int  # of the coreset, in any cluster
    silhouette: float | None
    partition: Partition | None = None  # where the coreset is at hand, and this was found on all of it
    valleys: Valleys | None = None  # where it was found in shards, and so they cannot be tested later
    idle: tuple[int, ...] = ()  # of the centres that a refit started from, those that got no rows
    is_searched: bool = False  # rather than known to be the coreset's optimum

    def labels(self) -> Array:
        """Return the cluster of each of the coreset's rows."""
        assert self.partition is not None
        return self.partition.labels()


def centres_of(summary: SummaryState, objective: Objective, point: Point) -> Rows:
    """Return a point's centres in the coreset's own columns, to full precision."""
    coreset = summary.coreset
    if coreset.is_sparse:
        by_column = SparseCentreFinder(coreset.points, coreset.weights, objective.p).centres(point.labels())
        return objective.projected(by_column)
    finder = objective.centre_finder(
        coreset.points, coreset.weights, _EXACT_TOLERANCE if point.exact else _TOLERANCE
    )
    return objective.projected(finder.centres(point.labels(), len(point.sizes)))


def prepared(summary: SummaryState, objective: Objective, k_max: int, pool: ThreadPool) -> Samples:
    spec = summary.spec
    coreset = summary.coreset
    coordinates = pricing.search_coordinates(summary, objective, coreset.points)
    k_max = min(k_max, len(coreset) - 1)
    rng = np.random.default_rng(spec.seed)
    return prepare(coordinates, coreset.weights, coreset.variances, objective, spec.anchors, k_max, rng, pool)


def solve(
    summary: SummaryState,
    samples: Samples,
    ks: Sequence[int],
    exhaustive: bool,
    on_solved: Callable[[int], None],
) -> dict[int, Point]:
    """Return a point for each of `ks`, which rise from 1."""
    rows = len(summary.coreset)
    below = [k for k in ks if k < rows]
    estimator = _Estimator(summary, samples, on_solved)
    points: dict[int, Point] = {}
    if below and (exhaustive or exact.is_affordable(summary)):
        best = exact.best_labels(summary, samples.whole.objective, below[-1])
        points = {k: estimator.of_optimum(best[k - 1]) for k in below}
    elif below:
        runs = Search(samples, below, summary.spec.seed).runs()
        for found in samples.whole.pool.map(estimator.of_run, runs):
            points |= found
    if ks[-1] >= rows:
        points |= dict.fromkeys(ks[len(below) :], estimator.of_single_rows())
    return points


def refit(summary: SummaryState, samples: Samples, labels: Array, given: int, k: int) -> Point:
    """Return the point that a refit reaches. `labels` has each coreset row's nearest of the `given` centres.

    Those that get no rows are not replaced, so the point may have fewer than k clusters.
    """
    active, labels = np.unique(labels, return_inverse=True)
    idle = np.setdiff1d(np.arange(given), active)
    start = samples.whole.finder.centres(labels.astype(np.int32)[samples.order], len(active))
    found = Search(samples, [k - len(idle)], summary.spec.seed, start).refit()
    (point,) = _Estimator(summary, samples, lambda _: None).of_run([found]).values()
    return replace(point, k=k, idle=tuple(idle.tolist()), exact=False)


class _Estimator:
    """Turns clusterings of the coreset into points of the curve."""

    def __init__(self, summary: SummaryState, samples: Samples, on_solved: Callable[[int], None]) -> None:
        self._summary = summary
        self._samples = samples
        self._on_solved = on_solved
        coreset = summary.coreset
        variances = coreset.variances
        self._is_lossless = summary.sketch.keeps_columns and not variances.any()
        self._sampling = None
        if variances.any():
            order = samples.order
            unseen = unseen_shares(summary)
            self._sampling = SamplingError(samples, variances[order], unseen[order], costs_in_groups(samples))
        if summary.survey:
            self._units = summary.survey.units_of(coreset.ids[samples.order])
        self._estimate_costs = pricing.partition_costs(summary, samples.whole.objective, coreset.points)

    def of_run(self, run: Iterable[Found]) -> dict[int, Point]:
        """Each partition is stored against the one before it. No clustering outlives its point."""
        return dict(map(partial(self._of_found, PartitionChain()), run))

    def _of_found(self, partitions: PartitionChain, found: Found) -> tuple[int, Point]:
        k, clustering, unfitted_costs = found
        labels = np.empty_like(clustering.labels)
        labels[self._samples.order] = clustering.labels
        labels = self._largest_first(labels)
        estimate = self._estimate(clustering, labels)
        point = self._point(clustering, unfitted_costs, estimate, labels, partitions.add(labels))
        self._on_solved(k)
        is_searched = k > 1 and point.fitted > 0
        return k, replace(point, k=k, exact=self._is_lossless and not is_searched, is_searched=is_searched)

    def of_optimum(self, labels: Array) -> Point:
        whole = self._samples.whole
        labels = self._largest_first(labels)
        k = int(labels.max()) + 1
        clustering = Clustering.around(whole, whole.finder.centres(labels[self._samples.order], k))
        estimate = Estimate(0.0, 0.0)
        if k < len(labels):
            estimate_costs = exact.partition_costs(self._summary, whole.objective)
            (estimate,) = estimate_costs(labels[None])
        return self._point(clustering, clustering.costs, estimate, labels, PartitionChain().add(labels))

    def of_single_rows(self) -> Point:
        """At a cluster a row the coreset costs nothing. So does the data, unless it was sampled."""
        labels = np.arange(len(self._summary.coreset), dtype=np.int32)
        if self._sampling or len(labels) == 1:
            return self.of_optimum(labels)
        labels = self._largest_first(labels)
        sizes = np.bincount(labels, self._summary.coreset.weights)
        partition = PartitionChain().add(labels)
        return Point(len(sizes), 0.0, 0.0, 0.0, 0.0, Errors(), self._is_lossless, sizes, 1, 1.0, partition)

    def _estimate(self, clustering: Clustering, labels: Array) -> Estimate:
        """The search's own cost serves if it saw the data's columns, and sampling outweighs its rounding."""
        if self._sampling and self._summary.has_dense_rows:
            return Estimate(clustering.cost * self._samples.cost_unit, 0.0)
        (estimate,) = self._estimate_costs(labels[None])
        return estimate

    def _point(
        self,
        clustering: Clustering,
        unfitted_costs: Array,
        estimate: Estimate,
        labels: Array,
        partition: Partition,
    ) -> Point:
        check_finite(estimate.cost)
        fitted = max(estimate.cost, 0.0)
        sizes = np.bincount(labels, self._summary.coreset.weights)
        errors = Errors(
            sketching=estimate.error, overfit=fitted * (len(sizes) - 1) * self._summary.sketch.overfit
        )
        if self._sampling:
            optimism, error = self._sampling.gaps(clustering, unfitted_costs).optimism_and_error()
            unit = fitted / clustering.cost if fitted and clustering.cost else self._samples.cost_unit
            errors = errors._replace(sampling=unit * error, optimism=unit * optimism)
        if survey := self._summary.survey:
            totals = survey.totals(self._units, clustering.problem.weights, clustering.costs)
            errors = errors.between_units(fitted * survey.relative_error(totals))
        score = None
        if len(sizes) > 1:
            problem = clustering.problem
            score = silhouette(
                clustering.costs, clustering.runners_up().costs, problem.weights, problem.objective
            )
        cost, low, high = errors.interval(fitted)
        fewest = int(np.bincount(labels).min())
        return Point(
            len(sizes), fitted, cost, low, high, errors, self._is_lossless, sizes, fewest, score, partition
        )

    def _largest_first(self, labels: Array) -> Array:
        order = np.argsort(-np.bincount(labels, self._summary.coreset.weights), kind="stable")
        return np.argsort(order).astype(np.int32)[labels]


def check_finite(cost: float) -> None:
    if not math.isfinite(cost):
        raise InputError("the cost is too large for float64; divide the values or the weights by a constant")


def with_search_scatter(points: dict[int, Point], p: float) -> dict[int, Point]:
    """Widen the interval of each point that a search found."""

    def widened(point: Point) -> Point:
        errors = point.errors._replace(searching=search_scatter(point.fitted, points[1].fitted, p))
        _, low, high = errors.interval(point.fitted)
        return replace(point, low=low, high=high, errors=errors)

    return {k: widened(point) if point.is_searched else point for k, point in points.items()}


def never_rising(points: dict[int, Point]) -> dict[int, Point]:
    """A partition into k clusters is one into more too, and no optimum is above that of a smaller k."""
    falling = {}
    last = points[1]
    for k in sorted(points):
        best = points[k] if points[k].fitted < last.fitted else last
        last = replace(
            best,
            cost=min(best.cost, last.cost),
            low=min(best.low, last.low),
            high=min(best.high, last.high),
            exact=points[k].exact,
        )
        falling[k] = last
    return falling
