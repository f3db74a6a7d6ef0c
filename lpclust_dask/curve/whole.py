"""Points from a coreset that one task holds whole: find a clustering for each k, and price it.

The steps and their seeds are fixed, so the curve does not depend on how many threads run them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lpclust_dask.advice.choice import unseen_shares
from lpclust_dask.arrays import Array
from lpclust_dask.curve.interval import Errors, SamplingError, costs_in_groups
from lpclust_dask.curve.partitions import Partition, PartitionChain
from lpclust_dask.curve.point import Point, measured, priced
from lpclust_dask.executors.thread_pool import ThreadPool
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.search import exact
from lpclust_dask.search.clustering import Clustering
from lpclust_dask.search.samples import Samples, prepare
from lpclust_dask.search.schedule import Found, Search
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.summary import pricing
from lpclust_dask.summary.state import SummaryState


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
            unseen = unseen_shares(variances, len(coreset), summary.spec)
            self._sampling = SamplingError(samples, variances[order], unseen[order], costs_in_groups(samples))
        self._ids = coreset.ids[samples.order]
        self._estimate_costs = pricing.partition_costs(summary, samples.whole.objective, coreset.points)

    def of_run(self, run: Iterable[Found]) -> dict[int, Point]:
        """Each partition is stored against the one before it. No clustering outlives its point."""
        return dict(map(partial(self._of_found, PartitionChain()), run))

    def _of_found(self, partitions: PartitionChain, found: Found) -> tuple[int, Point]:
        k, clustering, unfitted_costs = found
        labels = np.empty_like(clustering.labels)
        labels[self._samples.order] = clustering.labels
        labels = self._largest_first(labels)
        estimate = self._estimate(labels)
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

    def _estimate(self, labels: Array) -> Estimate | None:
        """The search's own cost serves if it saw the data's columns, and sampling outweighs its rounding."""
        if self._sampling and self._summary.has_dense_rows:
            return None
        (estimate,) = self._estimate_costs(labels[None])
        return estimate

    def _point(
        self,
        clustering: Clustering,
        unfitted_costs: Array,
        estimate: Estimate | None,
        labels: Array,
        partition: Partition,
    ) -> Point:
        summary = self._summary
        measures = measured(clustering, unfitted_costs, self._sampling, summary.survey, self._ids)
        sizes = np.bincount(labels, summary.coreset.weights)
        unit = self._samples.cost_unit
        point = priced(
            [measures], unit, sizes, np.bincount(labels), summary.survey, estimate, summary.sketch.overfit
        )
        return replace(point, exact=self._is_lossless, partition=partition)

    def _largest_first(self, labels: Array) -> Array:
        order = np.argsort(-np.bincount(labels, self._summary.coreset.weights), kind="stable")
        return np.argsort(order).astype(np.int32)[labels]
