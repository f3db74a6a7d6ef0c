"""Choose k from the curve, the silhouettes and the valleys, or say that no k is clear.

1. A sharp bend in the curve decides, if it is beyond doubt or the typical pair of clusters has a valley.
2. Otherwise the best-scoring k whose clusters all have valleys between them does.
3. That k gives way to a larger one that has valleys too, and a higher silhouette.

On log-log axes, data without clusters gives a straight line whose slope depends on its dimension.
A k's bend is the slope into it over the steepest of the next three, so it does not depend on where
the range ends. Its score is its silhouette times the root of its bend.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpclust_dask.solve.valleys import Valleys

LOOK_AHEAD = 3
_FLATTEST = 0.02  # slopes below this are noise
_SHARP = 3.0  # clusters that touch bend the curve by less, and need their valleys
_BEYOND_DOUBT = 5.0  # a uniform spread along a few long axes bends it by about 3, without any valley
_WORTH_NAMING = 2.0
_LEVELS_APART = 1.5  # the least ratio of k between two levels of nested clusters
_RIVAL = 0.75  # the share of the suggested k's silhouette that another level must reach
_SMALL_K = 32  # above it, a search that is a little uneven from k to k can make a sharp bend
_EVERY_Z, _MEDIAN_Z = 1.0, 2.5  # what the valleys of every pair, and of the median pair, must exceed
_SHORTLIST = 4
_NAMED = 3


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
    judge, asked, last = _Judge(costs, silhouettes, rows, valleys), set(ks), max(ks)
    nameable = {k for k in asked if k - 1 in costs and k + 1 in costs}
    sharp = judge.bent(_SHARP)
    best = next((k for k in sharp if k in nameable), None)
    found = sharp[0] if sharp else judge.best_separated(last)
    if not sharp and found in nameable:
        best = found
    too_short = judge.goes_on(last, found)
    if best is None:
        candidates = judge.candidates(asked, found)
        slight = tuple(k for k in judge.bent(_WORTH_NAMING) if k in nameable)[:_NAMED]
        stretch = _stretch(found or next(iter(candidates), None), ks)
        return Suggestion(None, slight, too_short, None, candidates, stretch)
    bend = judge.bends.get(best, 1.0)
    depth = float(np.median(judge.valleys(best).depths)) if judge.separated(best) else None
    evidence = Evidence("bend" if sharp else "valleys", bend if bend < math.inf else None, depth)
    stretch = None if found == best else _stretch(found, ks)
    return Suggestion(best, judge.runners_up(best, nameable - {best}), too_short, evidence, (), stretch)


class _Judge:
    """What is known of each k that was solved. Lists of ks have the best first."""

    def __init__(
        self,
        costs: Mapping[int, float],
        silhouettes: Mapping[int, float],
        rows: int,
        valleys: Callable[[int], Valleys],
    ) -> None:
        # With under two rows a cluster, the cost collapses whatever the data looks like.
        solved = [k for k in sorted(costs) if k <= rows // 2 + 1]
        self.bends, self.valleys = _bends({k: costs[k] for k in solved}), cache(valleys)
        self._silhouettes = {
            k: silhouettes[k] for before, k in pairwise(solved) if k in silhouettes and costs[before] > 0
        }
        self._scores = {
            k: value * math.sqrt(min(self.bends.get(k, 1), _SHARP)) for k, value in self._silhouettes.items()
        }

    def separated(self, k: int) -> bool:
        z = self.valleys(k).z
        return bool(z.min() > _EVERY_Z and np.median(z) > _MEDIAN_Z)

    def bent(self, least: float) -> list[int]:
        return [k for k in _ranked(self.bends)[:_SHORTLIST] if self.bends[k] >= least and self._backed(k)]

    def _backed(self, k: int) -> bool:
        """Is the bend beyond doubt, or has the median pair a valley that is sure, or else deep?"""
        if self.bends[k] >= (_BEYOND_DOUBT if k <= _SMALL_K else math.inf):
            return True
        z, depth = map(np.median, self.valleys(k))
        return bool(z > _MEDIAN_Z or (z > _EVERY_Z and depth > 0.5))

    def best_separated(self, last: int) -> int | None:
        """Return the k that rules 2 and 3 choose. It may lie past `last`."""
        by_score, by_silhouette = (
            [k for k in _ranked(values) if k <= last][:_SHORTLIST]
            for values in (self._scores, self._silhouettes)
        )
        shortlist = _ranked({k: self._scores[k] for k in by_score + by_silhouette})
        start = next(filter(self.separated, shortlist), None)
        if start is None:
            return None
        higher = {k: value for k, value in self._silhouettes.items() if value > self._silhouettes[start]}
        return next(filter(self.separated, [k for k in _ranked(higher) if k > start][:_SHORTLIST]), start)

    def goes_on(self, last: int, found: int | None) -> bool:
        """Are there signs of clusters past `last`?"""
        if found is not None and found > last:
            return True
        end = max(self._silhouettes, default=0)
        if end < last or (found is not None and found >= end):
            return found == end == last and self.separated(end)
        if found is not None:
            return self.separated(end)
        return bool(np.median(self.valleys(end).z) > _MEDIAN_Z)

    def runners_up(self, best: int, allowed: set[int]) -> tuple[int, ...]:
        """Return the other levels of nested clusters: bends, and peaks of the silhouette with valleys."""
        bent = [k for k in self.bent(_WORTH_NAMING) if k in allowed]
        apart = {k for k in allowed.difference(bent) if max(k / best, best / k) >= _LEVELS_APART}
        least = _RIVAL * self._silhouettes.get(best, 0)
        levels = [k for k in _peaks(self._silhouettes) if k in apart and self._silhouettes[k] >= least]
        return tuple([*bent, *filter(self.separated, levels[:_NAMED])][:_NAMED])

    def candidates(self, asked: set[int], found: int | None) -> tuple[int, ...]:
        peaks = _peaks({k: score for k, score in self._scores.items() if k in asked})
        return tuple(sorted(peaks, key=lambda k: k != found)[:_NAMED])


def _bends(costs: Mapping[int, float]) -> dict[int, float]:
    ks = list(costs)
    slopes = [_fall(costs[a], costs[b]) / math.log(b / a) for a, b in pairwise(ks)]
    after = [max(*slopes[at : at + LOOK_AHEAD], _FLATTEST) for at in range(1, len(slopes))]
    return {k: slope / steepest for k, slope, steepest in zip(ks[1:], slopes, after, strict=False)}


def _fall(before: float, after: float) -> float:
    if after <= 0:
        return math.inf if before > 0 else 0.0
    return math.log(max(before / after, 1))


def _ranked(values: Mapping[int, float]) -> list[int]:
    return sorted(values, key=lambda k: -values[k])


def _peaks(values: Mapping[int, float]) -> list[int]:
    """Return the ks whose value is above those on both sides, highest first."""
    padded = [-math.inf, *values.values(), -math.inf]
    return _ranked({k: values[k] for at, k in enumerate(values) if padded[at] < values[k] >= padded[at + 2]})


def _stretch(k: int | None, ks: Sequence[int]) -> tuple[int, int] | None:
    """Return the asked ks on either side of k, if some between them were skipped."""
    if k is None or k > max(ks):
        return None
    low, high = max((j for j in ks if j < k), default=1), min((j for j in ks if j > k), default=k)
    return None if set(range(max(low, 2), high + 1)) <= set(ks) else (low, high)
