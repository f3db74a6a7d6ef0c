"""What each cluster is like in the described columns. A profile is made from a batch, and merges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pyarrow as pa

from lpclust_dask.arrays import Array
from lpclust_dask.executors.map_combine import tree
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.model.terms import Terms
from lpclust_dask.model.words import words_in
from lpclust_dask.schema.buffers import floats, null_mask
from lpclust_dask.schema.schema import Trait

WORDS = 10
VALUES = 64
_LEAST_SCORE = 0.1  # as a share of the best
_TEXT_BYTES = 4 << 20  # that are cut into words at a time
_SHARE_DIGITS = 12  # beyond which a sum's rounding shows


class Profile(Protocol):
    @classmethod
    def of(cls, column: pa.Array, clusters: Array, weights: Array, k: int) -> Self: ...

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self: ...

    def told(self) -> Sequence[object]:
        """Return a value that JSON can hold, for each cluster."""


@dataclass(frozen=True)
class Means:
    means: Array
    weights: Array  # of the rows that have a value

    @classmethod
    def of(cls, column: pa.Array, clusters: Array, weights: Array, k: int) -> Means:
        values = floats(column)
        present = np.isfinite(values) & (weights > 0)
        clusters = clusters[present]
        totals = np.bincount(clusters, weights[present], k)
        return cls(np.bincount(clusters, weights[present] / totals[clusters] * values[present], k), totals)

    @classmethod
    def merged(cls, parts: Sequence[Means]) -> Means:
        totals = np.sum([part.weights for part in parts], axis=0)
        return cls(
            np.sum([part.weights / np.where(totals, totals, 1) * part.means for part in parts], 0), totals
        )

    def told(self) -> list[float | None]:
        pairs = zip(self.means.tolist(), self.weights, strict=True)
        return [mean if weight and math.isfinite(mean) else None for mean, weight in pairs]


@dataclass(frozen=True)
class Shares:
    """Of the rows that have a value."""

    terms: Terms

    @classmethod
    def of(cls, column: pa.Array, clusters: Array, weights: Array, k: int) -> Shares:
        present = ~null_mask(column)
        return cls(Terms.counted(column.drop_null(), clusters[present], weights[present], k))

    @classmethod
    def merged(cls, parts: Sequence[Shares]) -> Shares:
        return cls(Terms.merged([part.terms for part in parts]))

    def told(self) -> list[dict[str, float]]:
        return self.terms.best(self.terms.shares()[0].round(_SHARE_DIGITS), VALUES)


@dataclass(frozen=True)
class Words:
    terms: Terms

    @classmethod
    def of(cls, column: pa.Array, clusters: Array, weights: Array, k: int) -> Words:
        def counted(some: slice) -> Terms:
            words, owners = words_in(column[some])
            return Terms.counted(words, clusters[some][owners], weights[some][owners], k)

        step = max(1, len(column) * _TEXT_BYTES // column.nbytes)
        return cls(tree(map(counted, blocks(len(column), step)), Terms.merged))

    @classmethod
    def merged(cls, parts: Sequence[Words]) -> Words:
        return cls(Terms.merged([part.terms for part in parts]))

    def told(self) -> list[list[str]]:
        """A word tells by its share here less its share in the rest. Cube roots keep stop words out."""
        own, rest = self.terms.shares()
        ranked = self.terms.best(np.cbrt(own) - np.cbrt(rest), 2 * WORDS)
        return [_telling(scores)[:WORDS] for scores in ranked]


def _telling(scores: dict[str, float]) -> list[str]:
    """Leave out what is only an emoji's marks, and what trails so far that it is likely chance."""
    words = [word for word in scores if any(map(str.isalnum, word))]
    return [word for word in words if scores[word] >= _LEAST_SCORE * scores[words[0]]]


_PROFILES: dict[str, type[Profile]] = {"mean": Means, "shares": Shares, "words": Words}


def profiles_of(
    table: pa.Table, traits: Sequence[Trait], clusters: Array, weights: Array, k: int
) -> tuple[Profile, ...]:
    """The table has a column for each trait."""
    pairs = zip(traits, table.columns, strict=True)
    return tuple(
        _PROFILES[trait.measure].of(column.combine_chunks(), clusters, weights, k) for trait, column in pairs
    )
