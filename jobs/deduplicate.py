"""Find near-duplicate embeddings, and list them in OUTPUT/duplicates.parquet.

The rows are clustered by cosine, and each cluster is ordered from its farthest row to its most central. A row
is a duplicate if its cosine to an earlier row that is kept reaches the threshold. Pairs in two clusters are
missed.
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import cloudpickle
import clustered
import dask
import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from dask.delayed import Delayed
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from lpclust_dask.store.access import writing
from lpclust_dask.store.audience import Audience

cloudpickle.register_pickle_by_value(clustered)  # the workers do not have this folder

BLOCK = 1024  # rows, which are compared with as many at a time
FLOAT32_ERROR = 1e-3  # more than a product of unit vectors can be off by
DECIMALS = 12  # of a similarity. Float64 gets these right, so that copies have exactly 1.
HALVINGS = 30  # of the range of thresholds, in the search for a fraction
SURPLUS = 1e-3  # the share of rows too many at which that search ends


class Search(NamedTuple):
    """What one threshold gives in some whole clusters."""

    duplicates: pa.Table
    similarities: NDArray[np.float64]  # of each row, to the likest earlier one that is kept


def cosines(
    vectors: NDArray[np.float32], rows: NDArray[np.intp], others: NDArray[np.intp], threshold: float
) -> NDArray[np.floating]:
    """Compare the rows with the others that come before them, and exactly where the threshold is near."""

    def precise(places: NDArray[np.intp]) -> NDArray[np.float64]:
        wide = vectors[places].astype(np.float64)
        return wide / np.linalg.norm(wide, axis=1, keepdims=True)

    found = vectors[rows] @ vectors[others].T
    if others[-1] >= rows[0]:
        found[others >= rows[:, None]] = -np.inf
    close = np.flatnonzero(found.max(axis=1) >= threshold - FLOAT32_ERROR)
    if len(close):
        found = found.astype(np.float64)
        exact = (precise(rows[close]) @ precise(others).T).round(DECIMALS)
        found[close] = np.where(np.isfinite(found[close]), exact, -np.inf)
    return found


def kept_twins(
    vectors: NDArray[np.float32], threshold: float, is_suspect: NDArray[np.bool_]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return, for each suspect among these unit vectors, the likest earlier one that is kept, and the cosine.

    A row is kept if that cosine is below the threshold. Only those are compared with later rows, so a group
    of copies takes linear time.
    """
    twins = np.zeros(len(vectors), np.intp)
    best = np.full(len(vectors), -np.inf)

    def record(rows: NDArray[np.intp], others: NDArray[np.intp], found: NDArray[np.floating]) -> None:
        places = found.argmax(axis=1)
        highest = found[np.arange(len(rows)), places]
        twins[rows] = np.where(highest > best[rows], others[places], twins[rows])
        best[rows] = np.maximum(highest, best[rows])

    kept = np.empty(0, np.intp)
    for start in range(0, len(vectors), BLOCK):
        block = np.arange(start, min(start + BLOCK, len(vectors)))
        suspects = block[is_suspect[block]]
        if len(suspects):
            for first in range(0, len(kept), BLOCK):
                others = kept[first : first + BLOCK]
                record(suspects, others, cosines(vectors, suspects, others, threshold))
        left = block[best[block] < threshold]
        if len(suspects) and len(left):
            found = cosines(vectors, suspects, left, threshold)
            stays = np.ones(len(left), bool)
            for at in np.flatnonzero(found.max(axis=1) >= threshold):
                if found[at, stays].max() >= threshold:
                    stays[left == suspects[at]] = False
            found[:, ~stays] = -np.inf
            record(suspects, left, found)
            left = left[stays]
        kept = np.concatenate([kept, left])
    return twins, best


def search(url: str, threshold: float, among_copies: Search | None = None) -> Search:
    """Search a file of whole clusters. Its search at a threshold of 1 tells which rows can have a twin."""
    with fsspec.open(url) as file:
        table = pq.ParquetFile(file, pre_buffer=False).read(use_threads=False)
    is_suspect = np.ones(len(table), bool)
    if among_copies:
        is_suspect = among_copies.similarities >= threshold - FLOAT32_ERROR
    twins = np.zeros(len(table), np.intp)
    similarities = np.zeros(len(table))
    _, starts, sizes = np.unique(table["cluster"], return_index=True, return_counts=True)
    for start, size in zip(starts, sizes, strict=True):
        members = slice(start, start + size)
        vectors = np.frombuffer(b"".join(table["vector"][members].to_numpy()), np.float32).reshape(size, -1)
        earlier, similarities[members] = kept_twins(vectors, threshold, is_suspect[members])
        twins[members] = start + earlier
    removed = np.flatnonzero(similarities >= threshold)
    duplicates = {
        "row": table["row"].take(removed),
        "id": table["id"].take(removed),
        "duplicate_of": table["id"].take(twins[removed]),
        "similarity": similarities[removed],
    }
    return Search(pa.table(duplicates), similarities)


