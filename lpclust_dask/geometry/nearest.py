"""Each row's nearest centres, exactly. Labelling, sampling and both searches all come here.

A screen bounds every distance from below, by a product of rounded vectors. Only the centres that it cannot
rule out are measured. It is of bytes where the processor multiplies them and they rule out enough, and
otherwise of float32. The answer is the same either way.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lpclust_dask.arrays import Array, read_only
from lpclust_dask.geometry.power import exponent
from lpclust_dask.geometry.processor import MULTIPLIES_BYTES
from lpclust_dask.geometry.rounding import Rounded, Viewpoint, round_rows
from lpclust_dask.geometry.screening import NONE, Ranking, Room, Ruler, Screen, rank
from lpclust_dask.geometry.tiles import OFFSET, PANEL, TILE
from lpclust_dask.geometry.vectors import aligned_zeros

# All of these were set by measurement.
FEWEST_COLUMNS = 32  # for bytes to be quicker than floats
FEWEST_VALUES = 2**13  # in all centres, likewise
MEASURED_SHARE = 1 / 16  # of the centres; if bytes leave more than this, floats are quicker
_CHUNK_BYTES = 2**18  # of rounded centres, which stay in cache while a run of rows passes
_SHORTEST_CHUNK = 256  # centres
_LONGEST_CHUNK = 1024
_RUN_BYTES = 2**18  # of rows, which stay in cache until they are measured
_LONGEST_RUN = 1024  # rows
_PROBING_RUN = 4096  # so that a cell has whole tiles of visitors


def nearest(points: Array, centres: Array, p: float) -> tuple[Array, Array]:
    """Return each row's cheapest centre, and its cost there in float64."""
    return CentreIndex(centres.astype(np.float64, copy=False), p).nearest(points)


class CentreIndex:
    """Centres, ready to be searched from any thread. Costs are summed in the precision of the centres.

    With `homes`, each centre lies in a cell, and a row can be offered only those in the cells that it probes.
    """

    def __init__(self, centres: Array, p: float, homes: Array | None = None) -> None:
        k, d = centres.shape
        self._ruler = Ruler.of(_as_read(centres), exponent(p), Viewpoint.amid(centres))
        self._homes = np.zeros(k, np.int32) if homes is None else homes
        self._tries_bytes = MULTIPLIES_BYTES and p == 2 and d >= FEWEST_COLUMNS and k * d >= FEWEST_VALUES

    def nearest(self, points: Array, probed: Array | None = None) -> tuple[Array, Array]:
        """Return each row's nearest centre, and its cost there."""
        labels, costs = self.ranked(points, 1, probed)
        return labels[:, 0], costs[:, 0]

    def ranked(self, points: Array, count: int, probed: Array | None = None) -> Ranking:
        """Return each row's `count` nearest centres, nearest first. Of equals, the lower number comes first.

        `probed` has each row's cells, the likeliest first, and may hold NONE. Without it, all are offered.
        """
        points = _as_read(points)
        labels = np.empty((len(points), count), np.int32)
        costs = np.empty(labels.shape)
        cells = np.empty((len(points), 0), np.int32) if probed is None else np.ascontiguousarray(probed)

        def rank_from(first: int, screen: Screen, dtype: type, share: float) -> int:
            room = _room(points[first:], cells.shape[1], screen, dtype)
            ranking = Ranking(labels[first:], costs[first:])
            return first + rank(points[first:], cells[first:], self._ruler, screen, room, share, ranking)

        done = 0
        if self._tries_bytes and len(points):
            done = rank_from(done, self._bytes, np.int8, MEASURED_SHARE)
        if done < len(points):
            rank_from(done, self._floats, np.float32, share=1.0)
        return Ranking(labels, costs)

    @cached_property
    def _bytes(self) -> Screen:
        return self._screen(np.int8)

    @cached_property
    def _floats(self) -> Screen:
        return self._screen(np.float32)

    def _screen(self, dtype: type) -> Screen:
        ruler = self._ruler
        is_squared = ruler.exponent.p == 2
        rounded = Rounded.room_for(len(ruler.centres), ruler.centres.shape[1], dtype)
        round_rows(ruler.centres, ruler.viewpoint, is_squared, rounded)
        values = rounded.values
        if dtype is np.int8:
            values = values.view(np.uint8)
            values += OFFSET
        words = values.view(np.uint32)
        numbers, starts = _places(self._homes)
        panels = aligned_zeros((len(numbers), words.shape[1], PANEL), np.uint32)
        panels[:] = words[numbers].swapaxes(1, 2)
        scales = rounded.scales[numbers] * (-2 if is_squared else 1)
        levels = np.where(numbers == NONE, np.float32(np.inf), rounded.levels[numbers])
        return Screen(panels, scales, levels, numbers, starts)


def _as_read(vectors: Array) -> Array:
    return read_only(np.ascontiguousarray(vectors))


def _places(homes: Array) -> tuple[Array, Array]:
    """Return the centres' numbers in panels, and the first panel of each cell."""
    sizes = np.bincount(homes)
    starts = np.append(0, np.cumsum((sizes + PANEL - 1) // PANEL))
    order = np.argsort(homes, kind="stable")
    empty_before = PANEL * starts[:-1] - (np.cumsum(sizes) - sizes)
    numbers = np.full((starts[-1], PANEL), NONE, np.int32)
    numbers.put(np.arange(len(homes)) + empty_before[homes[order]], order)
    return numbers, starts


def _room(points: Array, probes: int, screen: Screen, dtype: type) -> Room:
    """Choose the sizes of a chunk of centres and of a run of rows."""
    count, d = points.shape
    fitting = PANEL * _CHUNK_BYTES // screen.panels[0].nbytes
    chunk = min(max(fitting, _SHORTEST_CHUNK), _LONGEST_CHUNK) // PANEL
    if probes > 1:
        run = _PROBING_RUN
    elif len(screen.panels) > chunk:  # so the centres come from memory, once a run
        run = _LONGEST_RUN
    else:
        run = min(TILE * (1 + _RUN_BYTES // (TILE * points[0].nbytes)), _LONGEST_RUN)
    run = min(run, count)
    return Room(
        Rounded.room_for(run, d, dtype),
        visitors=np.empty(run * max(probes, 1), np.uint32),
        turns=np.empty(2 * len(screen.starts), np.int64),
        tile=np.empty(TILE, np.uint32),
        scores=aligned_zeros((TILE, 1 + min(chunk, len(screen.panels)), PANEL), np.float32),
        minima=aligned_zeros((TILE, PANEL), np.float32),
    )
