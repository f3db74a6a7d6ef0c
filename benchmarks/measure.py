"""Clocks, memory gauges and servers that the benchmarks share. Every server listens on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import TypeAlias, TypeVar
from unittest.mock import patch

from distributed import Client, LocalCluster

from lpclust_dask.records import Record

Table: TypeAlias = Iterator[dict[str, object]]
_Result = TypeVar("_Result")


def timed(action: Callable[[], _Result], repeats: int = 1) -> tuple[float, _Result]:
    """Return the median time of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action()
        seconds.append(time.perf_counter() - started)
    return median(seconds), result


def warm(action: Callable[[], _Result], repeats: int = 5) -> tuple[float, _Result]:
    """Time an action after one run that loads its kernels."""
    action()
    return timed(action, repeats)


def in_turns(*actions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each action's median time. They take turns, so a machine that slows down slows them all."""
    rounds = [[timed(action)[0] for action in actions] for _ in range(1 + repeats)]
    return [median(seconds) for seconds in zip(*rounds[1:], strict=True)]  # the first round warms up


def python(*words: object, **environment: str) -> str:
    """Run a new interpreter, and return its output."""
    command = [sys.executable, *map(str, words)]
    return subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True, text=True
    ).stdout


def in_new_process(function: str, *args: object) -> Record:
    """Call "module.name" of this package. A process's peak memory never falls, so each needs its own."""
    module = function.partition(".")[0]
    return json.loads(
        python(
            "-c", f"import json, benchmarks.{module} as {module}; print(json.dumps({function}(*{args!r})))"
        )
    )


def peak_megabytes() -> float:
    """Return the most memory that this process has held. Linux only."""
    status = Path("/proc/self/status").read_text().splitlines()
    line = next(line for line in status if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6


@contextmanager
def cluster(workers: int) -> Iterator[Client]:
    """Start worker processes of one thread each."""
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        patch.dict(os.environ),  # which a cluster fills with settings that would slow later commands
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=50, **loopback) as local,
        Client(local) as client,
    ):
        yield client


@contextmanager
def s3_server() -> Iterator[str]:
    """Start moto and yield its endpoint, after pointing this process and its children at it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    os.environ.update(
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ACCESS_KEY_ID="test",
        AWS_SECRET_ACCESS_KEY="test",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )
    for name in "AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3":
        os.environ.pop(name, None)
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield os.environ["AWS_ENDPOINT_URL"]
        finally:
            server.terminate()
