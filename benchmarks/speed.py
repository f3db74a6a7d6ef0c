"""The whole command's time, against the least that the same work could take."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from dask.system import CPU_COUNT
from scipy import sparse

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, in_turns, python, timed, warm

lpclust = partial(python, "-m", "lpclust_dask")
_COMMAND_AND_PEAK = """
import atexit, lpclust_dask.cli
atexit.register(lambda: print(next(line for line in open("/proc/self/status") if "VmHWM" in line)))
lpclust_dask.cli.main()
"""


def decode(folder: Path, threads: int = CPU_COUNT) -> None:
    """Decode every file with pyarrow and keep nothing, with one file on each thread."""

    def one(path: Path) -> None:
        file = pq.ParquetFile(path)
        group = file.metadata.row_group(0)
        d = sum(group.column(at).num_values for at in range(group.num_columns)) // group.num_rows
        for _ in file.iter_batches(2**20 // d, use_threads=False):
            pass

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(one, folder.iterdir()))


def decode_with_polars(folder: Path) -> None:
    import polars  # an extra

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(lambda path: polars.read_parquet(path).height, folder.iterdir()))


def parquet(scratch: Path) -> Table:
    """`lpclust elbow` on 4 GB of Snappy Parquet in the page cache, against only decoding it."""
    for d, one_column in (128, True), (768, True), (1536, True), (3072, True), (128, False):
        folder = scratch / "data"
        size = data.write_parquet(folder, 30 if one_column else 21, 2**25 // d, d, one_column)
        os.sync()  # or the files are written out while they are timed
        arrow, polars, ours = in_turns(
            partial(decode, folder),
            partial(decode_with_polars, folder),
            partial(lpclust, "elbow", folder),
            repeats=3,
        )
        shutil.rmtree(folder)
        yield {
            "Columns": f"A list of {d:,}" if one_column else f"{d} floats",
            "Size": f"{size / 1e9:.1f} GB",
            "`lpclust elbow`": f"{ours:.1f} s",
            "pyarrow": f"{arrow:.1f} s",
            "Against it": f"{ours / arrow:.2f}x",
            "Polars": f"{polars:.1f} s",
            "Against that": f"{ours / polars:.1f}x",
        }


def many_files(scratch: Path) -> Table:
    """`lpclust elbow` on threads, on 4 GB of Parquet and on 10 or 25 hard links to each file."""
    folder = scratch / "data"
    size = data.write_parquet(folder, 30, 2**25 // 768, 768)
    os.sync()
    files = list(folder.iterdir())
    for linked, copies in pairwise([1, 1, 10, 25]):
        for copy, file in product(range(linked, copies), files):
            os.link(file, folder / f"{copy}-{file.name}")
        seconds, peak = timed(partial(python, "-c", _COMMAND_AND_PEAK, "elbow", folder, "--quiet"))
        yield {
            "Size": f"{copies * size / 1e9:.0f} GB",
            "Time": f"{seconds:.0f} s",
            "Against pyarrow": f"{seconds / timed(partial(decode, folder))[0]:.2f}x",
            "Peak memory": f"{int(peak.split()[-2]) / 1e6:.2f} GB",
        }


def large_k(_: Path) -> Table:
    """k = 1..100 on 1,000,000 x 128 float32 in memory, 60 planted clusters."""
    rows = data.blobs(1_000_000, 128, 60, 1)
    for p in 2, 1:
        lp.elbow(rows[:20_000], p=p)
        seconds, curve = timed(partial(lp.elbow, rows, range(1, 101), p))
        yield {"p": p, "Time": f"{seconds:.1f} s", "Suggested k": curve.suggested_k}


def one_row(_: Path) -> Table:
    """`Model.predict` on one row, at k = 100 and d = 256."""
    import pandas as pd  # an extra

    centres = pd.DataFrame(data.blobs(100, 256, 100, 1), dtype=float).add_prefix("f")
    frame = centres.head(1)
    rows = {
        "An array": frame.to_numpy()[0],
        "A Series": frame.iloc[0],
        "A frame of floats": frame,
        "A sparse row": sparse.csr_array(frame.to_numpy()),
        "A frame with a column of booleans": frame.assign(f0=True),
    }
    for name, row in rows.items():
        seconds = {p: warm(partial(lp.Model(centres, p).predict, row), 101)[0] for p in (2, 1)}
        yield {"The row is": name} | {f"p={p}": f"{1e3 * taken:.2f} ms" for p, taken in seconds.items()}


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
