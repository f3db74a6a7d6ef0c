"""Centres that follow a stream of batches, and keep their numbers.

Each batch refits the centres to the summary of all rows so far. A refit can be stuck where the first batches
left it. But more rows never lower the optimum, so one that costs little more than the last full search did
is near the optimum still. Only when it costs more is there a new search.
"""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from lpclust_dask.api.curve import Curve
from lpclust_dask.api.options import log
from lpclust_dask.api.stream import Stream
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.engine.final_stage import Request
from lpclust_dask.engine.local_workers import LocalWorkers
from lpclust_dask.engine.solving import solve
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model
from lpclust_dask.model.numbering import renumbered
from lpclust_dask.solve.curve import Point
from lpclust_dask.solve.workers import Held
from lpclust_dask.spec import summary_spec
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.stand_ins import group_means
from lpclust_dask.summary.state import SummaryState

_WORTH_SEARCHING = 0.05  # of the cost at the last search, by which it has grown since
_WORTH_MOVING = 0.015  # of a refit's cost; a search that saves less would change labels for little
_WIDTH_AN_ENTRY = 4  # numbers kept for each that a row of the first batch stores, so that none is sketched


class Settings(NamedTuple):
    k: int | None  # None takes the suggested one
    k_max: int
    objective: Objective
    eps: float


class _Fit(NamedTuple):
    model: Model
    point: Point


class OnlineFit:
    _mean_ids: Array = np.empty(0, np.uint64)  # of the stream's rows that are means of earlier ones

    def __init__(self, settings: Settings, seed: int, first_rows: Rows) -> None:
        """The rows only tell how wide the summary must be."""
        self.settings = settings
        self.curve: Curve | None = None  # of the last full search
        self._stream = _stream_for(settings, seed, first_rows, least_width=0)
        scaling = "normalize" if settings.objective.is_cosine else "none"
        self._schema = Schema(first_rows.shape[1], scaling=scaling)
        self._model: Model | None = None
        self._searched_cost = -math.inf

    def __getstate__(self) -> dict[str, object]:
        """People hand pickles on, so means of small groups take the place of the sampled rows."""
        assert self._model is not None
        summary = self._stream.summary()._state
        coreset = summary.coreset
        labels, _ = self._model._centres_for(coreset.is_sparse).nearest(coreset.points)
        means, weights = group_means(summary, labels, np.isin(coreset.ids, self._mean_ids))
        stream = _stream_for(self.settings, summary.spec.seed, means, summary.spec.width)
        stream.update(means, weights)
        mean_ids = stream.summary()._state.coreset.ids
        # Means cost less than their rows, so no later cost could be compared with that of the last search.
        return vars(self) | {"_stream": stream, "_mean_ids": mean_ids, "_searched_cost": -math.inf}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """A copy stays in this process, so it keeps the rows."""
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def take_over(self, model: Model, sizes: Array) -> None:
        """Go on from a fit whose rows are gone. Its centres stand in for them."""
        self._stream.update(model._centres, sizes)

    def update(self, rows: Rows, weights: Array | None, earlier: Model | None, threads: int) -> Model:
        """`earlier` has the centres so far, which the user may have edited."""
        self._model = earlier
        self._stream.update(rows, weights)
        summary = self._stream.summary()._state
        if not summary.sketch.keeps_columns:
            raise InputError(
                "these rows store so many more entries than the first batch that the summary cannot give "
                "their centres; start again with a typical batch, or use `fit`"
            )
        workers = LocalWorkers(threads)
        best = self._refitted(workers, summary, self._model) if self._model else None
        if best is None or self._calls_for_a_search(best):
            found = self._searched(workers, summary)
            if best is None or found.model.k != best.model.k or _is_clearly_cheaper(found, best):
                best = found
            self._searched_cost = found.point.cost
        self._model = best.model
        return best.model

    def _calls_for_a_search(self, refit: _Fit) -> bool:
        return refit.point.cost > (1 + _WORTH_SEARCHING) * self._searched_cost

    def _refitted(self, workers: LocalWorkers, summary: SummaryState, earlier: Model) -> _Fit:
        k = self.settings.k or earlier.k
        start: Held[Centres] = Held(earlier._centres_for(summary.coreset.is_sparse))
        request = Request((k,), suggest=False, metric=earlier.metric)
        curve = Curve(solve(workers, [Held(summary)], request, _ignore, start).result())
        return self._fit_at(curve, k, earlier)

    def _searched(self, workers: LocalWorkers, summary: SummaryState) -> _Fit:
        k, k_max, objective, _ = self.settings
        ks = (k,) if k else tuple(range(1, k_max + 1))
        request = Request(ks, suggest=not k, metric=objective.metric)
        self.curve = Curve(solve(workers, [Held(summary)], request, _ignore).result())
        k = k or self.curve.suggested_k
        earlier = self._model
        if k is None:
            k = earlier.k if earlier else 1
            log.warning("There is no clear k up to %d in the rows so far, so k stays at %d.", k_max, k)
        if earlier and earlier.k > k:
            earlier = self._as_model(earlier._centres[:k])
        return self._fit_at(self.curve, k, earlier)

    def _fit_at(self, curve: Curve, k: int, earlier: Model | None) -> _Fit:
        point = curve._report.points[k]
        model = self._as_model(curve.centres(k))
        return _Fit(renumbered(model, earlier, point.idle) if earlier else model, point)

    def _as_model(self, centres: Rows) -> Model:
        return Model._of(centres, self.settings.objective, self._schema)


def _stream_for(settings: Settings, seed: int, rows: Rows, least_width: int) -> Stream:
    """Return an empty stream that is wide enough to keep the columns of rows like these."""
    _, k_max, objective, eps = settings
    count, d = rows.shape
    entries = math.ceil(rows.size / max(count, 1))
    width = max(least_width, summary_spec(p=objective.p, eps=eps).width, min(d, _WIDTH_AN_ENTRY * entries))
    return Stream(k_max, objective.p, eps, seed, width=width)._under(objective)


def _is_clearly_cheaper(found: _Fit, refit: _Fit) -> bool:
    """A search fits the sample's own noise better than a refit does, so its whole interval must be lower."""
    return found.point.high < (1 - _WORTH_MOVING) * refit.point.cost


def _ignore(*progress: object) -> None:
    pass
