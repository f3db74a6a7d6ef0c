"""Run graphs on a dask.distributed cluster, after checking that it can run them."""

import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from dask.task_spec import TaskRef
from dask.typing import Key
from distributed import Client, Future, KilledWorker, rejoin, secede
from distributed.comm import CommClosedError

from lpclust_dask.engine.dask.connecting import GRACE_SECONDS, open_client
from lpclust_dask.engine.dask.graph import Graph
from lpclust_dask.engine.dask.watch import LOST, Watch, in_background
from lpclust_dask.engine.versions import PLACE, probe
from lpclust_dask.errors import ClusterError, InputError

Report = TypeVar("Report")  # the result of a watched task


@contextmanager
def open_cluster(choice: object, timeout: float, in_task: bool, sample: object) -> Iterator["Cluster"]:
    with open_client(choice, timeout) as client, ExitStack() as stack:
        if in_task:  # free the task's thread, which may be the only one that could run the job
            with suppress(KeyError, AttributeError):  # it is free already, or not of Dask's own pool
                secede()
                stack.callback(rejoin)
        yield Cluster(client, timeout, sample)


class Cluster:
    def __init__(self, client: Client, timeout: float, sample: object) -> None:
        self._client = client
        self._watch = Watch(client, timeout)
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
        self, graph: Graph, root: TaskRef, watched: Sequence[TaskRef], notify: Callable[[Report], None]
    ) -> object:
        arrivals: queue.SimpleQueue[Future] = queue.SimpleQueue()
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
                cancelling = in_background(partial(self._client.cancel, list(futures.values())))
                wait([cancelling], GRACE_SECONDS)
        return result

    def _next(self, arrivals: queue.SimpleQueue[Future]) -> list[tuple[Key, Any]]:
        """Wait for tasks to finish, and return their keys and results."""

        def gather() -> list[tuple[Key, Any]]:
            arrived = [arrivals.get()]
            while not arrivals.empty():
                arrived.append(arrivals.get())
            keys = [future.key for future in arrived]
            return list(zip(keys, self._client.gather(arrived), strict=True))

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
                f"`dask worker {self._client.scheduler.address}`, or wait longer with `timeout`"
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
            "give each thread 1 GB or more, or raise `eps`"
        ) from None
    except (CancelledError, CommClosedError, ConnectionError):
        raise ClusterError(LOST) from None
