"""Cluster a table's vectors, and fill a faiss IndexIVFFlat around the centres."""

import argparse
from collections.abc import Iterator

import clustered
import faiss
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

import lpclust_dask as lp

BATCH_ROWS = 16_384
UNIT_TOLERANCE = 1e-2  # of a length; vectors that were stored in 16 bits are within it
REPAIRS = 5  # how often empty lists get new centres, before they are left out
NO_HIT = -1  # the id by which faiss says that it found nothing


def batches(copy: clustered.Clustered) -> Iterator[tuple[pa.RecordBatch, NDArray[np.float32]]]:
    """Yield the rows, and their vectors."""
    fs, folder = fsspec.url_to_fs(copy.labels)
    for path in sorted(fs.ls(folder, detail=False)):
        with fs.open(path) as file:
            for batch in pq.ParquetFile(file).iter_batches(BATCH_ROWS):
                yield batch, clustered.vectors_of(batch[copy.column], unit=copy.result.metric == "cosine")


def ids_of(batch: pa.RecordBatch, column: str) -> NDArray[np.int64]:
    """Whole numbers may be stored as text, as those of a CSV file are."""
    rule = (
        f"--id: faiss needs a whole number of 64 bits, other than {NO_HIT}, in each row of {column!r}; "
        "without --id, a hit gives the row's position"
    )
    try:
        ids = batch[column].cast(pa.int64()).fill_null(NO_HIT).to_numpy()
    except pa.ArrowException:
        raise lp.InputError(rule) from None
    if NO_HIT in ids:
        raise lp.InputError(rule)
    return ids


def quantizer_of(copy: clustered.Clustered, centres: NDArray[np.float32]) -> faiss.IndexFlat:
    metric = faiss.METRIC_INNER_PRODUCT if copy.result.metric == "cosine" else faiss.METRIC_L2
    quantizer = faiss.IndexFlat(centres.shape[1], metric)
    quantizer.add(centres)
    return quantizer


def random_rows(copy: clustered.Clustered, count: int) -> NDArray[np.float32]:
    if not 1 <= count <= copy.result.n:
        raise lp.InputError(f"--k must be from 1 to the number of rows, {copy.result.n:,}; got {count:,}")
    chosen = np.sort(np.random.default_rng(0).choice(copy.result.n, count, replace=False))
    rows = []
    start = 0
    for _, vectors in batches(copy):
        first, last = chosen.searchsorted([start, start + len(vectors)])
        rows.append(vectors[chosen[first:last] - start])
        start += len(vectors)
    return np.concatenate(rows)


def far_rows(copy: clustered.Clustered, centres: NDArray[np.float32], count: int) -> NDArray[np.float32]:
    """Draw at most so many rows, by their squared distances to the centres, as k-means++ does."""
    rng = np.random.default_rng(len(centres))
    quantizer = quantizer_of(copy, centres)
    rows = centres[:0]
    keys = np.empty(0)
    for _, vectors in batches(copy):
        offsets = vectors - centres[quantizer.assign(vectors, 1)[:, 0]]
        costs = np.einsum("ij,ij->i", offsets, offsets, dtype=np.float64)
        keys = np.concatenate([keys, costs / rng.exponential(size=len(costs))])
        highest = np.argsort(-keys)[:count]
        rows = np.concatenate([rows, vectors])[highest]
        keys = keys[highest]
    return rows[keys > 0]


def distinct(copy: clustered.Clustered, centres: NDArray[np.float32]) -> NDArray[np.float32]:
    """Keep one of the centres that faiss cannot tell apart."""
    return centres[np.unique(quantizer_of(copy, centres).assign(centres, 1))]


def topped_up(copy: clustered.Clustered, centres: NDArray[np.float32], k: int) -> NDArray[np.float32]:
    """Add rows until there are k centres, or until no row differs from them."""
    while len(centres) < k:
        more = distinct(copy, np.concatenate([centres, far_rows(copy, centres, k - len(centres))]))
        if len(more) <= len(centres):
            break
        centres = more
    return centres


def centres_for(copy: clustered.Clustered, k: int, refine: int) -> NDArray[np.float32]:
    """Two choices raise the recall: a start from random rows, and centres of length 1 for such rows."""
    start = topped_up(copy, distinct(copy, random_rows(copy, k)), k)
    are_unit = np.allclose(np.linalg.norm(start, axis=1), 1, atol=UNIT_TOLERANCE)
    metric = "cosine" if are_unit else "lp"
    # Under L2 a row of zeros is valid. It is left out of the fit, and still goes into the index.
    fit = lp.assign(
        copy.labels, init=start, metric=metric, refine=refine, columns=copy.column, missing="drop"
    )
    return np.asarray(fit.centres, np.float32)


def filled_index(
    copy: clustered.Clustered, centres: NDArray[np.float32], id_column: str
) -> faiss.IndexIVFFlat:
    k, d = centres.shape
    quantizer = quantizer_of(copy, centres)
    index = faiss.IndexIVFFlat(quantizer, d, k, quantizer.metric_type)
    for batch, vectors in batches(copy):
        index.add_with_ids(vectors, ids_of(batch, id_column))
    return index


def index_without_empty_lists(
    copy: clustered.Clustered, centres: NDArray[np.float32], id_column: str
) -> faiss.IndexIVFFlat:
    """Only faiss can say which lists stay empty, since its rounding decides between close centres."""
    repairs = 0
    while True:
        index = filled_index(copy, centres, id_column)
        is_used = np.array([index.invlists.list_size(at) > 0 for at in range(index.nlist)])
        if is_used.all():
            return index
        del index  # two need not fit the memory
        centres = centres[is_used]
        if repairs < REPAIRS:
            centres = topped_up(copy, centres, len(is_used))
            repairs += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    clustered.add_arguments(parser)
    parser.add_argument("--metric", choices=["l2", "cosine"], default="l2", help="default: l2")
    parser.add_argument("--refine", type=int, default=5, help="Lloyd passes over all rows; default: 5")
    parser.add_argument("--output", "-o", required=True, help="the index's file, on disk or on S3")
    args = parser.parse_args()
    with clustered.explained(parser):
        clustered.check_output(args.output)
        # With one cluster, the labels are just a checked copy of the vectors, whatever their format was.
        with clustered.clustered(args, 1, "lp" if args.metric == "l2" else "cosine") as copy:
            id_column = args.id or "row"
            ids_of(next(batches(copy))[0], id_column)  # refuses text before the fit
            index = index_without_empty_lists(copy, centres_for(copy, args.k, args.refine), id_column)
        with clustered.new_file(args.output, copy.audience) as file:
            faiss.write_index(index, faiss.PyCallbackIOWriter(file.write))
    print(f"The index has {index.ntotal:,} rows in {index.nlist:,} lists.")
    if index.nlist < args.k:
        print(f"The rows are too much alike to fill {args.k:,} lists.")


if __name__ == "__main__":
    main()
