"""From a point of the curve to a model, on the workers: fit its centres, and improve them on all rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.engine import rereading
from lpclust_dask.engine.final_stage import Solution
from lpclust_dask.engine.passes import Job, Outcome, Pass, PieceReader
from lpclust_dask.engine.solved import Solved
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.geometry.sparse import dense_if_small, stack
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit, fit_centres
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import renumbered
from lpclust_dask.model.ranges import usual_ranges
from lpclust_dask.solve.workers import Held
from lpclust_dask.summary.schema import Schema

if TYPE_CHECKING:
    from lpclust_dask.model.refining import ClusterSums, LineSearchStep, MeanStep


class _Wanted(NamedTuple):
    """The rows of a sketched coreset that are read again."""

    ids: Array
    weights: Array
    labels: Array
    objective: Objective
    coreset_rows: int


class _Fitted(NamedTuple):
    fit: Fit
    coreset_rows: int


def fitted_model(
    job: Job, summarized: Job, solved: Solved, k: int, passes: int, schema: Schema, start: Model | None
) -> Held[Model]:
    """`summarized` is the job on the rows that the summary was made from, which may be a sample.

    A `start` may have been fitted to more rows than the coreset has. So it stays, with any centres that were
    added, unless the fit to the coreset costs less on all rows.
    """
    workers = job.workers
    fitted = _fit_to_coreset(summarized, solved, k)
    with_ranges = solved.workers.call(_with_ranges, schema, solved.solution)
    if start is None:
        return _refined(job, fitted, passes, with_ranges)
    sparse = job.dataset.sparse
    idle = solved.report.points[k].idle
    moved = workers.call(renumbered, workers.call(_model_of_fit, fitted, with_ranges), start, idle)
    unmoved = workers.call(_with_centres_of, start, moved)
    rivals = [workers.call(Model._centres_for, model, sparse) for model in (unmoved, moved)]
    unmoved_cost, moved_cost = job.run(Pass("Comparing", _costs, partial(np.sum, axis=0)), *rivals).value
    if moved_cost < unmoved_cost:
        return workers.call(renumbered, _refined(job, fitted, passes, with_ranges), start, idle)
    if not passes:
        return unmoved
    return _refined(job, workers.call(_placed_at, rivals[0], fitted), passes, with_ranges)


def _with_centres_of(start: Model, model: Model) -> Model:
    centres = stack([start._centres, model._centres[start.k :]])
    return Model._of(dense_if_small(centres), model._objective, model._schema)


def _costs(first: Centres, second: Centres, reader: PieceReader) -> Array:
    costs = np.zeros(2)
    for batch in reader:
        costs += [batch.row_weights @ centres.nearest(batch.rows)[1] for centres in (first, second)]
    return costs


def _placed_at(centres: Centres, fitted: _Fitted) -> _Fitted:
    return fitted._replace(fit=fitted.fit.placed_at(centres))


def _refined(job: Job, fitted: Held[_Fitted], passes: int, with_ranges: Held[Schema]) -> Held[Model]:
    workers = job.workers
    if not passes:
        return workers.call(_model_of_fit, fitted, with_ranges)
    from lpclust_dask.model.refining import ClusterSums  # scipy.sparse is slow to import

    step = workers.call(_first_step, fitted)
    for number in range(1, passes + 1):
        (sums,) = job.start(Pass(f"Refining {number}/{passes}", _sums, ClusterSums.combined), step)
        step = workers.call(_next_step, step, sums)
    return workers.call(_model_of_step, step, with_ranges)


def _with_ranges(schema: Schema, solution: Solution) -> Schema:
    return replace(schema, ranges=usual_ranges(solution.summary))


def _fit_to_coreset(job: Job, solved: Solved, k: int) -> Held[_Fitted]:
    """Return the centres of a partition of the coreset, reading its rows again if they were sketched."""
    sparse = job.dataset.sparse
    if centres := solved.centres_from_shards(k):
        return solved.workers.call(_as_fitted, centres, Objective(solved.facts.spec.p, solved.report.metric))
    if solved.keeps_columns:
        return solved.workers.call(_fit_to_rows, solved.solution, k, sparse)
    wanted = solved.workers.call(_rows_to_read, solved.solution, k, sparse)
    ids = solved.workers.call(_sorted_ids, wanted)
    (found,) = job.start(Pass("Reading the sample", rereading.read_rows, rereading.join), ids)
    return job.workers.call(_fit_to_found, wanted, found, sparse)


def _as_fitted(centres: Array, objective: Objective) -> _Fitted:
    """A step for means needs neither spreads nor the coreset's size."""
    projected = objective.projected(centres.astype(np.float64))  # again, to full precision
    return _Fitted(Fit(Centres.given(projected, objective, sparse_data=False), np.empty(0)), len(centres))


def _fit_to_rows(solution: Solution, k: int, sparse: bool) -> _Fitted:
    coreset = solution.summary.coreset
    labels = solution.report.points[k].labels()
    fit = fit_centres(coreset.points, coreset.weights, labels, solution.objective, sparse)
    return _Fitted(fit, len(coreset))


def _rows_to_read(solution: Solution, k: int, sparse: bool) -> _Wanted:
    coreset = solution.summary.coreset
    sample = rereading.affordable(solution.summary, sparse)
    labels = solution.report.points[k].labels()[rereading.places(sample.ids, among=coreset.ids)]
    # A cluster that a smaller sample misses altogether is dropped, and the rest are numbered again.
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return _Wanted(sample.ids, sample.weights, labels, solution.objective, len(coreset))


def _sorted_ids(wanted: _Wanted) -> Array:
    return np.sort(wanted.ids)


def _fit_to_found(wanted: _Wanted, found: Outcome[rereading.Found], sparse: bool) -> _Fitted:
    rows = rereading.in_order(found.value, wanted.ids)
    fit = fit_centres(rows, wanted.weights, wanted.labels, wanted.objective, sparse)
    return _Fitted(fit, wanted.coreset_rows)


def _first_step(fitted: _Fitted) -> MeanStep | LineSearchStep:
    from lpclust_dask.model.refining import first_step

    return first_step(*fitted)


def _sums(step: MeanStep | LineSearchStep, reader: PieceReader) -> ClusterSums:
    return step.sums((batch.rows, batch.row_weights) for batch in reader)


def _next_step(step: MeanStep | LineSearchStep, sums: Outcome[ClusterSums]) -> MeanStep | LineSearchStep:
    return step.taken(sums.value)


def _model_of_fit(fitted: _Fitted, schema: Schema) -> Model:
    return _model(fitted.fit.centres, schema)


def _model_of_step(step: MeanStep | LineSearchStep, schema: Schema) -> Model:
    return _model(step.centres, schema)


def _model(centres: Centres, schema: Schema) -> Model:
    matrix: Rows = dense_if_small(schema.unscaled(centres.matrix(schema.d)))
    return Model._of(matrix, centres.objective, schema)
