"""The final stage on the workers: what stays there, and what disturbing it does."""

import os
import pickle
import sys
import time

import numpy as np
import pytest
from distributed import get_task_stream, get_worker
from numpy.testing import assert_array_equal
from scenario import CLUSTERS, KS, POINTS, run_pass
from servers import wait_until
from shards import NUMBERS_A_TASK, USUAL, planted

import lpclust_dask as lp
from lpclust_dask.executors.dask.cluster import Cluster
from lpclust_dask.executors.map_combine import Pass
from lpclust_dask.search.schedule import Search

pytestmark = pytest.mark.slow


def on_workers(cluster, numbers):
    """The workers cannot import this folder, so the function is sent as code."""
    cluster.client.run(exec, f"from lpclust_dask import spec; spec.NUMBERS_A_TASK = {numbers}", {})


@pytest.fixture
def sharding(cluster, small_tasks):
    on_workers(cluster, NUMBERS_A_TASK)
    yield cluster
    on_workers(cluster, USUAL)


@pytest.fixture
def fetched(monkeypatch):
    """The pickled size of each value that the client fetches."""
    sizes, fetch = [], Cluster.fetch

    def counted(self, held):
        value = fetch(self, held)
        sizes.append(len(pickle.dumps(value)))
        return value

    monkeypatch.setattr(Cluster, "fetch", counted)
    return sizes


@pytest.fixture
def folder(rng, tmp_path):
    for number, part in enumerate(np.array_split(planted(rng, 400)[0], 8)):
        np.save(tmp_path / f"{number}.npy", part)
    return tmp_path


def assert_same(curve, other):
    assert curve.to_dict() == other.to_dict()
    for k in curve.costs:
        assert_array_equal(curve.centres(k), other.centres(k))


def test_the_client_neither_solves_nor_gets_the_coreset(cluster, fetched, monkeypatch):
    rows = POINTS.repeat(20, axis=1)
    expected = lp.elbow(rows, KS, scheduler="threads")
    monkeypatch.setattr(Search, "__init__", lambda *_: pytest.fail("the client solved"))
    curve = lp.elbow(rows, KS, scheduler=cluster.address)
    assert sum(fetched) < expected.to_dict()["summary_bytes"] / 20
    cluster.wait_until_idle()
    assert_same(curve, expected)
    assert_same(pickle.loads(pickle.dumps(curve)), expected)
    ours, theirs = (one.figure().axes[-1].collections[0].get_offsets() for one in (curve, expected))
    assert_array_equal(ours, theirs)


def test_the_coreset_comes_back_where_it_is_smaller_than_the_centres(cluster, fetched):
    rows = POINTS[:300].repeat(20, axis=1)
    curve = lp.elbow(rows, range(1, 101), scheduler=cluster.address)
    assert sum(fetched) < 0.5 * sum(range(1, 101)) * rows.shape[1] * 8
    assert_same(curve, lp.elbow(rows, range(1, 101), scheduler="threads"))


@pytest.mark.parametrize("options", [{"refine": 2}, {"p": 1, "refine": 1}, {"width": 128}])
def test_assign_fetches_its_centres_once_every_row_is_labelled(cluster, monkeypatch, options):
    rows, events, fetch = POINTS[:1000].repeat(20, axis=1), [], Cluster.fetch
    expected = lp.assign(rows, CLUSTERS, scheduler="threads", **options)

    def noted(self, held):
        value = fetch(self, held)
        events.append(type(value).__name__)
        return value

    monkeypatch.setattr(Cluster, "fetch", noted)
    result = lp.assign(rows, CLUSTERS, scheduler=cluster.address, **options)
    assert events[: events.index("Model") + 1] == ["list", "list", "list", "Solution", "Outcome", "Model"]
    assert result.to_dict() == expected.to_dict() and result.curve.to_dict() == expected.curve.to_dict()


@pytest.mark.parametrize("options", [{}, {"width": 128}])
def test_assign_from_a_summary_that_the_client_has(cluster, options):
    rows = POINTS[:1000].repeat(20, axis=1)
    summary = lp.summarize(rows, **options)
    ours, theirs = (
        lp.assign(rows, CLUSTERS, summary=summary, scheduler=on) for on in (cluster.address, "threads")
    )
    assert ours.to_dict() == theirs.to_dict()


