"""Run graphs on a dask.distributed cluster, after checking that it can run them."""

import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TypeVar, cast
from weakref import WeakSet

import cloudpickle
from dask.task_spec import TaskRef
from distributed import Client, Future, KilledWorker, rejoin, secede
from distributed.comm import CommClosedError

from lpclust_dask.errors import ClusterError, InputError
from lpclust_dask.executors.dask.connecting import open_client
from lpclust_dask.executors.dask.executor import DaskExecutor, Report
from lpclust_dask.executors.dask.graph import Graph
from lpclust_dask.executors.dask.on_worker import on_threads
from lpclust_dask.executors.dask.watch import Watch, connection_lost
from lpclust_dask.executors.executor import Held, OnProgress, OnShare, arguments_of_each, ignore, unheld
from lpclust_dask.executors.versions import PLACE, probe
from lpclust_dask.notices import log

T = TypeVar("T")

_TIMEOUT = 30
_FIRST_WORKER_TIMEOUT = 600  # a batch queue or an autoscaler takes minutes
REMINDER_SECONDS = 10  # after which the job says what it waits for
NEXT_WORKER_SECONDS = 10  # within which workers that were started together join
_GROWN_THREADS = 256  # a guess, which leaves enough tasks for the workers that are yet to join


@contextmanager
def open_cluster(
    choice: object, timeout: float | None, in_task: bool, sample: object, on_progress: OnProgress = ignore
) -> Iterator["Cluster"]:
    with open_client(choice, timeout or _TIMEOUT) as client, ExitStack() as stack:
        if in_task:  # free the task's thread, which may be the only one that could run the job
            with suppress(KeyError, AttributeError):  # it is free already, or not of Dask's own pool
                secede()
                stack.callback(rejoin)
        cluster = Cluster(client, timeout, sample, on_progress)
        stack.callback(cluster.cancel)
        yield cluster


