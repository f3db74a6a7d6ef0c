"""Wait on a cluster for as long as it shows signs of life, and no longer."""

import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple, TypedDict, TypeVar

from distributed import Client

from lpclust_dask._version import __version__
from lpclust_dask.errors import ClusterError
from lpclust_dask.notices import log

T = TypeVar("T")
RESUME = "run again, with `checkpoint` to keep finished pieces"

POLL_SECONDS = 1.0
PATIENCE = 10  # timeouts for which a fault may last before the job ends


class _Metrics(TypedDict, total=False):
    task_counts: dict[str, int]


class _Worker(TypedDict):
    """What the scheduler says of a worker."""

    status: str
    last_seen: float
    memory_limit: int | None
    metrics: _Metrics


class _Fault(NamedTuple):
    what: str
    remedy: str


_SILENT = _Fault("the scheduler has not answered", f"restart it and {RESUME}")
_EMPTY = _Fault(
    "the cluster has lost all its workers, and had none",
    # A worker that cannot unpickle its first task exits, and nothing tells the client why.
    f"start some that have lpclust-dask {__version__} and {RESUME}",
)


class Watch:
    """Liveness is judged by the scheduler's answers and the workers' heartbeats, so a task may take any time.

    Every call to a Client can block for ever on a frozen process, so each goes through `wait`.
    """

    def __init__(self, client: Client, timeout: float) -> None:
        self._client = client
        self._timeout = timeout
        self._survey: Future[dict[str, _Worker]] | None = None
        self._heartbeats: dict[str, float] = {}

    def wait(self, action: Callable[[], T]) -> T:
        """Return the action's result. Warn of a fault that lasts one timeout, and raise if it goes on."""
        outcome = in_background(action)
        limit = PATIENCE * self._timeout
        warned = False
        # Polls are counted, not seconds, so that a client that was itself suspended blames nobody.
        polls: Counter[_Fault] = Counter()
        while not wait([outcome], POLL_SECONDS).done:
            workers = self._workers()
            if workers is None:
                polls[_SILENT] += 1
            else:
                polls = Counter({fault: polls[fault] + 1 for fault in self._faults(workers)})
            if not polls:
                continue
            fault, count = polls.most_common(1)[0]
            seconds = (count - 1) * POLL_SECONDS
            if seconds >= limit:
                raise ClusterError(
                    f"{fault.what} for {seconds:g} s; {fault.remedy}, or raise `timeout`", may_pass=True
                )
            if seconds >= self._timeout and not warned:
                warned = True
                log.warning("Waiting: %s for %g s. The job gives up at %g s.", fault.what, seconds, limit)
        return outcome.result()

    def survey(self) -> dict[str, _Worker]:
        """Return what the scheduler says of its workers now."""
        return self.wait(self._ask)

    def _ask(self) -> dict[str, _Worker]:
        """Client.scheduler_info would list only a few workers, and hide a failure behind an old answer."""
        workers: dict[str, _Worker] = self._client.sync(self._client.scheduler.identity)["workers"]
        return workers

    def _workers(self) -> dict[str, _Worker] | None:
        """Return what the scheduler said of its workers, if it has answered, and ask again."""
        last = self._survey
        if self._client.status != "running":
            raise connection_lost()
        if last and not last.done():
            return None
        self._survey = in_background(self._ask)
        return None if last is None or last.exception() else last.result()

    def _faults(self, workers: dict[str, _Worker]) -> list[_Fault]:
        before = self._heartbeats
        self._heartbeats = {address: worker["last_seen"] for address, worker in workers.items()}
        if not workers:
            return [_EMPTY]
        if all(map(_is_paused, workers.values())):
            return [_Fault("every worker has been paused, short of memory,", f"restart them and {RESUME}")]
        return [
            _Fault(f"the worker {address} has sent no heartbeat", f"restart it and {RESUME}")
            for address, beat in self._heartbeats.items()
            if before.get(address) == beat
        ]


def connection_lost() -> ClusterError:
    return ClusterError(f"the connection to the scheduler was lost; {RESUME}", may_pass=True)


def _is_paused(worker: _Worker) -> bool:
    """A task that is still running may yet free the memory."""
    return worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


def in_background(action: Callable[[], T]) -> Future[T]:
    """Run the action on a thread that does not hold up the process's exit, so that it can be left behind."""
    outcome: Future[T] = Future()

    def act() -> None:
        try:
            outcome.set_result(action())
        except BaseException as error:  # a task's own error may be of any class
            outcome.set_exception(error)

    threading.Thread(target=act, daemon=True).start()
    return outcome
