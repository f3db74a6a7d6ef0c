"""How often each cluster has each term, which is a word or a category's value, in bounded memory.

Counts are exact until a cluster exceeds its quota of terms. It then keeps the most frequent, and so do the
totals, which are counted apart because a word that is common in one cluster may be rare in each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from lpclust_dask.arrays import Array
from lpclust_dask.schema.buffers import integers, number_column

COUNTS = 2**20  # that the clusters share
FEWEST_TERMS = 128  # for each, however many they are
MOST_TERMS = 4096
TOTALS = 2**16


class Terms(NamedTuple):
    spellings: pa.Array
    counts: csr_array  # for each cluster and term
    totals: Array  # of each term, in all clusters
    sizes: Array  # of each cluster, with the terms that it no longer keeps

    @staticmethod
    def counted(terms: pa.Array, clusters: Array, weights: Array, k: int) -> Terms:
        """Each term comes with its cluster and its weight. None may be null."""
        spellings, codes = _encoded(terms)
        counts = csr_array((weights, (clusters, codes)), (k, len(spellings)))
        totals = np.bincount(codes, weights, len(spellings))
        return Terms(spellings, counts, totals, np.bincount(clusters, weights, k)).pruned()

    @staticmethod
    def merged(parts: Sequence[Terms]) -> Terms:
        spellings, codes = _encoded(pa.concat_arrays([part.spellings for part in parts]))
        sizes = np.sum([part.sizes for part in parts], axis=0)
        starts = np.cumsum([0, *(len(part.spellings) for part in parts)])
        cells = [part.counts.tocoo() for part in parts]
        clusters = np.concatenate([some.row for some in cells])
        terms = np.concatenate([codes[start + some.col] for start, some in zip(starts, cells, strict=False)])
        values = np.concatenate([some.data for some in cells])
        counts = csr_array((values, (clusters, terms)), (len(sizes), len(spellings)))
        totals = np.bincount(codes, np.concatenate([part.totals for part in parts]), len(spellings))
        return Terms(spellings, counts, totals, sizes).pruned()

    def pruned(self) -> Terms:
        counts = self.counts
        quota = int(np.clip(COUNTS // len(self.sizes), FEWEST_TERMS, MOST_TERMS))
        for cluster in np.flatnonzero(np.diff(counts.indptr) > quota):
            own = counts.data[counts.indptr[cluster] : counts.indptr[cluster + 1]]
            own[_descending(own)[quota:]] = 0
        counts.eliminate_zeros()
        if len(self.totals) <= 2 * TOTALS:
            return self
        is_kept = np.zeros(len(self.totals), bool)
        is_kept[_descending(self.totals)[:TOTALS]] = True
        is_kept[counts.indices] = True
        kept = np.flatnonzero(is_kept)
        return Terms(self.spellings.take(number_column(kept)), counts[:, kept], self.totals[kept], self.sizes)

    def shares(self) -> tuple[Array, Array]:
        """Return each count as a share of its cluster, and the term's share in all the other clusters."""
        counts = self.counts
        sizes = np.repeat(self.sizes, np.diff(counts.indptr))
        elsewhere = np.maximum(self.totals[counts.indices] - counts.data, 0)
        others = self.sizes.sum() - sizes
        return counts.data / sizes, np.divide(elsewhere, others, out=np.zeros(len(sizes)), where=others > 0)

    def best(self, scores: Array, most: int) -> list[dict[str, float]]:
        """Return each cluster's terms that score highest, and above 0. There is a score for each count."""
        ranked = (
            start + _descending(scores[start:stop])[:most] for start, stop in pairwise(self.counts.indptr)
        )
        chosen = (places[scores[places] > 0] for places in ranked)
        return [
            dict(zip(self._spelled(self.counts.indices[places]), scores[places].tolist(), strict=True))
            for places in chosen
        ]

    def _spelled(self, codes: Array) -> list[str]:
        return self.spellings.take(number_column(codes)).to_pylist()


def _encoded(terms: pa.Array) -> tuple[pa.Array, Array]:
    encoded = terms.dictionary_encode()
    return encoded.dictionary, integers(encoded.indices, null=0)


def _descending(values: Array) -> Array:
    return np.argsort(-values, kind="stable")
