"""Run graphs on a dask.distributed cluster, after checking that it can run them."""

import json
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from lpclust_dask._version import __version__
from lpclust_dask.engine.dask.graph import Graph
from lpclust_dask.errors import ClusterError, InputError
from lpclust_dask.store.access import shown

_POLL_SECONDS = 2
_PATIENCE = 10  # timeouts for which a job that has started waits for lost workers to be replaced
_LOST = "the connection to the scheduler was lost; run again, with --checkpoint to keep finished pieces"


class Cluster:
    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self._timeout = client, timeout

    def run(
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Any], None]
    ) -> Any:
        arrivals: queue.SimpleQueue[Any] = queue.SimpleQueue()
        keys = [task.key for task in (root, *watched)]
        futures = dict(zip(keys, self._client.get(graph.tasks, keys, sync=False), strict=True))
        for future in futures.values():
            future.add_done_callback(arrivals.put)
        result = None
        try:
            while futures:
                arrived = self._next(arrivals)
                for future, value in zip(arrived, self._client.gather(arrived), strict=True):
                    if future.key == root.key:
                        result = value
                    else:
                        notify(value)
                    # A result that is still held would be computed again if its worker died.
                    futures.pop(future.key).release()
        except KilledWorker as error:
            raise ClusterError(
                f"{error.allowed_failures + 1} workers died on one task, most likely out of memory; "
                "give each thread 1 GB or more, or raise --eps"
            ) from None
        except (CancelledError, CommClosedError, ConnectionError):
            raise ClusterError(_LOST) from None
        finally:
            if futures and self._client.status == "running":
                self._client.cancel(list(futures.values()))
        return result

    def _next(self, arrivals: queue.SimpleQueue[Any]) -> list[Any]:
        """Wait for futures to finish, for as long as the cluster has workers to finish them."""
        deadline = time.monotonic() + _PATIENCE * self._timeout
        while True:
            try:
                return [
                    arrivals.get(timeout=_POLL_SECONDS),
                    *(arrivals.get() for _ in range(arrivals.qsize())),
                ]
            except queue.Empty:
                if _has_workers(self._client):
                    deadline = time.monotonic() + _PATIENCE * self._timeout
                elif time.monotonic() > deadline:
                    raise ClusterError(
                        "the cluster has lost all its workers; start some and run again"
                    ) from None


@contextmanager
def open_cluster(choice: Any, timeout: float) -> Iterator[Cluster]:
    """Connect, and close afterwards whatever was opened here."""
    with ExitStack() as opened:
        if choice == "local":
            choice = opened.enter_context(_local_cluster())
        if not isinstance(choice, Client):
            opened.enter_context(_without_client_errors())
            choice = opened.enter_context(_client(choice, timeout))
        _check_workers(choice, timeout)
        yield Cluster(choice, timeout)


@contextmanager
def _without_client_errors() -> Iterator[None]:
    """A Client logs tracebacks when it loses its scheduler, which a ClusterError says in one line."""

    def mild(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    log = logging.getLogger("distributed.client")
    log.addFilter(mild)
    try:
        yield
    finally:
        log.removeFilter(mild)


def _local_cluster() -> LocalCluster:
    """Without the dashboard's address, its server would listen on every interface."""
    return LocalCluster(
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        # Ctrl-C reaches the workers too, and each would print a traceback. The client closes them.
        preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
    )


def _client(choice: Any, timeout: float) -> Client:
    if isinstance(choice, str | os.PathLike):
        choice = _address(os.fspath(choice))
    elif not hasattr(choice, "scheduler_address"):
        raise InputError(
            f"scheduler must be a name, an address, a file, a Client or a cluster; got {choice!r}"
        )
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": timeout}):
            # A Client waits for ever at a port that is open but silent, as a dashboard's may be.
            return _within(2 * timeout, lambda: Client(choice, timeout=timeout, set_as_default=False))
    except Exception as error:  # a port that speaks another protocol can cause any
        reason = " ".join(str(error).split()) or "it does not answer as a Dask scheduler does"
        raise ClusterError(
            f"cannot reach the scheduler at {shown(str(choice))} ({shown(reason)}); "
            "check the address, that it is running, and Dask's TLS settings"
        ) from None


def _within(seconds: float, action: Callable[[], Any]) -> Any:
    """Return the action's result, or raise TimeoutError and leave the action behind."""
    outcome: Future[Any] = Future()

    def act() -> None:
        try:
            outcome.set_result(action())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=act, daemon=True).start()
    return outcome.result(seconds)


def _address(text: str) -> str:
    """Read a scheduler file here: given one that is absent, a Client waits for ever."""
    if os.path.isfile(text):
        try:
            with open(text, "rb") as file:
                return str(json.load(file)["address"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{text} is not a scheduler file; `dask scheduler --scheduler-file` writes one"
            ) from None
    if ":" not in text:
        raise InputError(
            f"--scheduler must be threads, local, an address such as tcp://host:8786, or a scheduler file "
            f"that exists; got {text!r}"
        )
    return text


def _has_workers(client: Client) -> bool:
    if client.status == "running":
        with suppress(OSError):
            return bool(client.nthreads())
    raise ClusterError(_LOST)


def _check_workers(client: Client, timeout: float) -> None:
    def installed_version() -> str:  # a nested function is sent as code, so it runs without the package
        try:
            from lpclust_dask._version import __version__
        except ImportError:
            return ""
        return __version__

    try:
        if not _has_workers(client):  # an adaptive cluster starts a worker only when it has a task
            client.submit(int, pure=False).result(timeout=timeout)
    except TimeoutError:
        raise ClusterError(
            f"the cluster has no workers after {timeout:g} s; start some with "
            f"`dask worker {client.scheduler.address}`, or wait longer with --timeout"
        ) from None
    versions = client.run(installed_version, on_error="ignore")
    versions["the scheduler"] = client.run_on_scheduler(installed_version)
    wrong = {place: version for place, version in versions.items() if version != __version__}
    if wrong:
        place, version = next(iter(wrong.items()))
        found = f"has version {version}" if version else "does not have it"
        raise ClusterError(
            f"this client has lpclust-dask version {__version__}, but {place} {found} "
            f"({len(wrong)} of {len(versions)} processes differ); pip install the same version on the "
            "workers and the scheduler, and restart them"
        )
