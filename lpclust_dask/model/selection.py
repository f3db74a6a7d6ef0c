"""How many rows each cluster gives to a selection, and the key up to which they reach.

A row's key is a complex number, since NumPy orders those by their real part and then by their imaginary one.
The first is what the selection goes by, and the second is the row's position, so no two keys are equal.

No process holds all keys. A pass counts those around a guess and samples them, which gives a closer guess.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.sketch import hashing

SAMPLED_KEYS = 2**18  # that the clusters share
FEWEST_SAMPLED = 128  # in each
DEVIATIONS = 3  # of a rank in the sample, that a guess allows for


def keys_of(rows: Array, distances: Array, by: str, seed: int) -> Array:
    if by == "even":
        return _luck(rows, seed, "select") + 1j * rows
    return (distances if by == "central" else -distances) + 1j * rows


def quotas(counts: Array, total: int, by: str, seed: int) -> Array:
    """Share out so many rows: equally, as far as each cluster has them, or in proportion."""
    if by == "even":
        level = (
            bisect_right(range(counts.max() + 1), total, key=lambda most: np.minimum(counts, most).sum()) - 1
        )
        shares = np.minimum(counts, level)
        claims = np.where(counts > level, _luck(np.arange(len(counts)), seed, "quotas"), 0)
    else:
        whole = int(counts.sum())
        shares, claims = np.array([divmod(count * total, whole) for count in counts.tolist()]).T
    shares[np.argsort(-claims, kind="stable")[: total - shares.sum()]] += 1
    return shares


class Bracket(NamedTuple):
    """For each cluster, the keys above `low` and up to `high`."""

    low: Array
    high: Array

    @staticmethod
    def of_all(k: int) -> Bracket:
        return Bracket(np.full(k, -np.inf, complex), np.full(k, np.inf, complex))


class Census(NamedTuple):
    """How many keys each cluster has below a bracket and inside it, and a sample of the latter."""

    below: Array
    inside: Array
    clusters: Array
    keys: Array
    lucks: Array

    @staticmethod
    def of(bracket: Bracket, clusters: Array, keys: Array, turn: int) -> Census:
        """Each `turn` draws another sample. The result of a selection does not depend on it."""
        k = len(bracket.low)
        is_below = keys <= bracket.low[clusters]
        is_inside = ~is_below & (keys <= bracket.high[clusters])
        below = np.bincount(clusters[is_below], minlength=k)
        clusters = clusters[is_inside]
        keys = keys[is_inside]
        return Census(
            below, np.bincount(clusters, minlength=k), clusters, keys, _luck(keys.imag, turn, "census")
        )

    @staticmethod
    def merged(parts: Sequence[Census]) -> Census:
        below = np.sum([part.below for part in parts], axis=0)
        inside = np.sum([part.inside for part in parts], axis=0)
        clusters = np.concatenate([part.clusters for part in parts])
        keys = np.concatenate([part.keys for part in parts])
        lucks = np.concatenate([part.lucks for part in parts])
        order = np.argsort(clusters + lucks / 2)
        ranks = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
        kept = order[ranks < max(FEWEST_SAMPLED, SAMPLED_KEYS // len(below))]
        return Census(below, inside, clusters[kept], keys[kept], lucks[kept])


def narrowed(sure: Bracket, guess: Bracket, census: Census, quotas: Array) -> tuple[Bracket, Bracket]:
    """Return what is sure after the census of a guess, and the next guess. One whose ends meet is right."""
    sure = Bracket(sure.low.copy(), sure.high.copy())
    following = Bracket(guess.low.copy(), guess.high.copy())
    order = np.lexsort((census.keys.imag, census.keys.real, census.clusters))
    samples = np.split(census.keys[order], np.searchsorted(census.clusters[order], range(1, len(quotas))))
    for c, (sample, rank, count) in enumerate(
        zip(samples, quotas - census.below, census.inside, strict=True)
    ):
        if rank < 0:
            sure.high[c] = guess.low[c]
            ends = sure.low[c], sure.high[c]
        elif rank > count:
            sure.low[c] = guess.high[c]
            ends = sure.low[c], sure.high[c]
        else:
            sure.low[c] = guess.low[c]
            sure.high[c] = guess.high[c]
            ends = _around(rank, count, np.r_[guess.low[c], sample, guess.high[c]])
        following.low[c], following.high[c] = ends
    return sure, following


def _around(rank: int, count: int, marks: Array) -> tuple[complex, complex]:
    """Guess where the key of this rank lies among so many. `marks` are their sample between its two ends."""
    sampled = len(marks) - 2
    if rank == count:
        return marks[-1], marks[-1]
    if not rank or sampled == count:
        return marks[rank], marks[rank]
    middle = rank / count * sampled
    reach = 1 + DEVIATIONS * sampled**0.5 / 2
    return marks[max(int(middle - reach), 0)], marks[min(int(middle + reach) + 1, sampled + 1)]


def _luck(items: Array, seed: int, purpose: str) -> Array:
    return hashing.uniforms(hashing.key(seed, purpose), items, 1)[:, 0]
