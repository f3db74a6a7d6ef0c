"""The whole command's time, against the least that the same work could take."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from dask.system import CPU_COUNT

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, in_turns, python, timed

lpclust = partial(python, "-m", "lpclust_dask")


def decode(folder: Path, threads: int = CPU_COUNT) -> None:
    """Decode every file and keep nothing, with one file on each thread."""

    def one(path: Path) -> None:
        for _ in pq.ParquetFile(path).iter_batches(8192, use_threads=False):
            pass

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(one, folder.iterdir()))


def parquet(scratch: Path) -> Table:
    """`lpclust elbow` on Snappy Parquet in the page cache, against only decoding it with pyarrow."""
    for label, files, one_column in ("one list column of 128", 32, True), ("128 float columns", 24, False):
        folder = scratch / str(files)
        size = data.write_parquet(folder, files, 2**18, one_column=one_column)
        theirs, ours = in_turns(partial(decode, folder), partial(lpclust, "elbow", folder))
        yield {
            "Layout": label,
            "Size": f"{size / 1e9:.1f} GB",
            "Whole command": f"{ours:.1f} s",
            "Decoding": f"{theirs:.1f} s",
            "Ratio": f"{ours / theirs:.1f}x",
        }


def large_k(_: Path) -> Table:
    """k = 1..100 on 1,000,000 x 128 float32 in memory, 60 planted clusters."""
    rows = data.blobs(1_000_000, 128, 60, 1)
    for p in 2, 1:
        lp.elbow(rows[:20_000], p=p)
        seconds, curve = timed(partial(lp.elbow, rows, range(1, 101), p))
        yield {"p": p, "Time": f"{seconds:.1f} s", "Suggested k": curve.suggested_k}


def startup(scratch: Path) -> Table:
    """New processes. The small CSV has 150 rows and 4 columns, and k = 1..20."""
    small = scratch / "small.csv"
    np.savetxt(small, data.blobs(150, 4, 3, 3), delimiter=",", header="a,b,c,d", comments="")
    sweep = partial(lpclust, "elbow", small, NUMBA_CACHE_DIR=str(scratch / "kernels"))
    first = timed(sweep)[0]
    numpy, usage, cached = in_turns(
        partial(python, "-c", "import numpy"), partial(lpclust, "--help"), sweep, repeats=11
    )
    for label, seconds in {
        '`python -c "import numpy"`': numpy,
        "`lpclust --help`": usage,
        "small CSV, kernels cached": cached,
        "small CSV, first run (compiles)": first,
    }.items():
        yield {"Command": label, "Time": f"{seconds:.2f} s", "Against NumPy": f"{seconds / numpy:.1f}x"}