def packed(labels: pd.DataFrame, id_column: str, column: str) -> pd.DataFrame:
    """Return the rows with their unit vectors as bytes, since Dask cannot shuffle a column of lists."""
    vectors = clustered.vectors_of(pa.array(labels[column]), unit=True) if len(labels) else np.empty(0)
    stored = pd.array([vector.tobytes() for vector in vectors], pd.ArrowDtype(pa.large_binary()))
    return labels[["row", "cluster", "distance"]].assign(id=labels[id_column], vector=stored)


def store_in_order(clusters: pd.DataFrame, url: str, audience: Audience) -> str:
    clusters = clusters.sort_values(["cluster", "distance", "row"], ascending=[True, False, True])
    table = pa.Table.from_pandas(clusters, preserve_index=False)
    with writing(url, None, audience) as file:
        pq.write_table(table, file, compression="none", use_dictionary=False)
    return url


def files_of_clusters(found: clustered.Clustered, id_column: str) -> list[str]:
    """Deal the rows into files of whole clusters, in the scratch folder."""
    labels = dd.read_parquet(found.labels, dtype_backend="pyarrow")
    no_rows = packed(labels.head(0), id_column, found.column)
    rows = labels.map_partitions(packed, id_column, found.column, meta=no_rows)
    # The end of the block waits for the threads, so none writes after the scratch folder is removed.
    with ThreadPoolExecutor(dask.system.CPU_COUNT) as pool, dask.config.set(pool=pool):
        parts = enumerate(rows.shuffle("cluster").to_delayed())
        store = dask.delayed(partial(store_in_order, audience=found.audience))
        stored = [store(part, f"{found.scratch}/{at}.parquet") for at, part in parts]
        return list(dask.compute(*stored))


def searched(files: list[str], threshold: float, among_copies: Sequence[Delayed] = ()) -> list[Delayed]:
    tasks = [dask.delayed(search)(url, threshold, one) for url, one in zip_longest(files, among_copies)]
    return list(dask.persist(*tasks))


def count_of(searches: list[Delayed]) -> int:
    return sum(dask.compute(*(one.duplicates.num_rows for one in searches)))


def searched_for(files: list[str], count: int) -> list[Delayed]:
    """Bisect for the highest threshold that removes so many rows. Each takes a search of its own."""
    among_copies = searched(files, 1)
    if count_of(among_copies) >= count:
        return among_copies
    enough = None
    narrow, wide = 0.0, np.pi  # as angles, which tell near copies apart
    for _ in range(HALVINGS):
        angle = (narrow + wide) / 2
        searches = searched(files, np.cos(angle), among_copies)
        removed = count_of(searches)
        if removed < count:
            narrow = angle
            continue
        wide = angle
        enough = searches
        if removed <= (1 + SURPLUS) * count:
            break
    return enough or searches


def write(searches: list[Delayed], url: str, audience: Audience) -> tuple[int, float]:
    """Return the number of duplicates, and the least similarity among them."""
    count = 0
    least = 1.0
    schema = searches[0].duplicates.schema.compute()
    with clustered.new_file(url, audience) as file, pq.ParquetWriter(file, schema) as writer:
        for one in searches:
            table = one.duplicates.compute()
            writer.write_table(table)
            count += table.num_rows
            least = table["similarity"].to_numpy().min(initial=least)
    return count, least


def share(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise argparse.ArgumentTypeError(f"must be above 0 and at most 1; got {text}")
    return float(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    clustered.add_arguments(parser)
    rule = parser.add_mutually_exclusive_group(required=True)
    rule.add_argument("--similarity", type=share, help="the least cosine of a duplicate, such as 0.95")
    rule.add_argument("--fraction", type=share, help="take the threshold that removes this share of the rows")
    parser.add_argument("--output", "-o", required=True, help="a folder, on disk or on S3")
    args = parser.parse_args()
    url = f"{args.output.rstrip('/')}/duplicates.parquet"
    with clustered.explained(parser):
        if args.id == "distance":  # it would take the place of the labels' own
            parser.error("--id cannot be the column 'distance'; rename it")
        clustered.check_output(url)
        with clustered.clustered(args, args.k, "cosine") as found:
            rows = found.result.n
            files = files_of_clusters(found, args.id or "row")
            with threadpool_limits(1):  # the files fill the cores
                if args.fraction:
                    searches = searched_for(files, round(args.fraction * rows))
                else:
                    searches = searched(files, args.similarity)
            count, least = write(searches, url, found.audience)
    threshold = args.similarity or least
    print(f"{count:,} of {rows:,} rows ({count / rows:.1%}) are duplicates at a cosine of {threshold:.6g}.")


if __name__ == "__main__":
    main()
