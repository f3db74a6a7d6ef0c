"""Keep the clusters within `max_size`: set prices and move the centres in turns, first on the coreset."""

from __future__ import annotations

from functools import partial

import numpy as np

from lpclust_dask.curve.solution import Solution
from lpclust_dask.curve.solved import Solved
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.map_combine import Outcome, Pass
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.evening import Round, evened_on
from lpclust_dask.model.fitting import Fit
from lpclust_dask.model.model import Model
from lpclust_dask.model.prices import Borders, Market
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.refine import centres_of, refined
from lpclust_dask.sources.piece_reader import PieceReader

MOST_PASSES = 8  # that move the centres, and as many that check the prices
_PATIENCE = 3  # passes
_FEWEST_ROWS_A_CENTRE = 32  # of a coreset that is worth moving the centres on


def evened(job: Job, solved: Solved, fit: Held[Fit], passes: int, max_size: float) -> Held[Centres]:
    """Return centres with prices, which nearly always keep the limit. Labelling shows whether they do.

    The centres are refined in so many passes. If they have prices, they take at least one, to suit them.
    """
    executor = job.executor
    if executor.fetch(executor.call(_count_centres, fit)) <= max_size:  # so one cluster may have all rows
        return refined(job, fit, passes)
    if solved.executor is not executor:  # a summary that was given is in this process
        fit = Held(executor.fetch(fit))
    if solved.executor.fetch(solved.executor.call(_has_rows_for, solved.solution, fit)):
        centres = solved.executor.call(_evened_on_coreset, solved.solution, fit, max_size)
    else:
        centres = executor.call(centres_of, fit)
    are_priced = executor.fetch(executor.call(_have_prices, centres))
    centres = refined(job, executor.call(Fit.placed_at, fit, centres), max(passes, are_priced))
    latest = executor.call(Round, centres)
    for _ in range(MOST_PASSES):
        latest = executor.call(Round.following, latest, centres, _surveyed(job, centres, max_size))
        centres = executor.call(centres_of, latest)
        if executor.fetch(executor.call(_is_settled, latest, are_priced)):
            break
        centres = refined(job, executor.call(Fit.placed_at, fit, centres), 1)
        are_priced = True
    return centres


def corrected(job: Job, model: Held[Model], max_size: float) -> Held[Model]:
    """Correct the prices until a pass finds the limit kept, or until they no longer come closer to it."""
    executor = job.executor
    centres = executor.call(Model.prepared, model, job.schema.sparse)
    tried: list[Held[Centres]] = []
    excesses: list[float] = []
    for _ in range(MOST_PASSES):
        market = _surveyed(job, centres, max_size)
        tried.append(centres)
        excesses.append(executor.fetch(executor.call(_excess, market)))
        if excesses[-1] <= 0 or np.argmin(excesses) < len(excesses) - _PATIENCE:
            break
        centres = executor.call(_repriced, centres, market)
    return executor.call(_with_prices_of, tried[np.argmin(excesses)], model)


def _surveyed(job: Job, centres: Held[Centres], max_size: float) -> Held[Market]:
    work = Pass[Borders]("Evening out", partial(_borders, job.spec.seed), Borders.merged)
    borders = job.for_fitting.start(work, centres)
    return job.executor.call(_market, borders, max_size)


def _count_centres(fit: Fit) -> int:
    return fit.centres.k


def _has_rows_for(solution: Solution, fit: Fit) -> bool:
    summary = solution.held_summary
    rows = len(summary.coreset)
    return solution.facts.keeps_columns and rows >= min(summary.rows, _FEWEST_ROWS_A_CENTRE * fit.centres.k)


def _evened_on_coreset(solution: Solution, fit: Fit, max_size: float) -> Centres:
    summary = solution.held_summary
    return evened_on(summary.coreset, fit, max_size, summary.spec.seed)


def _borders(seed: int, centres: Centres, reader: PieceReader) -> Borders:
    return Borders.of(centres, seed, ((batch.rows, batch.row_weights, batch.ids) for batch in reader))


def _market(borders: Outcome[Borders], max_size: float) -> Market:
    return Market(borders.value, max_size)


def _excess(market: Market) -> float:
    return market.largest - market.limit


def _repriced(centres: Centres, market: Market) -> Centres:
    return market.cleared(centres, may_only_raise=True).centres


def _is_settled(latest: Round, has_moved: bool) -> bool:
    return latest.is_placed and (has_moved or latest.centres.prices is None)


def _have_prices(centres: Centres) -> bool:
    return centres.prices is not None


def _with_prices_of(centres: Centres, model: Model) -> Model:
    return model.restated(prices=centres.prices)
