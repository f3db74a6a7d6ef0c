"""From a point of the curve to a model, on the executor: fit its centres, and improve them on all rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.curve.solution import Solution
from lpclust_dask.curve.solved import Solved
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Outcome, Pass
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse import dense_if_small, stack
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit, fit_centres
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import renumbered
from lpclust_dask.model.ranges import usual_ranges
from lpclust_dask.passes import reread_sample
from lpclust_dask.passes.even_out import evened
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.refine import refined
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.piece_reader import PieceReader


class _ToRead(NamedTuple):
    """The rows of a sketched coreset that are read again."""

    ids: Array
    weights: Array
    labels: Array
    objective: Objective


def fit_model(
    job: Job, solved: Solved, k: int, passes: int, start: Model | None, max_size: float | None = None
) -> Held[Model]:
    """Fit the centres at k to the coreset, refine them in so many passes, and even out their sizes."""
    executor = job.executor
    fit = _fit_to_coreset(job.sampled, solved, k)
    schema = solved.executor.call(_with_ranges, job.schema, solved.solution)
    idle = solved.outline.points[k].idle
    if max_size is None:
        if start is None:
            return executor.call(_model, refined(job, fit, passes, may_probe=True), schema)
        return _refitted(job, fit, passes, schema, start, idle)
    if start:
        numbered = _refitted(job, fit, 0, schema, start, idle)
        fit = executor.call(Fit.placed_at, fit, executor.call(Model.prepared, numbered, job.schema.sparse))
    return executor.call(_model, evened(job, solved, fit, passes, max_size), schema, max_size)


def _refitted(
    job: Job, fit: Held[Fit], passes: int, schema: Held[Schema], start: Model, idle: Sequence[int]
) -> Held[Model]:
    """A `start` may have been fitted to more rows than the coreset has.

    So it stays, with any centres that were added, unless the fit to the coreset costs less on all rows.
    """
    executor = job.executor

    def model_after(fit: Held[Fit], passes: int) -> Held[Model]:
        return executor.call(_model, refined(job, fit, passes), schema)

    moved = executor.call(renumbered, model_after(fit, 0), start, idle)
    unmoved = executor.call(_with_centres_of, start, moved)
    rivals = [executor.call(Model.prepared, model, job.schema.sparse) for model in (unmoved, moved)]
    compare = Pass("Comparing", _costs, partial(np.sum, axis=0))
    unmoved_cost, moved_cost = job.for_fitting.run(compare, *rivals).value
    if moved_cost < unmoved_cost:
        return executor.call(renumbered, model_after(fit, passes), start, idle)
    if not passes:
        return unmoved
    return model_after(executor.call(Fit.placed_at, fit, rivals[0]), passes)


def _with_centres_of(start: Model, model: Model) -> Model:
    centres = stack([start.centres, model.centres[start.k :]])
    return Model.fitted(dense_if_small(centres), model.objective, model.schema)


def _costs(first: Centres, second: Centres, reader: PieceReader) -> Array:
    costs = np.zeros(2)
    for batch in reader:
        costs += [batch.row_weights @ centres.nearest(batch.rows)[1] for centres in (first, second)]
    return costs


def _with_ranges(schema: Schema, solution: Solution) -> Schema:
    return replace(schema, ranges=usual_ranges(solution.held_summary))


def _fit_to_coreset(job: Job, solved: Solved, k: int) -> Held[Fit]:
    """Return the centres of a partition of the coreset, reading its rows again if they were sketched."""
    sparse = job.schema.sparse
    if centres := solved.centres_from_shards(k):
        return solved.executor.call(_as_fitted, centres, solved.outline.objective)
    if solved.outline.facts.keeps_columns:
        return solved.executor.call(Solution.fit, solved.solution, k, sparse)
    wanted = solved.executor.call(_rows_to_read, solved.solution, k, sparse)
    ids = solved.executor.call(_sorted_ids, wanted)
    found = job.start(Pass("Reading the sample", reread_sample.read_rows, reread_sample.join), ids)
    return job.executor.call(_fit_to_found, wanted, found, sparse)


def _as_fitted(centres: Array, objective: Objective) -> Fit:
    """A step for means needs neither the spreads nor the size of the sample."""
    projected = objective.projected(centres.astype(np.float64))  # again, to full precision
    return Fit(Centres.given(projected, objective, sparse_data=False), np.empty(0), 0)


def _rows_to_read(solution: Solution, k: int, sparse: bool) -> _ToRead:
    coreset = solution.held_summary.coreset
    sample = reread_sample.affordable(solution.held_summary, sparse)
    labels = solution.points[k].labels()[reread_sample.places(sample.ids, among=coreset.ids)]
    # A cluster that a smaller sample misses altogether is dropped, and the rest are numbered again.
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return _ToRead(sample.ids, sample.weights, labels, solution.objective)


def _sorted_ids(wanted: _ToRead) -> Array:
    return np.sort(wanted.ids)


def _fit_to_found(wanted: _ToRead, found: Outcome[reread_sample.Found], sparse: bool) -> Fit:
    rows = reread_sample.in_order(found.value, wanted.ids)
    return fit_centres(rows, wanted.weights, wanted.labels, wanted.objective, sparse)


def _model(centres: Centres, schema: Schema, max_size: float | None = None) -> Model:
    matrix: Rows = dense_if_small(schema.unscaled(centres.matrix(schema.d)))
    return Model.fitted(matrix, centres.objective, schema, max_size=max_size, prices=centres.prices)
