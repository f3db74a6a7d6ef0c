"""A job waits for workers that are yet to come, and gives the same bits whoever joins or leaves."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import LocalCluster
from numpy.testing import assert_array_equal
from scenario import CLUSTERS, PATIENCE, PIECES, POINTS
from servers import wait_until

import lpclust_dask as lp
from lpclust_dask.executors.dask import cluster as cluster_module

pytestmark = pytest.mark.slow


def start_a_large_job(scheduler):
    """Its coreset would need 1.3 GB. It is stopped as it starts to read."""

    def stop(*_):
        raise InterruptedError

    with pytest.raises(InterruptedError):
        lp.elbow(np.broadcast_to(np.float32(1), (2_000_000, 256)), 20_000, scheduler=scheduler, progress=stop)


@pytest.fixture
def adaptive():
    with LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", target_duration="100ms", wait_count=10)
        yield cluster


def test_a_job_that_starts_before_its_workers(stored, spare, monkeypatch, caplog):
    monkeypatch.setattr(cluster_module, "REMINDER_SECONDS", 0.1)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(stored.elbow, scheduler=spare.address)
        wait_until(lambda: "no workers yet. The job gives up at 600 s" in caplog.text, "the job to wait")
        spare.add_workers(1)
        assert job.result(PATIENCE) == stored.curve


def test_an_adaptive_cluster_that_is_at_zero_before_each_pass(adaptive):
    passes = []

    def progress(stage, done, total, rows):
        if done == 0 and stage not in ("Solving", *passes) and len(passes) < 2:  # later ones need the centres
            wait_until(lambda: not adaptive.scheduler.workers, "the workers to be retired", PATIENCE)
            passes.append(stage)

    options = {"standardize": True, "piece_bytes": 16_000, "refine": 1}
    found = lp.assign(POINTS, CLUSTERS, scheduler=adaptive, progress=progress, **options)
    expected = lp.assign(POINTS, CLUSTERS, scheduler="threads", **options)
    assert len(passes) == 2 and found.cost == expected.cost
    assert_array_equal(found.labels, expected.labels)
    assert_array_equal(found.centres, expected.centres)


def test_one_worker_joins_and_the_other_retires_in_the_middle_of_a_pass(stored, spare):
    spare.add_workers(1)
    (first,) = spare.client.nthreads()
    with ThreadPoolExecutor() as pool:
        with stored.holding(stored.file(PIECES // 2)) as reached:
            job = pool.submit(stored.elbow, scheduler=spare.address)
            reached()
            spare.add_workers(1)
            assert list(spare.client.retire_workers([first])) == [first]
        assert job.result(PATIENCE) == stored.curve


def test_too_little_memory_is_only_a_warning_on_an_adaptive_cluster(adaptive, monkeypatch, caplog):
    monkeypatch.setattr(cluster_module.Cluster, "memory_limits", lambda _: [5e8])
    start_a_large_job(adaptive)
    assert "at least 1.3 GB of memory; the workers have 0.5 GB so far" in caplog.text


def test_nor_is_a_job_refused_while_its_workers_are_joining(spare, monkeypatch, caplog):
    spare.add_workers(1)
    monkeypatch.setattr(cluster_module.Cluster, "memory_limits", lambda _: [5e8])
    monkeypatch.setattr(cluster_module, "time", SimpleNamespace(sleep=lambda _: spare.add_workers(1)))
    start_a_large_job(spare.address)
    assert "The cluster must grow" in caplog.text


@pytest.mark.parametrize(
    "module", ["dask_gateway.client", "dask_kubernetes.operator.kubecluster.kubecluster"]
)
def test_a_cluster_that_adapts_on_its_server_may_grow(module):
    theirs = type("Cluster", (), {"__module__": module, "_adaptive": None})
    assert cluster_module.may_adapt(theirs()) and cluster_module.may_adapt(type("Mine", (theirs,), {})())
    assert not cluster_module.may_adapt(None) and not cluster_module.may_adapt(
        SimpleNamespace(_adaptive=None)
    )
