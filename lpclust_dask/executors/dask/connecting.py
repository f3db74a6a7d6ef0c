"""From the `scheduler` option to a Client, and back to how things were."""

import json
import logging
import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask
from distributed import Client, LocalCluster

from lpclust_dask import malloc
from lpclust_dask.errors import ClusterError, InputError
from lpclust_dask.executors.dask.choice import LOCAL
from lpclust_dask.executors.dask.watch import in_background
from lpclust_dask.store.access import shown

_GRACE_SECONDS = 3  # for tidying up on a cluster that may be frozen

_WORKER_VARIABLES = "distributed.nanny.pre-spawn-environ"
_NANNY_VARIABLES = "PYTHONHASHSEED", "DASK_PARENT", "__DASK_PARENT_PID"
_environment_lock = threading.Lock()  # or one job would take another's variables for the user's own


@contextmanager
def open_client(choice: object, timeout: float) -> Iterator[Client]:
    """Connect, and close afterwards whatever was opened here."""
    with ExitStack() as opened:
        if choice == LOCAL:
            choice = opened.enter_context(_local_cluster())
        if isinstance(choice, Client):
            yield choice
        else:
            opened.enter_context(_without_client_warnings())
            client = _client(choice, timeout)
            opened.callback(_close, client)
            yield client


@contextmanager
def _without_client_warnings() -> Iterator[None]:
    """Drop a Client's warnings and errors, none of which a user can act on.

    It logs tracebacks when it loses its scheduler, which a ClusterError says in one line. It warns if a
    result goes away while it is fetched. Dask then computes that again, unless the job was just cancelled.
    """

    def mild(record: logging.LogRecord) -> bool:
        return record.levelno < logging.WARNING

    log = logging.getLogger("distributed.client")
    log.addFilter(mild)
    try:
        yield
    finally:
        log.removeFilter(mild)


@contextmanager
def _local_cluster() -> Iterator[LocalCluster]:
    if multiprocessing.current_process().daemon:
        raise InputError('`scheduler="local"` cannot start workers from inside another worker; use threads')
    with _environment_lock:
        variables = dask.config.get(_WORKER_VARIABLES) | malloc.VARIABLES
        before = {name: os.environ.get(name) for name in [*variables, *_NANNY_VARIABLES]}
        try:
            with dask.config.set({_WORKER_VARIABLES: variables}):
                cluster = _start_cluster()
        finally:
            _restore_environment(before)
    try:
        with cluster:
            yield cluster
    finally:
        with _environment_lock:
            _restore_environment(before)


def _start_cluster() -> LocalCluster:
    return LocalCluster(
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # without it, the server would listen on every interface
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        # Ctrl-C reaches the workers too, and each would print a traceback. The client closes them.
        preload=["import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"],
    )


def _restore_environment(before: dict[str, str | None]) -> None:
    """Whenever Dask starts or restarts a worker, it leaves that worker's variables in our environment."""
    for name, value in before.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _client(choice: object, timeout: float) -> Client:
    if isinstance(choice, str | os.PathLike):
        choice = _address(os.fspath(choice))
    elif not hasattr(choice, "scheduler_address"):
        raise InputError(
            f"`scheduler` must be a name, an address, a file, a Client or a cluster; got {choice!r}"
        )
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": timeout}):
            # A Client waits for ever at a port that is open but silent, as a dashboard's may be.
            connecting = in_background(lambda: Client(choice, timeout=timeout, set_as_default=False))
            return connecting.result(2 * timeout)
    except Exception as error:  # a port that speaks another protocol can cause any
        reason = " ".join(str(error).split()) or "it does not answer as a Dask scheduler does"
        raise ClusterError(
            f"cannot reach the scheduler at {shown(str(choice))} ({shown(reason)}); "
            "check the address, that it is running, and Dask's TLS settings",
            may_pass=not isinstance(error, ValueError | TypeError),  # those are an address that is misspelt
        ) from None


def _close(client: Client) -> None:
    with suppress(TimeoutError):
        client.close(timeout=_GRACE_SECONDS)
    client.status = "closed"  # or it would try again, and wait longer, when it is collected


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
            "`scheduler` must be threads, local, synchronous, an address such as tcp://host:8786, or a "
            f"scheduler file that exists; got {text!r}"
        )
    return text
