"""Columns in units so unlike that some count for nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.schema.identifiers import family_of

_DROWNING_RATIO = 10  # of two spreads; the smaller then makes 1% of the cost that the larger does
_DROWNING_SHARE = 0.95  # of the cost, in one column
_CATEGORY_SPREAD = 0.7  # at most, since two rows lie at distance 0 or 1
_SPREADS_A_RANGE = 8  # so that a column that is mostly 0 is not taken for one in a small unit

_MOST_CLUSTERS = 12
_LLOYD_STEPS = 3
_ROWS_A_CLUSTER = 5  # at least, on average
_CLUSTERED_COLUMNS = 16  # the widest, which decide the clusters
_BETTER_THAN_SLICING = 1.5
_FEW_VALUES = 1e-6  # of a column's spread is left in clusters that hold one value each

_CHANCE_CORRELATIONS = 3.5  # standard errors
_WEAK_CORRELATION = 0.05


class Drowning(NamedTuple):
    loud: str
    quiet: list[str]
    ratio: float  # of the spread of the loud column to that of the widest quiet one


def drowning(rows: Array, names: Sequence[str], categorical: Sequence[str]) -> Drowning | None:
    """Find a column that drowns others even inside the clusters, and so does not simply hold them."""
    rows = (
        rows / (np.nanmax(np.abs(rows), initial=0) or 1) if not categorical else rows
    )  # squares stay finite
    own = np.nanstd(rows, axis=0)
    reach = np.maximum(own, (np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)) / _SPREADS_A_RANGE)
    of_categories = [_CATEGORY_SPREAD] * len(categorical)
    all_names = [*names, *categorical]
    reach = _by_family(np.append(reach, of_categories), all_names)
    if _drowning_at(np.append(own, of_categories), reach, all_names) is None:
        return None
    return _drowning_at(np.append(_inside_clusters(rows, own), of_categories), reach, all_names)


def unrelated_flags(rows: Array, names: Sequence[str]) -> list[str]:
    """Name the columns of two values that go with no other. Standardized, each would halve every cluster."""
    filled = _filled(rows)
    low = filled.min(axis=0)
    high = filled.max(axis=0)
    is_flag = ((filled == low) | (filled == high)).all(axis=0) & (low < high)
    is_amount = ~is_flag & (low < high)
    if is_amount.sum() < 2:
        return []
    scores = (filled - filled.mean(axis=0)) / np.where(low < high, filled.std(axis=0), 1)
    amounts = scores[:, is_amount]
    squares = amounts**2 - 1  # a flag may mark the middle of a column
    others = np.hstack([amounts, squares / np.maximum(squares.std(axis=0), 1e-9)])
    strongest = np.abs(scores[:, is_flag].T @ others).max(axis=1) / len(rows)
    is_unrelated = strongest < max(_CHANCE_CORRELATIONS / np.sqrt(len(rows)), _WEAK_CORRELATION)
    return [names[column] for column in np.flatnonzero(is_flag)[is_unrelated].tolist()]


def _by_family(reach: Array, names: Sequence[str]) -> Array:
    """Numbered columns share a unit, so each is given the reach of its widest sibling."""
    families = [family_of(name) or name for name in names]
    widest: dict[str, float] = {}
    for family, own in zip(families, reach.tolist(), strict=True):
        widest[family] = max(own, widest.get(family, 0))
    return np.array([widest[family] for family in families])


def _drowning_at(spreads: Array, reach: Array, names: Sequence[str]) -> Drowning | None:
    loud = int(spreads.argmax())
    others = (reach > 0) & (np.arange(len(names)) != loud)
    is_dominant = (1 - _DROWNING_SHARE) * spreads[loud] ** 2 > _DROWNING_SHARE * (reach[others] ** 2).sum()
    quiet = np.flatnonzero(others & (is_dominant | (spreads[loud] > _DROWNING_RATIO * reach)))
    if not len(quiet):
        return None
    return Drowning(
        names[loud], [names[column] for column in quiet.tolist()], spreads[loud] / reach[quiet].max()
    )


def _inside_clusters(rows: Array, spreads: Array) -> Array:
    """Return each column's spread, within the clusters if it holds some.

    Cutting any column into k slices divides its spread by up to k, so only a greater fall shows clusters.
    """
    inside = spreads.copy()
    at_k = np.ones(len(spreads))
    filled = _filled(rows)
    for k, within in _spreads_by_k(filled, np.argsort(-spreads)[:_CLUSTERED_COLUMNS]):
        holds = (within * (k - at_k + 1) * _BETTER_THAN_SLICING < inside) & (within > _FEW_VALUES * spreads)
        inside[holds] = within[holds]
        at_k[holds] = k
    return inside


def _spreads_by_k(rows: Array, widest: Array) -> Iterator[tuple[int, Array]]:
    """Add the farthest row as a centre, again and again, which finds groups that lie well apart."""
    points = rows[:, widest]
    centres = points.mean(axis=0, keepdims=True)
    for k in range(2, min(_MOST_CLUSTERS, len(rows) // _ROWS_A_CLUSTER) + 1):
        centres = np.vstack([centres, points[_squares(points, centres).min(axis=1).argmax()]])
        for _ in range(_LLOYD_STEPS):
            members = np.eye(k)[_squares(points, centres).argmin(axis=1)]
            means = members.T @ rows / np.maximum(members.sum(axis=0), 1)[:, None]
            centres = means[:, widest]
        yield k, np.sqrt(((rows - members @ means) ** 2).mean(axis=0))


def _squares(points: Array, centres: Array) -> Array:
    return ((points[:, None] - centres) ** 2).sum(axis=2)


def _filled(rows: Array) -> Array:
    """A gap gets a value that its column has, so that a flag stays one."""
    middle = np.sort(rows, axis=0)[np.isfinite(rows).sum(axis=0) // 2, np.arange(rows.shape[1])]
    return np.where(np.isfinite(rows), rows, middle)
