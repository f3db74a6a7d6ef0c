"""Costs ||x - c||_p^p between rows and centres. Differences and totals are taken in float64."""

from itertools import pairwise

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.allocation import empty
from lpclust_dask.geometry.jit import helper, kernel
from lpclust_dask.geometry.power import Exponent, exponent, power

_TILE = 64  # rows in one product: few enough for BLAS to use them in place, and to stay in cache
_CACHED = 5 * 2**15  # values of rows and of their table, held at a time
_FRAME_CENTRES = 64  # whose medians are the origin
# Sizes in the table's units. A typical centre's is 1, or else within _PLAIN_UNITS.
_PLAIN_UNITS = 1e-9, 1e6  # data of this size needs no change of unit
_CENTRE_REACH = 1e14  # squares of more could overflow
_ROW_REACH = 1e10  # a shorter row is never nearest to a centre that is out of reach


def costs_to(points: Array, centre: Array, p: float) -> Array:
    """Return each row's cost at one centre."""
    return own_costs(points, centre[None], np.zeros(len(points), np.int32), p)


def own_costs(points: Array, centres: Array, labels: Array, p: float) -> Array:
    """Return each row's cost at the centre that its label names."""
    costs = np.empty(len(points))
    _own_costs(points, centres.astype(np.float64, copy=False), labels, exponent(p), costs)
    return costs


def nearest(points: Array, centres: Array, p: float) -> tuple[Array, Array]:
    """Return each row's cheapest centre, and its exact cost there."""
    return CandidateSearch(centres, p).nearest(points)


