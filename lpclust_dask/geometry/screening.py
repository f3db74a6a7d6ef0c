"""The loop of the nearest-centre search: score a tile of rows, and measure the centres that are left.

A row's level plus its score at a centre is at most their squared distance, or below p = 2 their l_1 distance.
"""

from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import row_cost
from lpclust_dask.geometry.jit import helper, lean_kernel
from lpclust_dask.geometry.power import Exponent, root
from lpclust_dask.geometry.rounding import Rounded, Viewpoint, round_rows
from lpclust_dask.geometry.tiles import TILE, lanes_up_to, nth_lowest, score_tile
from lpclust_dask.geometry.vectors import trailing_zeros

NONE = -1  # in place of a centre or a cell

_HIGHEST_SCORE = 3e38  # but for those of a panel's empty places
_FREE_ROWS = 4  # that may measure every centre, as outliers do, before a screen gives up


class Ranking(NamedTuple):
    """Each row's nearest centres. A list that the offered ones cannot fill ends in NONE and infinity."""

    labels: Array
    costs: Array


class Ruler(NamedTuple):
    """What measures a cost, and turns it into the units of the scores."""

    centres: Array
    exponent: Exponent
    viewpoint: Viewpoint
    leeway: float  # the most that an l_1 distance is, as a multiple of the l_p distance

    @classmethod
    def of(cls, centres: Array, exponent: Exponent, viewpoint: Viewpoint) -> "Ruler":
        return cls(centres, exponent, viewpoint, max(1.0, centres.shape[1] ** (1 - 1 / exponent.p)))


class Screen(NamedTuple):
    """The rounded centres, by cell. Each cell's last panel is filled up with places that score infinity."""

    panels: Array  # (panels, words, PANEL)
    scales: Array  # (panels, PANEL), as are the next two
    levels: Array
    numbers: Array  # of the centre in each place
    starts: Array  # of each cell, among the panels


class Room(NamedTuple):
    """What one call works in."""

    rows: Rounded  # a run of them
    visitors: Array  # their places in the run, by turn
    turns: Array  # where each starts among the visitors
    tile: Array  # the visitors that are being scored
    scores: Array  # (TILE, a chunk of panels, PANEL); one more panel keeps the rows in different cache sets
    minima: Array  # (TILE, PANEL), over the chunk


@lean_kernel
def rank(
    points: Array, probed: Array, ruler: Ruler, screen: Screen, room: Room, share: float, ranking: Ranking
) -> int:
    """Return how many rows were ranked. It stops once more than this share of the scores needed measuring."""
    starts = screen.starts if probed.shape[1] else screen.starts[:: len(screen.starts) - 1]  # all as one cell
    cells = len(starts) - 1
    chunk = room.scores.shape[1] - 1
    run = len(room.rows.values)
    credit = float(_FREE_ROWS * len(ruler.centres))
    for first in range(0, len(points), run):
        rows = slice(first, first + run)
        lists = Ranking(ranking.labels[rows], ranking.costs[rows])
        _clear(lists)
        round_rows(points[rows], ruler.viewpoint, ruler.exponent.p == 2, room.rows)
        _sort_visits(probed[rows], cells, room.visitors, room.turns)
        credit += 2 * lists.labels.size  # which any screen would measure
        for turn in range(2 * cells):
            visitors = room.visitors[room.turns[turn] : room.turns[turn + 1]]
            end = starts[turn % cells + 1]
            for start in range(starts[turn % cells], end, chunk):
                stop = min(start + chunk, end)
                numbers = screen.numbers[start:stop]
                for visit in range(0, len(visitors), TILE):
                    tile = visitors[visit : visit + TILE]
                    _score(tile, start, stop, ruler.exponent, screen, room)
                    measured = 0
                    for at in range(len(tile)):
                        measured += _measure(points[rows], tile[at], at, numbers, ruler, room, lists)
                    credit += share * len(tile) * numbers.size - measured
                    if credit < 0:
                        return first
    return len(points)


@helper
def _clear(lists: Ranking) -> None:
    for at in range(lists.labels.size):
        lists.labels.flat[np.uint64(at)] = NONE
        lists.costs.flat[np.uint64(at)] = np.inf


