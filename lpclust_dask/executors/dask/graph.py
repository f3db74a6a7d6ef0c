"""A Dask graph, built task by task."""

import socket
import uuid
from collections import Counter
from collections.abc import Callable, Sequence

from dask.delayed import Delayed, delayed
from dask.task_spec import DataNode, List, Task, TaskRef
from dask.typing import Key

from lpclust_dask._version import __version__
from lpclust_dask.errors import ClusterError
from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.executors.dask.boxed import Boxed, unboxed
from lpclust_dask.executors.dask.profiler import paused_profiler
from lpclust_dask.executors.executor import Held
from lpclust_dask.executors.versions import LACK, MISMATCH


class Graph:
    """Tasks are named (function-token, number), which lets Dask queue the leaves instead of flooding.

    The token is new for every graph: a cluster answers a key that it knows with the old result.
    """

    def __init__(self) -> None:
        self.tasks: dict[Key, object] = {}
        self._token = uuid.uuid4().hex
        self._counts: Counter[str] = Counter()

    def add(self, function: Callable[..., object], *args: object, name: str | None = None) -> TaskRef:
        """Add a call. An argument may be an earlier task's reference, or a list of those."""
        key = self._key((name or function.__name__).strip("_"))
        linked = map(_as_argument, args)
        self.tasks[key] = Task(key, _call, __version__, function, *linked)
        return TaskRef(key)

    def constant(self, value: object) -> TaskRef:
        """Add a value once, however many tasks use it."""
        key = self._key("data")
        self.tasks[key] = DataNode(key, Boxed(value))
        return TaskRef(key)

    def linked(self, arg: object) -> TaskRef:
        """Return a reference to any argument. One that a cluster holds is not sent again."""
        value = arg.handle if isinstance(arg, Held) else arg
        return TaskRef(value.key) if isinstance(value, TaskRef) else self.constant(value)

    def adopt(self, payloads: Sequence[object]) -> list[object]:
        """Take in the graph behind any Delayed in the payloads, and return the payloads as arguments."""
        items = (item for payload in payloads if isinstance(payload, list) for item in payload)
        lazy = [item for item in items if isinstance(item, Delayed)]
        if lazy:
            together = delayed(lazy)
            self.tasks.update(together.__dask_graph__())
            del self.tasks[together.key]  # it would depend on every chunk
        return list(map(self._payload, payloads))

    def _payload(self, payload: object) -> object:
        if isinstance(payload, list):
            return list(map(self._payload, payload))
        if isinstance(payload, Delayed):
            return TaskRef(payload.key)
        return None if payload is None else self.constant(payload)

    def _key(self, name: str) -> tuple[str, int]:
        self._counts[name] += 1
        return f"{name}-{self._token}", self._counts[name] - 1


def _as_argument(arg: object) -> object:
    """Dask looks for references in a list only if it is one of its own."""
    if isinstance(arg, list) and any(isinstance(item, TaskRef) for item in arg):
        return List(*arg)
    return arg


def _call(version: str, function: Callable[..., object], *args: object) -> Boxed:
    place = f"a worker on {socket.gethostname()}"
    if version != __version__:  # on a worker that joined after the job had checked the others
        raise ClusterError(MISMATCH.format(ours=version, place=place, found=f"has version {__version__}"))
    try:
        with paused_profiler(), one_blas_thread():
            return Boxed(function(*map(unboxed, args)))
    except ModuleNotFoundError as error:  # one that is imported only when it is needed
        raise ClusterError(LACK.format(place=place, module=error.name)) from error
