"""Passes of Lloyd's method over all rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Outcome, Pass
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.fitting import Fit
from lpclust_dask.passes.job import Job
from lpclust_dask.sources.piece_reader import PieceReader

if TYPE_CHECKING:
    from lpclust_dask.model.evening import Round
    from lpclust_dask.model.lloyd import ClusterSums, LineSearchStep, MeanStep


def refined(job: Job, fit: Held[Fit], passes: int, may_probe: bool = False) -> Held[Centres]:
    """Probing loses a little. A fresh fit has far more to gain, but a refit's start may have settled."""
    executor = job.executor
    if not passes:
        return executor.call(centres_of, fit)
    from lpclust_dask.model.lloyd import ClusterSums, first_step  # scipy.sparse is slow to import

    step = executor.call(first_step, fit, may_probe)
    for number in range(1, passes + 1):
        sums = job.for_fitting.start(Pass(f"Refining {number}/{passes}", _sums, ClusterSums.combined), step)
        step = executor.call(_next_step, step, sums)
    return executor.call(centres_of, step)


def centres_of(holder: Fit | Round | MeanStep | LineSearchStep) -> Centres:
    return holder.centres


def _sums(step: MeanStep | LineSearchStep, reader: PieceReader) -> ClusterSums:
    return step.sums((batch.rows, batch.row_weights) for batch in reader)


def _next_step(step: MeanStep | LineSearchStep, sums: Outcome[ClusterSums]) -> MeanStep | LineSearchStep:
    return step.taken(sums.value)
