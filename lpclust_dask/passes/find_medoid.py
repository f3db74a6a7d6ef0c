"""The medoid's second pass: score every row, and measure the best few again in the data's own columns."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.executors.map_combine import Pass
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.medoid import FINALISTS, CostTables, Finalists, best_of, sample_costs
from lpclust_dask.passes import reread_sample
from lpclust_dask.passes.job import Job
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.state import SummaryState


class _Scored(NamedTuple):
    finalists: list[Finalists]  # one, or none where a piece has no rows
    sample: reread_sample.Found


def find_medoid(job: Job, summary: SummaryState) -> tuple[float, int, Rows]:
    """Return the medoid's cost, its position in the data, and the medoid as a matrix of one row."""
    if not summary.rows:
        raise InputError("the data has no rows")
    with one_blas_thread():
        return _second_pass(job, summary)


def _second_pass(job: Job, summary: SummaryState) -> tuple[float, int, Rows]:
    tables = CostTables(summary)
    coreset = summary.coreset
    wanted = None
    if not summary.sketch.keeps_columns:
        coreset = reread_sample.affordable(summary, job.schema.sparse)
        wanted = np.sort(coreset.ids)

    outcome = job.run(Pass("Scoring rows", partial(_score, tables, wanted), _combine))
    cost, (piece, position), point = _choose(
        outcome.value, coreset, wanted is not None, Objective(summary.spec.p)
    )
    return cost, int(outcome.starts[piece] + position), point


def _score(tables: CostTables, wanted: Array | None, reader: PieceReader) -> _Scored:
    scored = _Scored([], [])
    for batch in reader:
        scores = tables.costs(batch.rows)
        scores[~batch.may_represent] = np.inf
        best = np.sort(np.argpartition(scores, min(FINALISTS, len(scores)) - 1)[:FINALISTS])
        places = np.column_stack([np.full(len(best), reader.number), batch.positions[best]])
        sample = [] if wanted is None else reread_sample.pick(wanted, batch)
        scored = _combine([scored, _Scored([Finalists(scores[best], batch.rows[best], places)], sample)])
    return scored


def _combine(parts: list[_Scored]) -> _Scored:
    finalists = [some for part in parts for some in part.finalists]
    return _Scored(
        [best_of(finalists)] if finalists else [], reread_sample.join([part.sample for part in parts])
    )


def _choose(
    scored: _Scored, coreset: Coreset, reread: bool, objective: Objective
) -> tuple[float, Array, Rows]:
    (finalists,) = scored.finalists
    sample = reread_sample.in_order(scored.sample, coreset.ids) if reread else coreset.points
    costs = sample_costs(finalists.rows, sample, coreset.weights, objective)
    best = int(np.where(np.isfinite(finalists.scores), costs, np.inf).argmin())
    return float(costs[best]), finalists.places[best], finalists.rows[best : best + 1]
