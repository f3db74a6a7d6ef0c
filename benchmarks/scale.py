"""How time, memory and traffic grow with rows, pieces and workers."""

import os
import pickle
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import (
    Table,
    cluster,
    in_new_process,
    in_turns,
    peak_megabytes,
    s3_server,
    timed,
    warm,
)
from benchmarks.speed import decode


def rows(scratch: Path) -> Table:
    """The sweep over Parquet of 128 float32 a row, on two fresh workers."""
    for files in 8, 80:
        folder = scratch / str(files)
        size = data.write_parquet(folder, files, 2**17)
        with cluster(2) as client:
            seconds = warm(partial(lp.elbow, folder), 3)[0]
            peak = max(client.run(peak_megabytes).values())
        yield {
            "Rows": f"{files * 2**17:,}",
            "Size": f"{size / 1e9:.2f} GB",
            "Time": f"{seconds:.2f} s",
            "Peak of a worker": f"{peak:.0f} MB",
        }


def workers(scratch: Path) -> Table:
    """The map stage over 2 GB of Parquet on workers of one thread, beside only decoding it on threads."""
    folder = scratch / "data"
    size = data.write_parquet(folder, 32, 2**17)
    keep_memory = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
    stages: dict[str, Callable[[int], float]] = {
        "lpclust": partial(_map_seconds, folder, {}),
        "lpclust, malloc tuned": partial(_map_seconds, folder, keep_memory),
        "pyarrow": lambda count: timed(partial(decode, folder, count))[0],
    }
    for name, seconds in stages.items():
        one, two = np.median([(seconds(1), seconds(2)) for _ in range(3)], axis=0)
        yield {
            "Reader": name,
            "One": f"{one:.2f} s",
            "Two": f"{two:.2f} s",
            "Speed-up": f"{one / two:.2f}x",
            "Rate of each of two": f"{size / two / 2e6:.0f} MB/s",
        }


def _map_seconds(folder: Path, environment: dict[str, str], count: int) -> float:
    """Time a new cluster from the graph's submission to its last piece, once its kernels are loaded."""
    times = []
    with mock.patch.dict(os.environ, environment), cluster(count):
        lp.summarize(folder / "part-[0-3].parquet")
        lp.summarize(folder, progress=lambda *_: times.append(time.perf_counter()))
    return times[-1] - times[0]


def s3(scratch: Path) -> Table:
    """The sweep over Parquet on S3, on two workers, with and without 50 ms before every answer.

    moto is slow and shares the cores, which would hide the waits. So a proxy replays its answers from memory.
    """
    # Late, because other benchmarks import this module into processes whose peak memory they report.
    import s3fs

    from tests.flaky_proxy import Handler, flaky_proxy

    answers: dict[tuple[str | None, ...], object] = {}
    forward = Handler.forward

    def replay(request: Handler, content: bytes) -> object:
        key = request.command, request.path, request.headers.get("Range")
        if key not in answers:
            answers[key] = forward(request, content)
        return answers[key]

    def sweep(url: str, delay: float) -> None:
        proxy.fault = lambda *_: time.sleep(delay)
        proxy.requests.clear()
        lp.elbow(url, storage_options={"endpoint_url": proxy.endpoint})

    with s3_server() as endpoint, flaky_proxy(endpoint) as proxy, cluster(2):
        fs = s3fs.S3FileSystem(endpoint_url=endpoint)
        fs.mkdir("points")
        for files, count in (16, 2**18), (500, 2**12):
            size = data.write_parquet(scratch / str(files), files, count)
            url = f"s3://points/{files}"
            for file in (scratch / str(files)).iterdir():
                fs.pipe_file(f"{url}/{file.name}", file.read_bytes(), chunksize=2**28)
                file.unlink()
            with mock.patch.object(Handler, "forward", replay):
                prompt, late = in_turns(partial(sweep, url, 0), partial(sweep, url, 0.05), repeats=3)
            answers.clear()
            yield {
                "Objects": f"{files} of {size / files / 1e6:.0f} MB",
                "Fetched": f"{sum(proxy.downloads) / size:.3f}x",
                "Requests": len(proxy.requests),
                "No delay": f"{prompt:.1f} s",
                "50 ms": f"{late:.1f} s",
                "Ratio": f"{late / prompt:.2f}x",
            }


def pieces(scratch: Path) -> Table:
    """The sweep over .npy files of 8,192 x 8 float32, one piece each, on two workers."""
    for count in 1_000, 10_000:
        for part in range(len(list(scratch.iterdir())), count):
            np.save(scratch / f"part-{part}.npy", data.blobs(8192, 8, 12, 5, part))
        yield {"Pieces": f"{count:,}", **in_new_process("scale.sweep_pieces", str(scratch))}


def sweep_pieces(folder: str) -> dict[str, object]:
    with cluster(2) as client, mock.patch.object(client, "get", wraps=client.get) as get:
        seconds, _ = timed(partial(lp.elbow, folder, piece_bytes=300_000))
        peak = peak_megabytes()
        graph = max((call.args[0] for call in get.call_args_list), key=len)  # the pass over the data
        return {
            "Tasks": f"{len(graph):,}",
            "Pickled graph": f"{len(pickle.dumps(graph)) / 1e6:.1f} MB",
            "Peak of client and scheduler": f"{peak:.0f} MB",
            "Peak of a worker": f"{max(client.run(peak_megabytes).values()):.0f} MB",
            "Time": f"{seconds:.0f} s",
        }


def stream(_: Path) -> Table:
    """A Stream at p=1 fed batches of 10,000 x 32 float32, with the time to generate them."""
    for count in 10**6, 10**7, 10**8:
        yield {"Rows": f"{count:,}", **in_new_process("scale.feed_stream", count)}


def feed_stream(count: int) -> dict[str, object]:
    def feed() -> lp.Summary:
        stream = lp.Stream(p=1)
        for part in range(count // 10_000):
            stream.update(data.blobs(10_000, 32, 12, 2, part))
        return stream.summary()

    seconds, summary = timed(feed)
    return {
        "Peak memory": f"{peak_megabytes():.0f} MB",
        "Summary": f"{summary.nbytes / 1e6:.2f} MB",
        "Time": f"{seconds:.1f} s",
    }
