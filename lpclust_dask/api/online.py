"""Centres that follow a stream of batches, and keep their numbers.

Each batch refits the centres to the summary of all rows so far. A refit can be stuck where the first batches
left it. But more rows never lower the optimum, so one that costs little more than the last full search did
is near the optimum still. Only when it costs more is there a new search.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lpclust_dask.api.curve import Curve
from lpclust_dask.api.stream import Stream
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.curve.final_stage import Request, solve
from lpclust_dask.curve.point import Point
from lpclust_dask.curve.solution import Solution
from lpclust_dask.errors import InputError
from lpclust_dask.executors.dask.executor import DaskExecutor
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import renumbered
from lpclust_dask.notices import log
from lpclust_dask.records import Record
from lpclust_dask.spec import DEFAULT_SKETCH, default_width
from lpclust_dask.summary.stand_ins import group_means
from lpclust_dask.summary.state import SummaryState

_WORTH_SEARCHING = 0.05  # of the cost at the last search, by which it has grown since
_WORTH_MOVING = 0.015  # of a refit's cost; a search that saves less would change labels for little
_WIDTH_AN_ENTRY = 4  # numbers kept for each that a row of the first batch stores, so that none is sketched


class Goal(NamedTuple):
    """The estimator's parameters, which must stay the same from batch to batch."""

    k: int | None  # None takes the suggested one
    k_max: int
    p: float
    metric: str
    eps: float

    @property
    def objective(self) -> Objective:
        return Objective(self.p, self.metric)


class _Fit(NamedTuple):
    model: Model
    point: Point


@dataclass(eq=False)
class OnlineFit:
    goal: Goal
    _stream: Stream
    curve: Curve | None = None  # of the last full search
    _model: Model | None = None
    _mean_ids: Array | None = None  # of the stream's rows that are means of earlier ones
    _searched_cost: float = -math.inf

    @classmethod
    def starting(cls, goal: Goal, seed: int, first_rows: Rows) -> Self:
        """The rows only tell how wide the summary must be."""
        return cls(goal, _stream_for(goal, seed, first_rows, least_width=0))

    @classmethod
    def from_record(cls, record: Record) -> Self:
        """Means cost less than their rows, so the cost of the last search is forgotten."""
        return cls(
            Goal(**record["goal"]), record["stream"], record["curve"], record["model"], record["mean_ids"]
        )

    def to_record(self) -> Record:
        """People hand pickles on, so means of small groups take the place of the sampled rows."""
        assert self._model is not None
        summary = self._stream.summary().state
        coreset = summary.coreset
        labels, _ = self._model.prepared(coreset.is_sparse).nearest(coreset.points)
        is_mean = np.isin(coreset.ids, np.empty(0, np.uint64) if self._mean_ids is None else self._mean_ids)
        means, weights = group_means(summary, labels, is_mean)
        stream = _stream_for(self.goal, summary.spec.seed, means, summary.spec.width)
        stream.update(means, weights)
        return {
            "goal": self.goal._asdict(),
            "stream": stream,
            "curve": self.curve,
            "model": self._model,
            "mean_ids": stream.summary().state.coreset.ids,
        }

    def take_over(self, model: Model, sizes: Array) -> None:
        """Go on from a fit whose rows are gone. Its centres stand in for them."""
        self._stream.update(model.centres, sizes)

    def update(self, rows: Rows, weights: Array | None, earlier: Model | None, threads: int) -> Model:
        """`earlier` has the centres so far, which the user may have edited."""
        self._model = earlier
        self._stream.update(rows, weights)
        summary = self._stream.summary().state
        if not summary.sketch.keeps_columns:
            raise InputError(
                "these rows store so many more entries than the first batch that the summary cannot give "
                "their centres; start again with a typical batch, or use `fit`"
            )
        executor = DaskExecutor(threads)
        best = self._refitted(executor, summary, self._model) if self._model else None
        if best is None or self._calls_for_a_search(best):
            found = self._searched(executor, summary)
            if best is None or found.model.k != best.model.k or _is_clearly_cheaper(found, best):
                best = found
            self._searched_cost = found.point.cost
        self._model = best.model
        return best.model

    def _calls_for_a_search(self, refit: _Fit) -> bool:
        return refit.point.cost > (1 + _WORTH_SEARCHING) * self._searched_cost

    def _refitted(self, executor: Executor, summary: SummaryState, earlier: Model) -> _Fit:
        k = self.goal.k or earlier.k
        start: Held[Centres] = Held(earlier.prepared(summary.coreset.is_sparse))
        request = Request((k,), self.goal.objective, suggest=False)
        return _fit_at(solve(executor, [Held(summary)], request, start).fetch(), k, earlier)

    def _searched(self, executor: Executor, summary: SummaryState) -> _Fit:
        k, k_max, *_ = self.goal
        ks = (k,) if k else tuple(range(1, k_max + 1))
        solution = solve(executor, [Held(summary)], Request(ks, self.goal.objective, suggest=not k)).fetch()
        self.curve = Curve(solution)
        k = k or self.curve.suggested_k
        earlier = self._model
        if k is None:
            k = earlier.k if earlier else 1
            log.warning("There is no clear k up to %d in the rows so far, so k stays at %d.", k_max, k)
        if earlier and earlier.k > k:
            earlier = Model.fitted(earlier.centres[:k], earlier.objective, earlier.schema)
        return _fit_at(solution, k, earlier)


def _fit_at(solution: Solution, k: int, earlier: Model | None) -> _Fit:
    point = solution.points[k]
    model = Model(Curve(solution).centres(k), solution.objective.p, metric=solution.objective.metric)
    return _Fit(renumbered(model, earlier, point.idle) if earlier else model, point)


def _stream_for(goal: Goal, seed: int, rows: Rows, least_width: int) -> Stream:
    """Return an empty stream that is wide enough to keep the columns of rows like these."""
    _, k_max, p, metric, eps = goal
    count, d = rows.shape
    entries = math.ceil(rows.size / max(count, 1))
    width = max(least_width, default_width(DEFAULT_SKETCH, eps), min(d, _WIDTH_AN_ENTRY * entries))
    return Stream(k_max, p, eps, seed, width=width).read_as_given(metric)


def _is_clearly_cheaper(found: _Fit, refit: _Fit) -> bool:
    """A search fits the sample's own noise better than a refit does, so its whole interval must be lower."""
    return found.point.high < (1 - _WORTH_MOVING) * refit.point.cost