@helper
def _sort_visits(probed: Array, cells: int, visitors: Array, turns: Array) -> None:
    """Each cell has two turns. The first is for the rows whose likeliest it is, so that lists start well."""
    for turn in range(len(turns)):
        turns[turn] = 0
    if not probed.shape[1]:
        for i in range(len(probed)):
            visitors[i] = i
        turns[1] = turns[2] = len(probed)
        return
    for i in range(len(probed)):
        for at in range(probed.shape[1]):
            if 0 <= probed[i, at] < cells:
                turns[np.uint64(2 + probed[i, at] + cells * (at > 0))] += 1
    for turn in range(1, len(turns)):
        turns[turn] += turns[turn - 1]
    for i in range(len(probed)):
        for at in range(probed.shape[1]):
            if 0 <= probed[i, at] < cells:
                following = np.uint64(1 + probed[i, at] + cells * (at > 0))
                visitors[np.uint64(turns[following])] = i
                turns[following] += 1


@helper
def _score(tile: Array, start: int, stop: int, exponent: Exponent, screen: Screen, room: Room) -> None:
    """Fill the room's scores and minima from these panels. A short tile repeats its last row."""
    for at in range(TILE):
        room.tile[at] = tile[np.uint64(min(at, len(tile) - 1))]
    rows = room.rows
    for panel in range(np.uint64(start), np.uint64(stop)):
        score_tile(
            room.tile,
            rows.values,
            rows.corrections,
            rows.scales,
            screen.panels[panel],
            screen.scales[panel],
            screen.levels[panel],
            room.scores[:, panel - np.uint64(start)],
            room.minima,
            panel == np.uint64(start),
            exponent,
        )


@helper
def _measure(
    points: Array, row: int, at: int, numbers: Array, ruler: Ruler, room: Room, lists: Ranking
) -> int:
    """Measure the centres that could enter a row's list, and return their number. It is `at` in the tile.

    They come in two waves. The first has the lowest scores, just enough to fill the list. Its costs then rule
    out most of the second.
    """
    labels = lists.labels[row]
    costs = lists.costs[row]
    level = room.rows.levels[row]
    limit = _highest_useful_score(costs[-1], level, ruler)
    if not lanes_up_to(room.minima[at], limit):
        return 0
    floor = np.float32(-np.inf)
    ceiling = nth_lowest(room.minima[at], len(labels))
    measured = 0
    while floor < limit:
        for panel in range(len(numbers)):
            scores = room.scores[at, panel]
            lanes = lanes_up_to(scores, ceiling if ceiling < limit else limit)
            if not lanes:
                continue
            lanes &= ~lanes_up_to(scores, floor)
            while lanes:
                label = numbers[panel, np.uint64(trailing_zeros(lanes))]
                lanes &= lanes - 1
                _insert(label, row_cost(points, row, ruler.centres, label, ruler.exponent), labels, costs)
                limit = _highest_useful_score(costs[-1], level, ruler)
                measured += 1
        floor = ceiling
        ceiling = np.float32(np.inf)
    return measured


@helper
def _highest_useful_score(cost: float, level: float, ruler: Ruler) -> np.float32:
    """Return the score above which a centre is sure to cost more than this."""
    if cost == np.inf:
        return np.float32(_HIGHEST_SCORE)
    factor = ruler.viewpoint.factor
    reach = cost * factor if ruler.exponent.p == 2 else root(cost, ruler.exponent) * ruler.leeway
    score = reach * factor - level
    return np.float32(score if score < _HIGHEST_SCORE else _HIGHEST_SCORE)


@helper
def _insert(label: int, cost: float, labels: Array, costs: Array) -> None:
    """Sort a centre into a row's list. As an unsigned number, NONE comes after every other."""
    for place in range(len(labels) - 1, -1, -1):
        at = np.uint64(place)
        if cost > costs[at] or (cost == costs[at] and np.uint32(label) > np.uint32(labels[at])):
            return
        if place < len(labels) - 1:
            labels[at + np.uint64(1)] = labels[at]
            costs[at + np.uint64(1)] = costs[at]
        labels[at] = label
        costs[at] = cost