class CandidateSearch:
    """Measures in float64 only the centres that a table in float32 cannot rule out.

    At p = 2 the table is a matrix product. `roughly` uses that at any p, and finds the nearest in l_2.
    Its origin and unit are medians over the centres, so a few huge ones blur nothing but their own rows,
    and those are measured against every centre.
    """

    def __init__(self, centres: Array, p: float, roughly: bool = False) -> None:
        order = 2 if p == 2 or roughly else 1
        self._centres, self._exponent, self._order = np.ascontiguousarray(centres, float), exponent(p), order
        some = np.sort(self._centres[:: len(centres) // _FRAME_CENTRES + 1].T)
        origin = some[:, some.shape[1] // 2].copy()
        peaks = np.abs(self._centres - origin).max(axis=1, initial=0)
        unit = float(np.median(peaks[peaks > 0])) if peaks.any() else 1.0
        is_centred = np.abs(origin).max(initial=0) < 4 * unit
        self._needs_frame = not (is_centred and _PLAIN_UNITS[0] < unit < _PLAIN_UNITS[1])
        self._origin: Array = origin if self._needs_frame else np.zeros(len(origin))
        self._unit = unit if self._needs_frame else 1.0
        usable = peaks < _CENTRE_REACH * self._unit
        with np.errstate(over="ignore"):
            moved = np.where(usable[:, None], (self._centres - self._origin) / self._unit, 0).astype("f4")
        self._slack = (4 + len(origin) ** 0.5) * 2.0**-22
        lengths = (np.abs(moved) ** order).sum(axis=1, dtype=np.float64)
        self._levels = np.where(usable, (order - 1 - self._slack) * lengths, np.inf).astype(np.float32)
        self._framed = np.asfortranarray(-2 * moved) if order == 2 else moved

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return each row's nearest centre, and its exact cost there."""
        (count, width), k, squared = points.shape, len(self._centres), self._order == 2
        labels, costs = np.empty(count, np.int32), np.empty(count)
        height = _TILE * (1 if k <= 2 * _TILE else 4)
        step, tiled = height * max(1, _CACHED // (height * (k + width))), count - count % height
        for start, stop in pairwise(sorted({*range(0, tiled, step), tiled, count})):
            tiles = rows = points[start:stop]
            if self._needs_frame or rows.dtype != np.float32:
                tiles = framed(rows, self._origin, self._unit, np.float32)
            tiles = tiles.reshape(-1, min(height, stop - start), width)
            with np.errstate(all="ignore"):
                table = self._framed @ tiles.mT if squared else l1_table(self._framed[None], tiles)
            centres, found = (self._levels, self._centres), (labels[start:stop], costs[start:stop])
            _choose(rows, tiles, table, *centres, self._exponent, squared, self._slack, *found)
        return labels, costs


def framed(rows: Array, origin: Array, unit: float, dtype: type) -> Array:
    """Return (rows - origin) / unit, which is taken in float64 and then rounded."""
    result: Array = np.empty(rows.shape, dtype)
    _frame(rows, origin, 1 / max(unit, 1e-300), result)
    return result


@helper
def later_if(wins: bool, label: np.int32, earlier: np.int32) -> np.int32:
    """Choose between rising labels by a maximum. A plain choice becomes a masked store, slow on some AMDs."""
    candidate = np.int32(label * wins)
    return candidate if candidate > earlier else earlier


@helper
def row_cost(points: Array, i: int, centres: Array, c: int, exponent: Exponent) -> float:
    total = 0.0
    for j in range(points.shape[1]):
        total += power(points[i, j] - centres[c, j], exponent)
    return total


@kernel
def _own_costs(points: Array, centres: Array, labels: Array, exponent: Exponent, costs: Array) -> None:
    for i in range(len(points)):
        costs[i] = row_cost(points, i, centres, np.uint32(labels[i]), exponent)


@kernel
def _frame(rows: Array, origin: Array, factor: float, result: Array) -> None:
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            result[i, j] = (rows[i, j] - origin[j]) * factor


@kernel
def l1_table(centres: Array, tiles: Array) -> Array:
    """Return what `centres @ tiles.mT` would, with |a - b| in place of a * b."""
    count, height, width = tiles.shape
    table, zero = empty((count, centres.shape[1], height), tiles.dtype), tiles.dtype.type(0)
    for t in range(count):
        own, last = centres[min(t, len(centres) - 1)], centres.shape[1] - 1
        for c in range(0, last + 1, 2):  # two centres by four rows share their loads
            other = min(c + 1, last)
            a, b = own[c], own[other]
            for i in range(0, height, 4):
                i1, i2, i3 = min(i + 1, height - 1), min(i + 2, height - 1), min(i + 3, height - 1)
                w, x, y, z = tiles[t, i], tiles[t, i1], tiles[t, i2], tiles[t, i3]
                aw = ax = ay = az = bw = bx = by = bz = zero
                for j in range(width):
                    aw, bw = aw + abs(a[j] - w[j]), bw + abs(b[j] - w[j])
                    ax, bx = ax + abs(a[j] - x[j]), bx + abs(b[j] - x[j])
                    ay, by = ay + abs(a[j] - y[j]), by + abs(b[j] - y[j])
                    az, bz = az + abs(a[j] - z[j]), bz + abs(b[j] - z[j])
                table[t, c, i], table[t, c, i1], table[t, c, i2], table[t, c, i3] = aw, ax, ay, az
                table[t, other, i], table[t, other, i1] = bw, bx
                table[t, other, i2], table[t, other, i3] = by, bz
    return table


@kernel
def _choose(
    rows: Array,
    tiles: Array,
    table: Array,
    levels: Array,
    centres: Array,
    exponent: Exponent,
    squared: bool,
    slack: float,
    labels: Array,
    costs: Array,
) -> None:
    """Measure each row at its lowest score, and at any other that rounding or the exponent leaves in doubt.

    A score, the table plus the centre's level, is at most the l_1 distance, or the squared distance less
    the row's own square.
    """
    height, width = tiles.shape[1:]
    leeway = 1.0 if squared else width ** abs(1 - 1 / exponent.p)  # between l_p and l_1 distances
    best, second, found = (
        empty(height, np.float32),
        empty(height, np.float32),
        empty(height, np.int32),
    )
    for t in range(len(tiles)):
        for i in range(height):
            best[i], second[i], found[i] = np.inf, np.inf, 0
        for c in range(len(levels)):
            level, label = levels[c], np.int32(c)
            for i in range(height):
                score, lowest = table[t, c, i] + level, best[i]
                capped = score if score < second[i] else second[i]
                second[i] = capped if capped > lowest else lowest
                found[i] = later_if(score < lowest, label, found[i])
                best[i] = score if score < lowest else lowest
        for i in range(height):
            row, label, length = t * height + i, found[i], np.float32(0)
            cost = row_cost(rows, row, centres, np.uint32(label), exponent)
            for j in range(width):
                length += tiles[t, i, j] * tiles[t, i, j]
            error = (3 * length + 2 * abs(best[i])) if squared else np.sqrt(length * width) + abs(best[i])
            limit = best[i] + 8 * slack * error + 1e-30
            limit *= leeway
            in_range = length < _ROW_REACH * _ROW_REACH
            if not in_range or second[i] <= limit:
                for c in range(len(levels)):
                    if not in_range or table[t, c, i] + levels[c] <= limit:
                        other = row_cost(rows, row, centres, c, exponent)
                        if other < cost or (other == cost and c < label):
                            label, cost = np.int32(c), other
            labels[row], costs[row] = label, cost
