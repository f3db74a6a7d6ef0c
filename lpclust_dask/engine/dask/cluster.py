"""Run graphs on a dask.distributed cluster, after checking that it can run them."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
from dask.task_spec import TaskRef
from distributed import Client, KilledWorker, rejoin, secede
from distributed.comm import CommClosedError

from lpclust_dask.engine.dask.connecting import GRACE_SECONDS, open_client
from lpclust_dask.engine.dask.graph import Graph
from lpclust_dask.engine.dask.watch import LOST, Watch, in_background
from lpclust_dask.engine.versions import PLACE, probe
from lpclust_dask.errors import ClusterError, InputError


@contextmanager
def open_cluster(choice: Any, timeout: float, in_task: bool, sample: object) -> Iterator["Cluster"]:
    with open_client(choice, timeout) as client, ExitStack() as stack:
        if in_task:  # free the task's thread, which may be the only one that could run the job
            with suppress(KeyError, AttributeError):  # it is free already, or not of Dask's own pool
                secede()
                stack.callback(rejoin)
        yield Cluster(client, timeout, sample)


class Cluster:
    def __init__(self, client: Client, timeout: float, sample: object) -> None:
        self._client, self._watch = client, Watch(client, timeout)
        self._probe = probe(cloudpickle.dumps(sample))
        if client.status != "running":
            raise ClusterError(LOST)
        with _explained():
            if not self.remote_threads():
                self._await_worker(timeout)
            self._check_installations()

    def remote_threads(self) -> int:
        with _explained():
            return sum(self._watch.wait(self._client.nthreads).values())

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
                for key, value in self._next(arrivals):
                    if key == root.key:
                        result = value
                    else:
                        notify(value)
                    # A result that is still held would be computed again if its worker died.
                    futures.pop(key).release()
        finally:
            if futures and self._client.status == "running":
                wait([in_background(partial(self._client.cancel, list(futures.values())))], GRACE_SECONDS)
        return result

    def _next(self, arrivals: queue.SimpleQueue[Any]) -> list[tuple[Any, Any]]:
        """Wait for tasks to finish, and return their keys and results."""

        def gather() -> list[tuple[Any, Any]]:
            arrived = [arrivals.get(), *(arrivals.get() for _ in range(arrivals.qsize()))]
            return list(zip((future.key for future in arrived), self._client.gather(arrived), strict=True))

        with _explained():
            try:
                return self._watch.wait(gather)
            except (InputError, ClusterError, CancelledError, OSError):
                raise
            except Exception:  # a worker that joined late may be unable even to load a task
                self._check_installations()
                raise

    def _await_worker(self, timeout: float) -> None:
        """An adaptive cluster starts a worker only when it has a task."""
        try:
            self._client.submit(int, pure=False).result(timeout=timeout)
        except TimeoutError:
            raise ClusterError(
                f"the cluster has no workers after {timeout:g} s; start some with "
                f"`dask worker {self._client.scheduler.address}`, or wait longer with --timeout"
            ) from None

    def _check_installations(self) -> None:
        faults = self._watch.wait(partial(self._client.run, self._probe, on_error="ignore"))
        faults["the scheduler"] = self._watch.wait(partial(self._client.run_on_scheduler, self._probe))
        for place, fault in faults.items():
            if fault:
                raise ClusterError(fault.replace(PLACE, place)) from None


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"{error.allowed_failures + 1} workers died on one task, most likely out of memory; "
            "give each thread 1 GB or more, or raise --eps"
        ) from None
    except (CancelledError, CommClosedError, ConnectionError):
        raise ClusterError(LOST) from None
