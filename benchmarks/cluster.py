"""What the client and the workers each do at large k, and a model of a job's time and memory."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client
from scipy.optimize import nnls

import lpclust_dask as lp
from benchmarks import data
from benchmarks.embeddings import real_rows
from benchmarks.measure import Table, cluster, in_new_process, peak_megabytes, s3_server
from lpclust_dask.cli.options import Ks
from lpclust_dask.malloc import VARIABLES

_WIDTH = 768
_ROWS_A_FILE = 20_000
_DISK_SHARE = 0.85  # of what is free, for the largest run


def huge_k(scratch: Path) -> Table:
    """2,000,000 x 768 float32 in Parquet, with 2,000 planted clusters, from Python, on fresh workers."""
    data.write_parquet(scratch / "data", 100, _ROWS_A_FILE, d=_WIDTH, k=2000)
    for ks, workers in ("1:20", 2), ("10:10000:log", 2), ("10:10000:log", 1):
        run = _on_fresh_workers(scratch / "data", ks, workers)
        yield {
            "k": ks,
            "Workers": workers,
            "Time": f"{run['seconds']:.0f} s",
            "Of which the final stage": f"{run['solving']:.0f} s",
            "Peak of a worker": f"{run['worker'] / 1e3:.1f} GB",
            "Peak of the client": f"{run['client'] / 1e3:.2f} GB",
            "The client's share of the CPU time": f"{run['client_cpu'] / run['cpu']:.1%}",
        }


def sizing(scratch: Path) -> Table:
    """Sweeps of Parquet with 768 float32 a row, up to the size of the disk, and a model fitted to them."""
    folder = scratch / "data"
    file_bytes = data.write_parquet(scratch / "one", 1, _ROWS_A_FILE, d=_WIDTH, k=2000)
    most = int(_DISK_SHARE * shutil.disk_usage(scratch).free / file_bytes)
    data.write_parquet(folder, most, _ROWS_A_FILE, d=_WIDTH, k=2000)
    os.sync()
    terms = []
    seconds = []
    for files, k, workers in (25, 20, 2), (100, 20, 1), (most, 20, 2), (100, 5000, 1), (100, 40_000, 2):
        run = _on_fresh_workers(
            [str(folder / f"part-{part}.parquet") for part in range(files)], str(k), workers
        )
        read = files * file_bytes / 1e9
        terms.append([1, read / workers, run["summary"] / 1e3 / workers])
        seconds.append(run["seconds"])
        yield {
            "Parquet": f"{read:.1f} GB",
            "k": f"{k:,}",
            "Workers": workers,
            "Summary": f"{run['summary'] / 1e3:.2f} GB",
            "Time": f"{run['seconds']:.0f} s",
            "Peak of a worker": f"{run['worker'] / 1e3:.1f} GB",
        }
    factors, _ = nnls(np.array(terms) / np.array(seconds)[:, None], np.ones(len(seconds)))  # relative errors
    print("\nSeconds = {:.1f} + ({:.1f} x GB read + {:.0f} x GB of summary) / threads".format(*factors))
    print("which gives", np.round(np.array(terms) @ factors))


def client_traffic(_: Path) -> Table:
    """What the client receives from the cluster for phrases.npy on S3, with k = 10:2000:log."""
    import s3fs

    rows = real_rows("phrases")
    with s3_server() as endpoint, cluster(2) as client:
        fs = s3fs.S3FileSystem(endpoint_url=endpoint)
        fs.mkdir("phrases")
        for number, part in enumerate(np.array_split(rows, 32)):
            sink = pa.BufferOutputStream()
            pq.write_table(
                pa.table({"v": pa.FixedSizeListArray.from_arrays(part.ravel(), rows.shape[1])}), sink
            )
            fs.pipe_file(f"phrases/{number}.parquet", sink.getvalue().to_pybytes(), chunksize=2**28)
        address = client.scheduler.address
        size = fs.du("phrases")
        call = f"lp.elbow('s3://phrases', {_ks('10:2000:log')}, scheduler={address!r})"
        command = ["elbow", "s3://phrases", "--k", "10:2000:log", "--scheduler", address]
        for name, code in (
            ("The command", f"lp.cli.lpclust({command}, standalone_mode=False)"),
            ("`lp.elbow`, which also fetches the centres", call),
        ):
            script = _COUNTING.format(code=code)
            printed = subprocess.run(
                [sys.executable, "-c", script], check=True, capture_output=True, text=True
            )
            received = int(printed.stdout.split()[-1])
            yield {
                "Client": name,
                "Receives": f"{received / 1e6:.1f} MB",
                "Of the data": f"{received / size:.2%}",
            }


# Counts every byte that any socket of the client receives, from the store too.
_COUNTING = """
import socket, lpclust_dask as lp, lpclust_dask.cli
sizes = []
recv, recv_into = socket.socket.recv, socket.socket.recv_into
socket.socket.recv = lambda *args: sizes.append(len(got := recv(*args))) or got
socket.socket.recv_into = lambda *args: sizes.append(got := recv_into(*args)) or got
{code}
print(sum(sizes))
"""


def _ks(written: str) -> list[int]:
    return Ks().convert(written, None, None)


def _on_fresh_workers(files: Path | list[str], ks: str, workers: int) -> dict[str, float]:
    with _tuned_cluster(workers) as client:
        processes = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        source = files if isinstance(files, list) else str(files)
        run = in_new_process("cluster.as_client", source, ks, client.scheduler.address)
        on_workers = sum(sum(process.cpu_times()[:2]) for process in processes)
        return run | {
            "worker": max(client.run(peak_megabytes).values()),
            "cpu": run["client_cpu"] + on_workers,
        }


@contextmanager
def _tuned_cluster(workers: int) -> Iterator[Client]:
    tuned = {name: str(value) for name, value in VARIABLES.items()}
    with mock.patch.dict(os.environ, tuned), cluster(workers) as client:
        yield client


def as_client(source: str | list[str], ks: str, address: str) -> dict[str, float]:
    starts: dict[str, float] = {}
    started = time.perf_counter()
    mark = partial(_mark, starts)
    curve = lp.elbow(source, _ks(ks), scheduler=address, progress=mark)
    ended = time.perf_counter()
    return {
        "seconds": ended - started,
        "solving": ended - starts["read"],
        "client": peak_megabytes(),
        "client_cpu": time.process_time(),
        "summary": curve.to_dict()["summary_bytes"] / 1e6,
    }


def _mark(starts: dict[str, float], stage: str, *_: int) -> None:
    if stage == "Summarizing":
        starts["read"] = time.perf_counter()
