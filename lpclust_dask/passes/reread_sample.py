"""Go back to the data for the coreset's own rows, which a sketch cannot give back."""

from dataclasses import replace
from itertools import chain

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.sparse import stack
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.state import SummaryState

MAX_VALUES = 2**27  # gathered in one task; beyond this, a smaller coreset is read

Found = list[tuple[Array, Rows]]  # ids, and their rows


def affordable(summary: SummaryState, sparse: bool) -> Coreset:
    """Return the summary's coreset, or a sample of it if its dense rows would not fit a worker."""
    if summary.manifest.shares_ids:
        raise InputError(
            "the summary was merged from files with the same row ids, so its rows cannot be found again; "
            "leave `summary` out, or give those files to one `lp.summarize`"
        )
    spec = summary.spec
    d = summary.schema.d
    size = max(256, 8 * spec.k_max, MAX_VALUES // d)
    if sparse or len(summary.coreset) <= size:
        return summary.coreset
    return merge_and_reduce([summary.coreset], replace(spec, coreset_size=size), d)


def pick(ids: Array, batch: Batch) -> Found:
    """Return the batch's rows that have one of the sorted `ids`."""
    nearest = np.searchsorted(ids, batch.ids).clip(max=len(ids) - 1)
    wanted = ids[nearest] == batch.ids
    return [(batch.ids[wanted], batch.rows[wanted])] if wanted.any() else []


def read_rows(ids: Array, reader: PieceReader) -> Found:
    return join([pick(ids, batch) for batch in reader])


def join(parts: list[Found]) -> Found:
    return list(chain.from_iterable(parts))


def in_order(found: Found, ids: Array) -> Rows:
    """Return the row of each id."""
    got = np.concatenate([ids[:0], *(part for part, _ in found)])
    absent = np.count_nonzero(~np.isin(ids, got))
    if absent:
        raise InputError(
            f"{absent:,} of the summary's {len(ids):,} sampled rows are not in this data; its columns were "
            "sketched, so it needs the very files that it was made from"
        )
    return stack([rows for _, rows in found])[places(ids, among=got)]


def places(ids: Array, among: Array) -> Array:
    """Return where each id stands among others that include it."""
    order = np.argsort(among)
    return order[np.searchsorted(among, ids, sorter=order)]
