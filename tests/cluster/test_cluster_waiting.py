"""A job waits for slow tasks, and not for frozen processes or for itself."""

import signal
import time
from contextlib import contextmanager

import dask
import dask.array as da
import pytest
from distributed import Status, get_client, worker_client
from scenario import PATIENCE, POINTS, ROWS, finished, lpclust

import lpclust_dask as lp
from lpclust_dask.executors.dask import watch

pytestmark = pytest.mark.slow


@pytest.fixture
def impatient(monkeypatch):
    """Options with which a fault is reported after 1 s, and ends the job after 3."""
    monkeypatch.setattr(watch, "POLL_SECONDS", 0.25)
    monkeypatch.setattr(watch, "PATIENCE", 3)
    return {"timeout": 1}


@contextmanager
def freezing(process):
    """Yield a function that freezes the process until the end of the block."""
    try:
        yield lambda *_: process.send_signal(signal.SIGSTOP)
    finally:
        process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_a_frozen_process_is_named_and_ends_the_job(cluster, impatient, caplog, role, when):
    complaint = "the scheduler has not answered" if role == "scheduler" else "has sent no heartbeat"
    with freezing(cluster.scheduler if role == "scheduler" else cluster.workers[0]) as freeze:
        if when == "before":
            freeze()
        with pytest.raises(lp.ClusterError, match=f"{complaint} for 3 s"):
            lp.summarize(POINTS, piece_bytes=8000, scheduler=cluster.client, progress=freeze, **impatient)
    assert f"{complaint} for 1 s" in caplog.text
    cluster.wait_until_idle()


def test_the_command_leaves_a_frozen_scheduler_without_a_traceback(stored, cluster):
    words = stored.words("elbow", "--quiet", "--scheduler", cluster.address, "--timeout", 1.5)
    with (
        freezing(cluster.scheduler) as freeze,
        stored.holding(stored.file(5)) as reached,
        lpclust(*words) as running,
    ):
        reached()
        freeze()
        result = finished(running)
    *warnings, error = result.stderr.splitlines()
    assert result.returncode == 75 and error.startswith("Error: the scheduler has not answered")
    assert warnings and all(line.startswith("Warning: Waiting") for line in warnings)
    cluster.wait_until_idle()


def test_workers_that_stay_paused_end_the_job(cluster, impatient):
    def switch(dask_worker, status):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume by itself
        dask_worker.status = status

    cluster.client.run(switch, status=Status.paused)
    try:
        with pytest.raises(lp.ClusterError, match="every worker has been paused"):
            lp.summarize(POINTS, scheduler=cluster.client, **impatient)
    finally:
        cluster.client.run(switch, status=Status.running)


def test_a_slow_task_is_waited_for(cluster, impatient):
    slow = da.from_delayed(dask.delayed(lambda rows: time.sleep(5) or rows)(POINTS), POINTS.shape, "f4")
    assert lp.summarize(slow, scheduler=cluster.client, **impatient).n == ROWS


def test_calls_from_inside_tasks_that_fill_the_cluster(cluster):
    def calls(rows, address):
        with dask.config.set(scheduler_address=address):
            counts = [lp.summarize(rows).n, lp.summarize(rows, scheduler=address).n]
        counts.append(lp.summarize(rows, scheduler=get_client()).n)
        with worker_client():
            return [*counts, lp.summarize(rows).n]

    tasks = [
        cluster.client.submit(calls, POINTS, cluster.address, workers=[worker], pure=False)
        for worker in cluster.client.nthreads()
    ]
    assert [task.result(PATIENCE) for task in tasks] == [[ROWS] * 4] * 2
