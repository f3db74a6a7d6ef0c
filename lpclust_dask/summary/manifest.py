"""The list of the data that went into a summary, by which double counting is noticed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sketch import hashing

_ROUNDING = 1e-5  # of a checksum, relative to its scale: other processors and precisions stay within it
_KEY = hashing.key(0, "checksum")


class Manifest(NamedTuple):
    """An entry for each stretch of data, sorted by source id.

    A source id comes from samples of the data, so different stretches can share one, and with it their
    row ids. A checksum of all the rows tells them apart. The linear sketch needs their rows hashed
    apart too, so one of them has its trees turned.
    """

    source_ids: Array
    checksums: Array  # a row of (value, scale) for each; a negative scale means that it is unknown
    turns: Array

    @classmethod
    def of(cls, signed_sums: Mapping[int, Array]) -> Manifest:
        source_ids = sorted(signed_sums)
        checksums = np.array([_checksum(signed_sums[source_id]) for source_id in source_ids]).reshape(-1, 2)
        return cls(np.array(source_ids, np.uint64), checksums, np.zeros(len(source_ids), np.int64))

    @property
    def shares_ids(self) -> bool:
        return bool((self.source_ids[1:] == self.source_ids[:-1]).any())

    def joined(self, other: Manifest, trees: int, allow_repeats: bool) -> tuple[Manifest, int | None]:
        """Return both lists as one, and the turn that keeps the other's rows apart from ours, if any does."""
        ours, theirs = self._pairs(other)
        if not allow_repeats and self._alike(ours, other, theirs).any():
            raise InputError(
                "some of the same data is in both, and would be counted twice; add each part once, or if "
                "the parts really are identical, merge with `allow_repeats=True`"
            )
        free = np.setdiff1d(np.arange(trees), (self.turns[ours] - other.turns[theirs]) % trees)
        turn = int(free[0]) if len(free) else None
        turned = (other.turns + (turn or 0)) % trees
        both = Manifest(
            np.concatenate([self.source_ids, other.source_ids]),
            np.concatenate([self.checksums, other.checksums]),
            np.concatenate([self.turns, turned]),
        )
        return both._take(np.argsort(both.source_ids, kind="stable")), turn

    def without(self, part: Manifest, trees: int) -> tuple[Manifest, int]:
        """Return the entries that remain, and the turn that the part was given when it was added."""
        ours, theirs = self._pairs(part)
        alike = self._alike(ours, part, theirs)
        ours = ours[alike]
        theirs = theirs[alike]
        turns = (self.turns[ours] - part.turns[theirs]) % trees
        whole = np.flatnonzero(np.bincount(turns, minlength=1) == len(part.source_ids))
        # An entry without a checksum could stand for either of two stretches that share its source id.
        guessed = (self.checksums[ours, 1] < 0) | (part.checksums[theirs, 1] < 0)
        if not len(whole) or (len(whole) > 1 and guessed.any()):
            raise InputError(
                "the data to subtract was not added as such; subtract whole files or arrays as they were "
                "added, or insert and delete rows by id"
            )
        turn = int(whole[0])
        remaining = np.setdiff1d(np.arange(len(self.source_ids)), ours[turns == turn])
        return self._take(remaining), turn

    def _take(self, entries: Array) -> Manifest:
        return Manifest(self.source_ids[entries], self.checksums[entries], self.turns[entries])

    def _pairs(self, other: Manifest) -> tuple[Array, Array]:
        """Return the positions of every two entries, one from each list, that have the same source id."""
        first = self.source_ids.searchsorted(other.source_ids, "left")
        last = self.source_ids.searchsorted(other.source_ids, "right")
        theirs = np.repeat(np.arange(len(first)), last - first)
        rank_among_matches = np.arange(len(theirs)) - theirs.searchsorted(theirs)
        return first[theirs] + rank_among_matches, theirs

    def _alike(self, ours: Array, other: Manifest, theirs: Array) -> Array:
        a, a_scale = self.checksums[ours].T
        b, b_scale = other.checksums[theirs].T
        close = np.maximum(np.abs(a - b), np.abs(a_scale - b_scale)) <= _ROUNDING * a_scale
        return close | (np.minimum(a_scale, b_scale) < 0)


def _checksum(signed_sum: Array) -> tuple[float, float]:
    factors = hashing.uniforms(_KEY, np.zeros(1, np.uint64), len(signed_sum))[0] - 0.5
    return float((signed_sum * factors).sum()), float(np.abs(signed_sum).max())
