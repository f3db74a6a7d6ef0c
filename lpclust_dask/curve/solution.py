"""All that a curve knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.choice import choose_k
from lpclust_dask.advice.projection import Projection, project
from lpclust_dask.advice.suggest import Suggestion
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.curve.point import Point
from lpclust_dask.curve.whole import prepared
from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.geometry.nearest import nearest
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.fitting import Fit, fit_centres
from lpclust_dask.sketch.interface import Estimate
from lpclust_dask.summary.state import Facts, SummaryState


class Searched(NamedTuple):
    points: dict[int, Point]
    rows: Array  # of the coreset, as the search saw them
    order: Array  # each one's place in the coreset


@dataclass(frozen=True, eq=False)
class Solution:
    """While it has its summary, it makes the suggestion, the centres and the picture when they are wanted."""

    facts: Facts
    objective: Objective
    ks: tuple[int, ...]  # that were asked for
    points: dict[int, Point]  # for those, and for others that a suggestion looks at
    cost_of_one: float
    linear: Estimate  # cost(1) again, from the linear sketch
    warnings: tuple[str, ...]
    suggestion: Suggestion | None
    summary: SummaryState | None  # its coreset is a sample of the whole, if that was searched in shards
    centres: Mapping[int, Rows] = field(default_factory=dict)  # that the summary cannot give, by k
    projection: Projection | None = None  # likewise

    @property
    def held_summary(self) -> SummaryState:
        assert self.summary is not None
        return self.summary

    @property
    def pictured_k(self) -> int:
        assert self.suggestion is not None
        return self.suggestion.k or next(iter(self.suggestion.candidates), self.ks[0])

    def without_rows(self) -> Solution:
        """Return what can be shown, without the coreset or its labels."""
        points = {k: replace(point, partition=None) for k, point in self.points.items()}
        return replace(self, points=points, summary=None)

    def with_suggestion(self) -> Solution:
        if self.suggestion is not None:
            return self
        summary = self.held_summary
        with one_blas_thread():
            samples = prepared(summary, self.objective, max(self.points), ALONE)
            searched = Searched(self.points, samples.whole.points, samples.order)
            suggestion = suggested(summary, searched, self.ks, len(summary.coreset), ALONE)
        return replace(self, suggestion=suggestion)

    def fit(self, k: int, sparse_data: bool) -> Fit:
        """Return the best centres of the coreset's clusters at k. The coreset must have kept its columns."""
        coreset = self.held_summary.coreset
        return fit_centres(
            coreset.points, coreset.weights, self.points[k].labels(), self.objective, sparse_data
        )

    def centres_at(self, k: int) -> Rows | None:
        """Return the centres in the coreset's columns, if they can be had."""
        if k in self.centres or self.summary is None or not self.facts.keeps_columns:
            return self.centres.get(k)
        return self.fit(k, self.summary.coreset.is_sparse).centres.matrix(self.facts.schema.d)

    def projected(self, from_shards: Array | None = None) -> Projection | None:
        """Return the picture of the rows. It needs the centres at its k, if that was solved in shards."""
        summary = self.summary
        if summary is None:
            return self.projection
        coreset = summary.coreset
        k = self.pictured_k

        def labels_of(rows: Array) -> Array:
            if self.points[k].partition is not None:
                return self.points[k].labels()[rows]
            return nearest(coreset.points[rows], self.centres.get(k, from_shards), summary.spec.p)[0]

        rng = np.random.default_rng(summary.spec.seed)
        with one_blas_thread():
            coordinates = summary.sketch.search_coordinates(coreset.points)
            return project(coordinates, coreset.weights, labels_of, k, rng)


def suggested(
    summary: SummaryState, searched: Searched, ks: Sequence[int], coreset_rows: int, pool: ThreadPool
) -> Suggestion:
    points, rows, order = searched
    costs = {k: point.fitted for k, point in points.items()}
    silhouettes = {k: point.silhouette for k, point in points.items() if point.silhouette is not None}
    return choose_k(
        summary,
        rows,
        order,
        coreset_rows,
        ks,
        costs,
        silhouettes,
        lambda k: points[k].valleys or points[k].labels(),
        pool,
    )
