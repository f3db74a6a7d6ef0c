"""Generated datasets. Every one is a function of fixed seeds."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse

from lpclust_dask.arrays import Array


def blobs(n: int, d: int, k: int, spread: float, part: int = 0) -> Array:
    """Return float32 rows of unit Gaussian noise about k centres. All parts share the centres."""
    centres = spread * np.random.default_rng(0).standard_normal((k, d), np.float32)
    rng = np.random.default_rng([1, part])
    rows = rng.standard_normal((n, d), np.float32)
    for block in np.array_split(rows, max(1, rows.size >> 22)):
        block += centres[rng.integers(k, size=len(block))]
    return rows


def topics(n: int, d: int, entries: int, k: int) -> sparse.csr_matrix:
    """Return sparse rows whose entries are half from their topic's columns and half from any."""
    rng = np.random.default_rng(0)
    own = rng.integers(d, size=(k, 2 * entries), dtype=np.int32)
    columns = rng.integers(d, size=(n, entries), dtype=np.int32)
    picks = rng.integers(2 * entries, size=(n, entries // 2), dtype=np.int32)
    columns[:, : entries // 2] = own[rng.integers(k, size=(n, 1)), picks]
    starts = np.arange(n + 1, dtype=np.int32) * entries
    rows = sparse.csr_matrix((rng.random(n * entries, np.float32), columns.ravel(), starts), (n, d))
    rows.sum_duplicates()
    return rows


def words(n: int, d: int, k: int) -> sparse.csr_array:
    """Return counts of 60 words a row, with Zipf's law over d words and a few favourites for each topic."""
    rng = np.random.default_rng(0)
    columns = np.exp(rng.uniform(0, np.log(d), (n, 60))).astype(np.int64) - 1
    favourites = rng.integers(d, size=(k, 12))
    labels = rng.integers(k, size=(n, 1))
    columns[:, :20] = favourites[labels, rng.integers(12, size=(n, 20))]
    rows = sparse.csr_array(
        (np.ones(columns.size, np.float32), columns.ravel(), np.arange(n + 1) * 60), (n, d)
    )
    rows.sum_duplicates()
    return rows


def rare_clusters(n: int) -> Array:
    rows = blobs(n, 16, 5, 5)
    rows[:12] += 2000
    rows[-7:] -= 3000
    return rows


def heavy_tails(n: int, d: int) -> Array:
    return np.random.default_rng(0).lognormal(0, 1.5, (n, d)).astype(np.float32)


def uneven_columns(n: int, d: int) -> Array:
    """Return three skewed clusters whose columns' scales follow a power law."""
    rng = np.random.default_rng(0)
    scales = rng.permutation(np.arange(1, d + 1) ** -0.7)
    rows = rng.exponential(size=(n, d)) + rng.standard_normal((3, d))[rng.integers(3, size=n)]
    return (rows * scales).astype(np.float32)


def write_parquet(
    folder: Path, files: int, rows: int, d: int = 128, one_column: bool = True, k: int = 12
) -> int:
    """Write k planted clusters with pyarrow's defaults, in row groups of 32,768. Return the bytes."""
    folder.mkdir(parents=True)

    def write(part: int) -> None:
        values = blobs(rows, d, k, 1, part)
        if one_column:
            table = pa.table({"embedding": pa.FixedSizeListArray.from_arrays(values.ravel(), d)})
        else:
            table = pa.table({f"x{j}": column for j, column in enumerate(values.T.copy())})
        pq.write_table(table, folder / f"part-{part}.parquet", row_group_size=2**15)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, range(files)))
    return sum(file.stat().st_size for file in folder.iterdir())