def test_shards_give_the_same_bits_on_workers_and_both_work(sharding, folder, small_tasks):
    shares = []
    with get_task_stream(sharding.client) as stream:
        curve = lp.elbow(
            folder,
            [5, 200, 400],
            scheduler=sharding.address,
            piece_bytes=100_000,
            progress=lambda stage, done, total, _: stage == "Solving" and shares.append(done / total),
        )
    assert small_tasks == [[200, 400]]
    assert len({task["worker"] for task in stream.data if task["key"][0].startswith("moved")}) == 2
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1) and len(set(shares)) > 6
    assert_same(curve, lp.elbow(folder, [5, 200, 400], scheduler="threads", piece_bytes=100_000))


def test_a_worker_dies_in_the_middle_of_the_search(sharding, folder):
    killed = []

    def holds_a_region(dask_worker):
        return any(name.startswith("region") for name, _ in dask_worker.data) and os.getpid()

    def progress(stage, done, total, rows):
        if stage == "Solving" and done > total / 2 and not killed:
            pids = sharding.client.run(holds_a_region).values()
            killed.append(next(worker for worker in sharding.workers if worker.pid in pids))
            sharding.kill_worker(killed[0])

    try:
        curve = lp.elbow(
            folder, [200, 400], scheduler=sharding.address, piece_bytes=100_000, progress=progress
        )
    finally:
        sharding.add_workers(len(killed))
    assert killed
    assert_same(curve, lp.elbow(folder, [200, 400], scheduler="threads", piece_bytes=100_000))


def interrupt(stage, done, total, rows):
    if stage == "Solving" and done:
        raise KeyboardInterrupt


def test_ctrl_c_stops_a_search_in_shards(sharding, folder):
    with pytest.raises(KeyboardInterrupt):
        lp.elbow(folder, [200, 400], scheduler=sharding.client, progress=interrupt)
    sharding.wait_until_idle()


def test_ctrl_c_stops_a_task_that_is_solving(cluster, rng):
    """Left alone, it would go on to report all of its work done."""

    def reported(dask_scheduler):
        events = dask_scheduler.get_events()
        return {topic: found[-1][1] for topic, found in events.items() if topic.startswith("lpclust")}

    before = cluster.client.run_on_scheduler(reported)
    with pytest.raises(KeyboardInterrupt):
        lp.elbow(rng.normal(size=(40_000, 16)), range(1, 1500), scheduler=cluster.client, progress=interrupt)
    cluster.wait_until_idle()
    (last,) = (
        share for topic, share in cluster.client.run_on_scheduler(reported).items() if topic not in before
    )
    assert 0 < last < 1


@pytest.mark.parametrize(
    ("p", "limits", "words"),
    [
        (2, [5e8, 5e8], r"at least 1\.3 GB of memory; the workers have 1\.0 GB, so start more"),
        (2, [2e8] * 9, r"at least 0\.3 GB of memory on one worker; the largest has 0\.2 GB"),
        (1, [1e9, 1e9], r"at least 1\.3 GB of memory on one worker; the largest has 1\.0 GB"),
    ],
)
def test_a_job_that_cannot_fit_the_workers_is_refused_before_reading(cluster, monkeypatch, p, limits, words):
    monkeypatch.setattr("lpclust_dask.executors.dask.cluster.NEXT_WORKER_SECONDS", 0)
    real = Cluster.memory_limits
    monkeypatch.setattr(Cluster, "memory_limits", lambda self: min(real(self)) > 1e9 and limits)
    unread = np.broadcast_to(np.float32("nan"), (2_000_000, 256))
    with pytest.raises(lp.ClusterError, match=words):
        lp.elbow(unread, 20_000, p, scheduler=cluster.address)


def test_the_profiler_pauses_where_it_can_deadlock_a_worker_and_runs_again_afterwards(cluster):
    def is_running(dask_worker):
        return dask_worker.periodic_callbacks["profile"].is_running()

    def look(_):
        time.sleep(0.2)  # for the worker's event loop
        return is_running(get_worker())

    assert run_pass(Pass("Looking", look, any), POINTS, scheduler=cluster.client).value == (
        sys.version_info >= (3, 12)
    )
    wait_until(lambda: all(cluster.client.run(is_running).values()), "the profilers")


@pytest.mark.parametrize("k", [20, 300], ids=["in one task", "in shards"])
def test_a_refit_by_cosine_gives_the_same_bits_on_workers(sharding, folder, k):
    start = lp.Model(np.load(folder / "0.npy")[: k - 5], metric="cosine")
    ours, theirs = (
        lp.assign(folder, k, init=start, scheduler=on, piece_bytes=100_000)
        for on in (sharding.address, "threads")
    )
    assert ours.k == k
    assert ours.to_dict() == theirs.to_dict()
