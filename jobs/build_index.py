"""Cluster a table's vectors, and fill a faiss IndexIVFFlat around the centres. An id is a row's position."""

import argparse
from collections.abc import Iterator

import clustered
import faiss
import fsspec
import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

import lpclust_dask as lp

BATCH_ROWS = 16_384
UNIT_TOLERANCE = 1e-2  # of a length; vectors that were stored in 16 bits are within it


def batches(copy: clustered.Clustered) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float32]]]:
    """Yield the rows' positions, and their vectors."""
    fs, folder = fsspec.url_to_fs(copy.labels)
    for path in sorted(fs.ls(folder, detail=False)):
        with fs.open(path) as file:
            for batch in pq.ParquetFile(file).iter_batches(BATCH_ROWS):
                vectors = clustered.vectors_of(batch[copy.column], unit=copy.result.metric == "cosine")
                yield np.asarray(batch["row"]), vectors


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


def centres_for(copy: clustered.Clustered, k: int, refine: int) -> NDArray[np.float32]:
    """Two choices raise the recall: a start from random rows, and centres of length 1 for such rows."""
    start = random_rows(copy, k)
    are_unit = np.allclose(np.linalg.norm(start, axis=1), 1, atol=UNIT_TOLERANCE)
    metric = "cosine" if are_unit else "lp"
    # Under L2 a row of zeros is valid. It is left out of the fit, and still goes into the index.
    fit = lp.assign(
        copy.labels, init=start, metric=metric, refine=refine, columns=copy.column, missing="drop"
    )
    return np.asarray(fit.centres, np.float32)


def filled_index(copy: clustered.Clustered, centres: NDArray[np.float32]) -> faiss.IndexIVFFlat:
    k, d = centres.shape
    metric = faiss.METRIC_INNER_PRODUCT if copy.result.metric == "cosine" else faiss.METRIC_L2
    quantizer = faiss.IndexFlat(d, metric)
    quantizer.add(centres)
    index = faiss.IndexIVFFlat(quantizer, d, k, metric)
    for rows, vectors in batches(copy):
        index.add_with_ids(vectors, rows)
    return index


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    clustered.add_arguments(parser)
    parser.add_argument("--metric", choices=["l2", "cosine"], default="l2", help="default: l2")
    parser.add_argument("--refine", type=int, default=5, help="Lloyd passes over all rows; default: 5")
    parser.add_argument("--output", "-o", required=True, help="the index's file, on disk or on S3")
    args = parser.parse_args()
    with clustered.explained(parser):
        clustered.refuse_existing(args.output)
        # With one cluster, the labels are just a checked copy of the vectors, whatever their format was.
        with clustered.clustered(args, 1, "lp" if args.metric == "l2" else "cosine") as copy:
            index = filled_index(copy, centres_for(copy, args.k, args.refine))
        with clustered.new_file(args.output) as file:
            faiss.write_index(index, faiss.PyCallbackIOWriter(file.write))
    print(f"The index has {index.ntotal:,} rows in {index.nlist:,} lists.")


if __name__ == "__main__":
    main()