class Cluster(DaskExecutor):
    """Runs every task on the workers, where its result stays. A handle is a future."""

    is_remote = True

    def __init__(
        self, client: Client, timeout: float | None, sample: object, on_progress: OnProgress
    ) -> None:
        """The workers must be able to load `sample`, a stand-in for the tasks."""
        super().__init__(1, on_progress)
        self._client = client
        self._watch = Watch(client, timeout or _TIMEOUT)
        self._futures: WeakSet[Future] = WeakSet()
        self._arrivals: queue.SimpleQueue[Future | Callable[[], None]] = queue.SimpleQueue()
        self._topics: list[str] = []
        self._probe = probe(cloudpickle.dumps(sample))
        if client.status != "running":
            raise connection_lost()
        with _explained():
            is_empty = not self._watch.survey()
            if is_empty:
                self._await_worker(timeout or _FIRST_WORKER_TIMEOUT)
            self._check_installations()
        self._is_growing = is_empty or may_adapt(client.cluster)

    def thread_count(self) -> int:
        with _explained():
            threads: int = sum(self._watch.wait(self._client.nthreads).values())
        return max(threads, _GROWN_THREADS) if self._is_growing else threads

    def expects_workers(self) -> bool:
        if self._is_growing:
            return True
        present = len(self._watch.survey())
        time.sleep(NEXT_WORKER_SECONDS)
        return len(self._watch.survey()) > present

    def memory_limits(self) -> list[int]:
        return [worker["memory_limit"] or 0 for worker in self._watch.survey().values()]

    def run(
        self,
        graph: Graph,
        roots: Sequence[TaskRef],
        watched: Sequence[TaskRef],
        notify: Callable[[Report], None],
    ) -> list[object]:
        futures = self._submit(graph, [*roots, *watched])
        for future, value in self._results(futures[len(roots) :]):
            notify(cast(Report, value))
            future.release()  # a result that is still held would be computed again if its worker died
        return list(futures[: len(roots)])

    def call(self, function: Callable[..., T], *args: object) -> Held[T]:
        (held,) = self._calls(function, [args])
        return held

    def call_on_threads(self, function: Callable[..., T], on_share: OnShare | None, *args: object) -> Held[T]:
        topic = self._topic_for(on_share) if on_share else None
        held: Held[T]
        (held,) = self._calls(on_threads, [(function, topic, *args)], function.__name__)
        return held

    def map(self, function: Callable[..., T], *args: object) -> list[Held[T]]:
        return self._calls(function, arguments_of_each(args))

    def fetch(self, held: Held[T]) -> T:
        if not isinstance(held.handle, Future):
            return cast(T, held.handle)
        ((_, value),) = self._results([held.handle])
        return cast(T, value)

    def cancel(self) -> None:
        """Let go of all that the job holds, which a traceback might keep for long. That stops its tasks.

        `Client.cancel` would not do: the scheduler drops a client that cancels a task, if that task has a
        dependent which no future holds.
        """
        client = self._client
        if client.status != "running":
            return
        for topic in self._topics:
            client.unsubscribe_topic(topic)
        for future in list(self._futures):
            future.release()

    def _calls(
        self, function: Callable[..., T], calls: Sequence[Sequence[object]], name: str | None = None
    ) -> list[Held[T]]:
        graph = Graph()
        tasks = [graph.add(function, *unheld(args, graph.linked), name=name) for args in calls]
        return list(map(Held, self._submit(graph, tasks)))

    def _submit(self, graph: Graph, tasks: Sequence[TaskRef]) -> list[Future]:
        if self._client.status != "running":
            raise connection_lost()
        futures: list[Future] = self._client.get(graph.tasks, [task.key for task in tasks], sync=False)
        self._futures.update(futures)
        return futures

    def _topic_for(self, on_share: OnShare) -> str:
        """Return a topic whose events reach `on_share` on the job's own thread, while that waits."""
        topic = f"lpclust-{uuid.uuid4().hex}"
        self._topics.append(topic)
        self._client.subscribe_topic(topic, lambda event: self._arrivals.put(partial(on_share, event[1])))
        return topic

    def _results(self, futures: Sequence[Future]) -> Iterator[tuple[Future, object]]:
        """Yield each future with its result, as the tasks finish."""
        for future in futures:
            future.add_done_callback(self._arrivals.put)
        waiting = len(futures)
        while waiting:
            arrived = self._waited(self._next_arrivals)
            for report in arrived:
                if not isinstance(report, Future):
                    report()
            done = [future for future in arrived if isinstance(future, Future)]
            for future, boxed in zip(done, self._waited(partial(self._client.gather, done)), strict=True):
                waiting -= 1
                yield future, boxed.value

    def _next_arrivals(self) -> list[Future | Callable[[], None]]:
        arrived = [self._arrivals.get()]
        while not self._arrivals.empty():
            arrived.append(self._arrivals.get())
        return arrived

    def _waited(self, action: Callable[[], T]) -> T:
        with _explained():
            try:
                return self._watch.wait(action)
            except (InputError, ClusterError, CancelledError, OSError):
                raise
            except Exception:  # a worker that joined late may be unable even to load a task
                self._check_installations()
                raise

    def _await_worker(self, timeout: float) -> None:
        """An adaptive cluster starts a worker only when it has a task."""
        notice = "Waiting: the cluster has no workers yet. The job gives up at %g s."
        reminder = threading.Timer(REMINDER_SECONDS, log.warning, (notice, timeout))
        reminder.start()
        try:
            self._client.submit(int, pure=False).result(timeout=timeout)
        except TimeoutError:
            raise ClusterError(
                f"the cluster has no workers after {timeout:g} s; start some with "
                f"`dask worker {self._client.scheduler.address}`, or wait longer with `timeout`",
                may_pass=True,
            ) from None
        finally:
            reminder.cancel()

    def _check_installations(self) -> None:
        faults = self._watch.wait(partial(self._client.run, self._probe, on_error="ignore"))
        faults["the scheduler"] = self._watch.wait(partial(self._client.run_on_scheduler, self._probe))
        for place, fault in faults.items():
            if fault:
                raise ClusterError(fault.replace(PLACE, place)) from None


def may_adapt(manager: object) -> bool:
    """Could this cluster object start workers by itself? Dask has no public way to tell.

    Gateway and the Kubernetes operator adapt on their servers, and leave no trace of it in the object.
    """
    packages = {kind.__module__.partition(".")[0] for kind in type(manager).__mro__}
    adapts_on_a_server = not packages.isdisjoint({"dask_gateway", "dask_kubernetes"})
    return adapts_on_a_server or getattr(manager, "_adaptive", None) is not None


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
        raise connection_lost() from None
