"""Choose k from the curve's bends, the valleys and the stability, or say that no k is clear.

Each of those signs has a module of its own. A k's score is its silhouette times the root of its bend.

1. A sharp bend in the curve decides, if it is beyond doubt or the clusters have valleys.
2. Otherwise the best-scoring k does whose clusters have valleys on the whole, and either all have one, or are
   stable and bend the curve slightly.
3. If the curve falls on after that k, it gives way to a larger one with sure valleys and a higher silhouette.
4. Among many clusters, valleys alone are not enough: the curve must bend slightly too.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpclust_dask.advice.bends import bends_of
from lpclust_dask.advice.valleys import Valleys
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.spec import STABLE

_SHARP = 3.0  # clusters that touch bend the curve by less, and need their valleys
_BEYOND_DOUBT = 5.0  # a uniform spread along a few long axes bends it by about 3, without any valley
_WORTH_NAMING = 2.0  # a bend that marks a level of nested clusters
_LEVELS_APART = 1.5  # the least ratio of k between two levels of nested clusters
_RIVAL = 0.75  # the share of the suggested k's silhouette that another level must reach
_SLIGHT = 1.3  # with less, the last cluster that was found gains about as much as halving another
_MANY = 16  # clusters; with fewer, the slopes follow the dimension too much to ask for a slight bend
_SMALL_K = 32  # above it, every bend needs its valleys
_POOLED_Z = 3.0  # the z-score above which clusters have valleys on the whole
_LIKELY_Z = 1.25  # above it one pair has a valley, and below its negative a ridge
_SURE_Z = 2.5  # above it the median pair's valley is sure
_DEEP = 0.9  # of a valley, which then is all but empty
_ROWS_A_CLUSTER = 2  # with fewer, the cost collapses whatever the data looks like
_SHORTLIST = 4  # ks whose valleys are tested, at each step
_NAMED = 3  # runners-up or candidates, at most


class Evidence(NamedTuple):
    rule: str  # "bend", "valleys" or "stability"
    bend: float | None  # None where the cost falls to 0
    valley_depth: float | None  # of the median pair; None unless every pair has a valley


class Suggestion(NamedTuple):
    k: int | None
    runners_up: tuple[int, ...] = ()
    range_too_short: bool = False  # there are clusters past the largest k that was asked for
    evidence: Evidence | None = None
    candidates: tuple[int, ...] = ()  # the best of the weak ks, if none is clear
    look_next: tuple[int, int] | None = None  # the ends of a stretch whose ks were skipped
    stabilities: Mapping[int, float] = {}  # of the ks where it was measured


def suggest(
    costs: Mapping[int, float],
    silhouettes: Mapping[int, float],
    ks: Sequence[int],
    rows: int,
    valleys: Callable[[int], Valleys],
    stability: Callable[[int], float | None],
    pool: ThreadPool = ALONE,
) -> Suggestion:
    """Choose among `ks`. The mappings cover them and any other ks that were solved, with gaps or not.

    `valleys` and `stability` are called for a dozen or so ks at most, whatever the range.
    """
    solved = _SolvedKs(costs, silhouettes, rows, valleys, stability)
    asked = set(ks)
    last = max(ks)
    nameable = {k for k in asked if k - 1 in costs and k + 1 in costs}

    # `favourite` is the best of all solved ks, and `best` the best of those that can be named.
    sharp = solved.bent_by(_SHARP)
    if sharp:
        favourite: int | None = sharp[0]
        best = _first(k for k in sharp if k in nameable)
    else:
        favourite = solved.best_distinct(last)
        best = favourite if favourite in nameable else None
    if best is not None and solved.is_one_of_many(best):
        favourite = best = None
    too_short = solved.has_clusters_past(last, favourite)

    if best is None:
        peaks = solved.best_peaks(asked, favourite)
        runners_up = tuple(k for k in solved.bent_by(_WORTH_NAMING) if k in nameable)[:_NAMED]
        few = {k for k in asked if k <= _MANY}  # few enough to serve as segments
        stabilities = solved.stabilities({*peaks, *runners_up, *solved.best_scoring(few)}, pool)
        candidates = tuple(sorted(peaks, key=lambda k: (k != favourite, not solved.is_stable(k))))
        lead = _first(peaks) if favourite is None else favourite
        return Suggestion(
            None,
            runners_up=runners_up,
            range_too_short=too_short,
            candidates=candidates,
            look_next=_skipped_around(lead, ks),
            stabilities=stabilities,
        )
    runners_up = solved.runners_up(best, nameable - {best})
    shortlist = [] if sharp else solved.best_scoring(asked)
    return Suggestion(
        best,
        runners_up=runners_up,
        range_too_short=too_short,
        evidence=solved.evidence(best, is_sharp=bool(sharp)),
        look_next=None if favourite == best else _skipped_around(favourite, ks),
        stabilities=solved.stabilities({best, *runners_up, *shortlist}, pool),
    )


class _SolvedKs:
    """The signs of clusters at each k that was solved. Lists of ks have the best first."""

    def __init__(
        self,
        costs: Mapping[int, float],
        silhouettes: Mapping[int, float],
        rows: int,
        valleys: Callable[[int], Valleys],
        stability: Callable[[int], float | None],
    ) -> None:
        ks = [k for k in sorted(costs) if k <= rows // _ROWS_A_CLUSTER + 1]
        self._bends = bends_of({k: costs[k] for k in ks})
        self._valleys = cache(valleys)
        self._stability = cache(stability)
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

    def best_distinct(self, last: int) -> int | None:
        """Return the k that rules 2 and 3 choose. It may lie past `last`."""
        by_score = [k for k in _ranked(self._scores) if k <= last]
        by_silhouette = [k for k in _ranked(self._silhouettes) if k <= last]
        shortlist = by_score[:_SHORTLIST] + by_silhouette[:_SHORTLIST]
        in_order = _ranked({k: self._scores[k] for k in shortlist})
        chosen = _first(k for k in in_order if self._is_separated(k) or self._do_signs_agree(k))
        if chosen is None or not self._falls_on(chosen):
            return chosen
        to_beat = self._silhouettes[chosen]
        rivals = [k for k in _ranked(self._silhouettes) if k > chosen and self._silhouettes[k] > to_beat]
        larger = _first(k for k in rivals[:_SHORTLIST] if self._is_separated(k) and self._has_sure_valleys(k))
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
            return self._has_sure_valleys(end)
        return self._has_sure_valleys(end) and self._is_separated(end)

    def evidence(self, k: int, is_sharp: bool) -> Evidence:
        bend = self._bends.get(k, 1.0)
        is_separated = self._is_separated(k)
        depth = float(np.median(self._valleys(k).depths)) if is_separated else None
        weaker_rule = "valleys" if is_separated else "stability"
        return Evidence("bend" if is_sharp else weaker_rule, bend if bend < math.inf else None, depth)

    def stabilities(self, ks: set[int], pool: ThreadPool) -> dict[int, float]:
        values = pool.map(self._stability, ks)
        return {k: value for k, value in zip(ks, values, strict=True) if value is not None}

    def runners_up(self, best: int, allowed: set[int]) -> tuple[int, ...]:
        """Return the other levels of nested clusters: bends, separated peaks, and one that is finer."""
        bent = [k for k in self.bent_by(_WORTH_NAMING) if k in allowed]
        apart = {k for k in allowed.difference(bent) if max(k / best, best / k) >= _LEVELS_APART}
        least = _RIVAL * self._silhouettes.get(best, 0)
        rivals = {k for k, silhouette in self._silhouettes.items() if k in apart and silhouette >= least}
        peaks = [k for k in _peaks(self._silhouettes) if k in rivals]
        levels = bent + [k for k in peaks[:_NAMED] if self._is_separated(k)]
        finer = _first(k for k in _ranked(self._silhouettes) if k in rivals and best < k <= _MANY)
        if finer is not None and finer not in levels and self._is_finer_level(finer, best):
            levels.append(finer)
        return tuple(levels[:_NAMED])

    def best_peaks(self, asked: set[int], favourite: int | None) -> list[int]:
        peaks = _peaks({k: score for k, score in self._scores.items() if k in asked})
        favourite_first = sorted(peaks, key=lambda k: k != favourite)
        return favourite_first[:_NAMED]

    def best_scoring(self, ks: set[int]) -> list[int]:
        return [k for k in _ranked(self._scores) if k in ks][:_SHORTLIST]

    def is_stable(self, k: int) -> bool:
        return (self._stability(k) or 0) >= STABLE

    def _has_valleys(self, k: int) -> bool:
        return self._valleys(k).pooled_z > _POOLED_Z

    def _has_sure_valleys(self, k: int) -> bool:
        return bool(np.median(self._valleys(k).z) > _SURE_Z)

    def _is_separated(self, k: int) -> bool:
        """Has every cluster a valley between it and its nearest neighbour?"""
        return self._has_valleys(k) and bool(self._valleys(k).z.min() > _LIKELY_Z)

    def _do_signs_agree(self, k: int) -> bool:
        """Clusters that touch, or have few rows, need not each have a valley. None may cut a ridge."""
        if self._bends.get(k, 1) < _SLIGHT or not self._has_valleys(k):
            return False
        return bool(self._valleys(k).z.min() > -_LIKELY_Z) and self.is_stable(k)

    def _is_finer_level(self, k: int, best: int) -> bool:
        """Its stable clusters keep some valleys, though the new ones may run into each other."""
        return self._falls_on(best) and self._valleys(k).pooled_z > _LIKELY_Z and self.is_stable(k)

    def _falls_on(self, k: int) -> bool:
        return self._bends.get(k, 1) < _WORTH_NAMING

    def _is_bend_trusted(self, k: int) -> bool:
        """A few rows can show a deep valley, but never a sure one."""
        if self._bends[k] >= (_BEYOND_DOUBT if k <= _SMALL_K else math.inf) or self._has_valleys(k):
            return True
        return bool(np.median(self._valleys(k).depths) > _DEEP) and self.is_stable(k)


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
