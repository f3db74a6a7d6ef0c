"""Find near-duplicate embeddings, and list them in OUTPUT/duplicates.parquet.

The rows are clustered by cosine, and each cluster is ordered from its farthest row to its most central. A row
is a duplicate if its cosine to an earlier one reaches the threshold. Pairs in two clusters are missed.
"""

import argparse

import cloudpickle
import clustered
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

cloudpickle.register_pickle_by_value(clustered)  # the workers do not have this folder

BLOCK = 1024  # rows, which are compared with as many at a time


def most_similar_earlier(vectors: NDArray[np.float32]) -> NDArray[np.int64]:
    """Return, for each of these unit vectors but the first, the most similar one before it."""
    twins = np.zeros(len(vectors), np.int64)
    best = np.full(len(vectors), -np.inf, np.float32)
    for start in range(0, len(vectors), BLOCK):
        rows = slice(start, start + BLOCK)
        for earlier in range(0, start + 1, BLOCK):
            cosines = vectors[rows] @ vectors[earlier : earlier + BLOCK].T
            if earlier == start:
                cosines[~np.tri(len(cosines), k=-1, dtype=bool)] = -np.inf
            places = cosines.argmax(axis=1)
            found = cosines[np.arange(len(places)), places]
            twins[rows] = np.where(found > best[rows], earlier + places, twins[rows])
            best[rows] = np.maximum(found, best[rows])
    return twins[1:]


def packed(labels: pd.DataFrame, id_column: str, column: str) -> pd.DataFrame:
    """Return the rows with their unit vectors as bytes, since Dask cannot shuffle a column of lists."""
    vectors = clustered.vectors_of(pa.array(labels[column]), unit=True) if len(labels) else np.empty(0)
    stored = pd.array([vector.tobytes() for vector in vectors], pd.ArrowDtype(pa.large_binary()))
    return labels[["row", "cluster", "distance"]].assign(id=labels[id_column], vector=stored)


def twins_in(clusters: pd.DataFrame) -> pd.DataFrame:
    """Pair each row of some whole clusters with its most similar earlier one."""
    clusters = clusters.sort_values(["distance", "row"], ascending=[False, True])
    rows = []
    twins = []
    similarities = []
    for members in clusters.groupby("cluster").indices.values():
        stored = b"".join(clusters["vector"].iloc[members])
        vectors = np.frombuffer(stored, np.float32).reshape(len(members), -1)
        earlier = most_similar_earlier(vectors)
        offsets = vectors[1:] - vectors[earlier]
        similarities += (1 - np.einsum("ij,ij->i", offsets, offsets, dtype=float) / 2).tolist()  # 1 if equal
        rows += members[1:].tolist()
        twins += members[earlier].tolist()
    ids = clusters["id"].array
    pairs = {"id": ids.take(np.array(rows, int)), "duplicate_of": ids.take(np.array(twins, int))}
    return pd.DataFrame(pairs | {"similarity": np.array(similarities, float)})


def scored(found: clustered.Clustered, id_column: str) -> dd.DataFrame:
    labels = dd.read_parquet(found.labels, dtype_backend="pyarrow")
    no_rows = packed(labels.head(0), id_column, found.column)
    rows = labels.map_partitions(packed, id_column, found.column, meta=no_rows)
    return rows.shuffle("cluster").map_partitions(twins_in, meta=twins_in(no_rows)).persist()


def threshold_for(pairs: dd.DataFrame, count: int) -> float:
    """Return the highest similarity that so many rows reach."""
    highest = pairs["similarity"].nlargest(count).compute()
    return float(highest.min()) if len(highest) else np.inf


def write(duplicates: dd.DataFrame, url: str) -> int:
    count = 0
    schema = pa.Schema.from_pandas(duplicates.head(0), preserve_index=False).remove_metadata()
    with clustered.new_file(url) as file, pq.ParquetWriter(file, schema) as writer:
        for partition in duplicates.partitions:
            table = pa.Table.from_pandas(partition.compute(), schema, preserve_index=False)
            writer.write_table(table)
            count += table.num_rows
    return count


def share(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise argparse.ArgumentTypeError(f"must be above 0 and at most 1; got {text}")
    return float(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    clustered.add_arguments(parser)
    parser.add_argument("--id", help="the column that names a row; default: its position in the data")
    rule = parser.add_mutually_exclusive_group(required=True)
    rule.add_argument("--similarity", type=share, help="the least cosine of a duplicate, such as 0.95")
    rule.add_argument("--fraction", type=share, help="take the threshold that removes this share of the rows")
    parser.add_argument("--output", "-o", required=True, help="a folder, on disk or on S3")
    args = parser.parse_args()
    url = f"{args.output.rstrip('/')}/duplicates.parquet"
    with clustered.explained(parser):
        if args.id == "distance":  # it would take the place of the labels' own
            parser.error("--id cannot be the column 'distance'; rename it")
        clustered.refuse_existing(url)
        with clustered.clustered(args, args.k, "cosine", keep=[args.id] if args.id else []) as found:
            rows = found.result.n
            with threadpool_limits(1):  # the partitions fill the cores
                pairs = scored(found, args.id or "row")
            threshold = args.similarity or threshold_for(pairs, round(args.fraction * rows))
            count = write(pairs[pairs["similarity"] >= threshold], url)
    print(f"{count:,} of {rows:,} rows ({count / rows:.1%}) are duplicates at a cosine of {threshold:.6g}.")


if __name__ == "__main__":
    main()
