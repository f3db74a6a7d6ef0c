"""Write a folder of Parquet files whose rows lie about a few planted centres."""

import argparse

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

COLUMNS = 32
FILES = 8


def write_points(folder: str, rows: int, clusters: int = 7, first_id: int = 0) -> None:
    """Write the columns `id` and `embedding`. Another `first_id` gives new rows about the same centres."""
    centres = np.random.default_rng(0).normal(scale=4, size=(clusters, COLUMNS))
    rng = np.random.default_rng([1, first_id])
    for number, ids in enumerate(np.array_split(first_id + np.arange(rows), FILES)):
        points = rng.normal(rng.choice(centres, len(ids))).astype(np.float32)
        table = pa.table({"id": ids, "embedding": pa.FixedSizeListArray.from_arrays(points.ravel(), COLUMNS)})
        with fsspec.open(f"{folder}/part-{number}.parquet", "wb") as file:
            pq.write_table(table, file, use_dictionary=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="a path or a URL")
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--clusters", type=int, default=7)
    args = parser.parse_args()
    write_points(args.folder, args.rows, args.clusters)
    print(f"Wrote {args.rows:,} rows in {args.clusters} clusters to {args.folder}")


if __name__ == "__main__":
    main()
