"""Choose k from the curve, the silhouettes and the valleys, or say that no k is clear.

A valley is a dip in the density between two neighbouring clusters; see valleys.py.

1. A sharp bend in the curve decides, if it is beyond doubt or the typical pair of clusters has a valley.
2. Otherwise the best-scoring k whose clusters all have valleys between them does.
3. That k gives way to a larger one that has valleys too, and a higher silhouette.
4. Among many clusters, valleys alone are not enough: the curve must bend a little too.

On log-log axes, data without clusters gives a straight line whose slope depends on its dimension.
A k's bend is the slope into it over the steepest of the next three, so it does not depend on where
the range ends. Its score is its silhouette times the root of its bend.

Where the search did worse at one k than at the next, the curve has a step, which looks like a bend. So slopes
are those of the curve's lower convex hull, which passes below such ks.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.valleys import Valleys

LOOK_AHEAD = 3
_MOST_MISSED = 0.02  # of a cost, by the search; a larger step in the curve is the data's own
_FLATTEST = 0.02  # slopes below this are noise
_SHARP = 3.0  # clusters that touch bend the curve by less, and need their valleys
_BEYOND_DOUBT = 5.0  # a uniform spread along a few long axes bends it by about 3, without any valley
_WORTH_NAMING = 2.0
_LEVELS_APART = 1.5  # the least ratio of k between two levels of nested clusters
_RIVAL = 0.75  # the share of the suggested k's silhouette that another level must reach
_SLIGHT = 1.4  # with less, the last cluster that was found gains about as much as halving another
_MANY = 16  # clusters; with fewer, the slopes follow the dimension too much to ask for a slight bend
_SMALL_K = 32  # above it, every bend needs its valleys
_LIKELY_Z = 1.0  # a valley's z-score, which every pair of separated clusters exceeds
_SURE_Z = 2.5  # and which their median pair does
_DEEP = 0.5  # a valley of this depth need only be likely
_ROWS_A_CLUSTER = 2  # with fewer, the cost collapses whatever the data looks like
_SHORTLIST = 4  # ks whose valleys are tested, at each step
_NAMED = 3  # runners-up or candidates, at most


class Evidence(NamedTuple):
    rule: str  # "bend" or "valleys"
    bend: float | None  # None where the cost falls to 0
    valley_depth: float | None  # of the median pair; None unless every pair has a valley


class Suggestion(NamedTuple):
    k: int | None
    runners_up: tuple[int, ...] = ()
    range_too_short: bool = False  # there are clusters past the largest k that was asked for
    evidence: Evidence | None = None
    candidates: tuple[int, ...] = ()  # the best of the weak ks, if none is clear
    look_next: tuple[int, int] | None = None  # the ends of a stretch whose ks were skipped


def suggest(
    costs: Mapping[int, float],
    silhouettes: Mapping[int, float],
    ks: Sequence[int],
    rows: int,
    valleys: Callable[[int], Valleys],
) -> Suggestion:
    """Choose among `ks`. The mappings cover them and any other ks that were solved, with gaps or not.

    `valleys` is called for a dozen or so ks at most, whatever the range.
    """
    solved = _SolvedKs(costs, silhouettes, rows, valleys)
    asked = set(ks)
    last = max(ks)
    nameable = {k for k in asked if k - 1 in costs and k + 1 in costs}

    # `favourite` is the best of all solved ks, and `best` the best of those that can be named.
    sharp = solved.bent_by(_SHARP)
    if sharp:
        favourite: int | None = sharp[0]
        best = _first(k for k in sharp if k in nameable)
    else:
        favourite = solved.best_separated(last)
        best = favourite if favourite in nameable else None
    if best is not None and solved.is_one_of_many(best):
        favourite = best = None
    too_short = solved.has_clusters_past(last, favourite)

    if best is None:
        candidates = solved.candidates(asked, favourite)
        slight_bends = [k for k in solved.bent_by(_WORTH_NAMING) if k in nameable]
        lead = _first(candidates) if favourite is None else favourite
        return Suggestion(
            None,
            runners_up=tuple(slight_bends[:_NAMED]),
            range_too_short=too_short,
            candidates=candidates,
            look_next=_skipped_around(lead, ks),
        )
    return Suggestion(
        best,
        runners_up=solved.runners_up(best, nameable - {best}),
        range_too_short=too_short,
        evidence=solved.evidence(best, "bend" if sharp else "valleys"),
        look_next=None if favourite == best else _skipped_around(favourite, ks),
    )


class _SolvedKs:
    """The bend, the silhouette and the valleys of each k that was solved. Lists of ks have the best first."""

    def __init__(
        self,
        costs: Mapping[int, float],
        silhouettes: Mapping[int, float],
        rows: int,
        valleys: Callable[[int], Valleys],
    ) -> None:
        ks = [k for k in sorted(costs) if k <= rows // _ROWS_A_CLUSTER + 1]
        self._bends = _bends({k: costs[k] for k in ks})
        self._valleys = cache(valleys)
        self._silhouettes = {
            k: silhouettes[k] for before, k in pairwise(ks) if k in silhouettes and costs[before] > 0
        }
        self._scores = {
            k: value * math.sqrt(min(self._bends.get(k, 1), _SHARP)) for k, value in self._silhouettes.items()
        }

    def bent_by(self, least: float) -> list[int]:
        """Return the ks where the curve bends at least so much, and the bend can be trusted."""
        sharpest = _ranked(self._bends)[:_SHORTLIST]
        return [k for k in sharpest if self._bends[k] >= least and self._is_bend_trusted(k)]

    def best_separated(self, last: int) -> int | None:
        """Return the k that rules 2 and 3 choose. It may lie past `last`."""
        by_score = [k for k in _ranked(self._scores) if k <= last]
        by_silhouette = [k for k in _ranked(self._silhouettes) if k <= last]
        shortlist = by_score[:_SHORTLIST] + by_silhouette[:_SHORTLIST]
        chosen = self._first_separated(_ranked({k: self._scores[k] for k in shortlist}))
        if chosen is None:
            return None
        to_beat = self._silhouettes[chosen]
        rivals = [k for k in _ranked(self._silhouettes) if k > chosen and self._silhouettes[k] > to_beat]
        larger = self._first_separated(rivals[:_SHORTLIST])
        return chosen if larger is None else larger

    def is_one_of_many(self, k: int) -> bool:
        """Where small clusters remain to be found, the silhouette peaks wherever a large one is first cut."""
        return k > _MANY and self._bends.get(k, 1) < _SLIGHT

    def has_clusters_past(self, last: int, favourite: int | None) -> bool:
        if favourite is not None and favourite > last:
            return True
        end = max(self._silhouettes, default=0)
        if end < last:
            return False
        if favourite is None:
            return bool(np.median(self._valleys(end).z) > _SURE_Z)
        return self._is_separated(end)

    def evidence(self, k: int, rule: str) -> Evidence:
        bend = self._bends.get(k, 1.0)
        depth = float(np.median(self._valleys(k).depths)) if self._is_separated(k) else None
        return Evidence(rule, bend if bend < math.inf else None, depth)

    def runners_up(self, best: int, allowed: set[int]) -> tuple[int, ...]:
        """Return the other levels of nested clusters: bends, and peaks of the silhouette with valleys."""
        bent = [k for k in self.bent_by(_WORTH_NAMING) if k in allowed]
        apart = {k for k in allowed.difference(bent) if max(k / best, best / k) >= _LEVELS_APART}
        least = _RIVAL * self._silhouettes.get(best, 0)
        peaks = [k for k in _peaks(self._silhouettes) if k in apart and self._silhouettes[k] >= least]
        levels = bent + [k for k in peaks[:_NAMED] if self._is_separated(k)]
        return tuple(levels[:_NAMED])

    def candidates(self, asked: set[int], favourite: int | None) -> tuple[int, ...]:
        peaks = _peaks({k: score for k, score in self._scores.items() if k in asked})
        favourite_first = sorted(peaks, key=lambda k: k != favourite)
        return tuple(favourite_first[:_NAMED])

    def _is_separated(self, k: int) -> bool:
        """Has every cluster a valley between it and its nearest neighbour?"""
        z = self._valleys(k).z
        return bool(z.min() > _LIKELY_Z and np.median(z) > _SURE_Z)

    def _first_separated(self, ks: Iterable[int]) -> int | None:
        return _first(k for k in ks if self._is_separated(k))

    def _is_bend_trusted(self, k: int) -> bool:
        """Is the bend beyond doubt, or has the median pair a valley that is sure, or else deep?"""
        beyond_doubt = _BEYOND_DOUBT if k <= _SMALL_K else math.inf
        if self._bends[k] >= beyond_doubt:
            return True
        valleys = self._valleys(k)
        z = np.median(valleys.z)
        depth = np.median(valleys.depths)
        return bool(z > _SURE_Z or (z > _LIKELY_Z and depth > _DEEP))


def _bends(costs: Mapping[int, float]) -> dict[int, float]:
    """Return the bend at each k but the first and the last."""
    costs = {k: max(hull, (1 - _MOST_MISSED) * costs[k]) for k, hull in _lower_hull(costs).items()}
    ks = list(costs)
    slopes = [_fall(costs[a], costs[b]) / math.log(b / a) for a, b in pairwise(ks)]
    bends = {}
    for at in range(1, len(slopes)):
        steepest_after = max(slopes[at : at + LOOK_AHEAD])
        bends[ks[at]] = slopes[at - 1] / max(steepest_after, _FLATTEST)
    return bends


def _lower_hull(costs: Mapping[int, float]) -> dict[int, float]:
    """Return the highest convex curve that no cost lies below."""
    corners: list[int] = []

    def gain(low: int, high: int) -> float:
        return (costs[low] - costs[high]) / (high - low)

    for k in costs:
        while len(corners) > 1 and gain(corners[-2], corners[-1]) < gain(corners[-1], k):
            corners.pop()
        corners.append(k)
    hull = np.interp(list(costs), corners, [costs[k] for k in corners])
    return dict(zip(costs, hull.tolist(), strict=True))


def _fall(before: float, after: float) -> float:
    if after <= 0:
        return math.inf if before > 0 else 0.0
    return math.log(max(before / after, 1))


def _first(ks: Iterable[int]) -> int | None:
    return next(iter(ks), None)


def _ranked(values: Mapping[int, float]) -> list[int]:
    return sorted(values, key=lambda k: -values[k])


def _peaks(values: Mapping[int, float]) -> list[int]:
    """Return the ks whose value is above those on both sides, highest first."""
    padded = [-math.inf, *values.values(), -math.inf]
    return _ranked({k: values[k] for at, k in enumerate(values) if padded[at] < values[k] >= padded[at + 2]})


def _skipped_around(k: int | None, ks: Sequence[int]) -> tuple[int, int] | None:
    """Return the asked ks on either side of k, if some between them were skipped."""
    if k is None or k > max(ks):
        return None
    low = max((j for j in ks if j < k), default=1)
    high = min((j for j in ks if j > k), default=k)
    skipped = set(range(max(low, 2), high + 1)) - set(ks)
    return (low, high) if skipped else None
