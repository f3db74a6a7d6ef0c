"""The same data and seed give the same curve, to the bit, wherever the job runs."""

import os
import subprocess
import threading

import dask
import dask.array as da
import dask.dataframe as dd
import pandas as pd
import pytest
from dask.task_spec import Task
from distributed import Client
from scenario import CLUSTERS, KS, PIECES, POINTS, ROWS, ROWS_A_PIECE, SETTINGS, answer, finished, lpclust
from servers import DaskCluster, listening_hosts, wait_until

import lpclust_dask as lp
from lpclust_dask.executors.dask.choice import chosen
from lpclust_dask.executors.dask.cluster import open_cluster
from lpclust_dask.executors.dask.executor import DaskExecutor
from lpclust_dask.spec import FAN_IN


@pytest.fixture
def tasks_done(cluster):
    """A function that tells how many tasks the workers have run during the test."""

    def count():
        return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = count()
    return lambda: count() - before


@pytest.mark.parametrize("threads", [1, 2])
def test_threads(stored, threads):
    with dask.config.set(num_workers=threads):
        curve = stored.elbow()
    assert curve == stored.curve


@pytest.mark.parametrize("way", ["address", "file", "client"])
def test_a_cluster(stored, cluster, tasks_done, way):
    assert stored.elbow(scheduler=getattr(cluster, way)) == stored.curve
    assert tasks_done() > PIECES
    assert cluster.client.status == "running"
    cluster.wait_until_idle()


def test_the_current_client(stored, cluster, tasks_done):
    with Client(cluster.address):
        assert stored.elbow() == stored.curve
    assert tasks_done() > PIECES


@pytest.mark.slow
def test_the_address_in_the_environment(stored, cluster, tasks_done):
    environment = os.environ | {"DASK_SCHEDULER_ADDRESS": cluster.address}
    with lpclust(*stored.words("elbow", "--json"), env=environment) as running:
        assert answer(finished(running)) == stored.curve
    assert tasks_done() > PIECES


@pytest.mark.slow
def test_the_local_cluster_listens_on_loopback_only(stored):
    with lpclust(*stored.words("elbow", "--json", "--quiet", "--scheduler", "local")) as running:
        with stored.holding(stored.file(5)) as reached:
            reached()
            assert listening_hosts(running) == {"127.0.0.1"}
        result = finished(running)
    assert (answer(result), result.stderr) == (stored.curve, "")


@pytest.mark.slow
def test_tls_from_dasks_configuration(stored, tmp_path, monkeypatch):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "certificate.pem")
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost"
    subprocess.run([*make.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    settings = {"distributed.comm.require_encryption": True, "distributed.comm.tls.ca_file": certificate}
    for role in "scheduler", "worker", "client":
        settings |= {
            f"distributed.comm.tls.{role}.key": key,
            f"distributed.comm.tls.{role}.cert": certificate,
        }
    for name, value in settings.items():
        monkeypatch.setenv("DASK_" + name.upper().replace(".", "__"), str(value))
    with DaskCluster(tmp_path, protocol="tls") as secure:
        with dask.config.set(settings):
            assert secure.start(workers=1).address.startswith("tls://")
            assert stored.elbow(scheduler=secure.address) == stored.curve
        with pytest.raises(lp.ClusterError, match="TLS settings"):
            stored.elbow(scheduler=secure.address, timeout=1)


COLLECTIONS = {
    "array": lambda: da.from_array(POINTS, chunks=(ROWS_A_PIECE, 3)) + 1,
    "frame": lambda: dd.from_pandas(pd.DataFrame(POINTS).add_prefix("x"), npartitions=PIECES) + 1,
}


@pytest.mark.parametrize("persisted", [False, True], ids=["lazy", "persisted"])
@pytest.mark.parametrize("kind", COLLECTIONS)
def test_dask_collections(cluster, tasks_done, kind, persisted):
    expected = lp.elbow(COLLECTIONS[kind](), KS, scheduler="threads", **SETTINGS).to_dict()
    assert (expected["n"], expected["suggested_k"]) == (ROWS, CLUSTERS)
    with Client(cluster.address):
        data = COLLECTIONS[kind]().persist() if persisted else COLLECTIONS[kind]()
        assert lp.elbow(data, KS, **SETTINGS).to_dict() == expected
    assert tasks_done() > PIECES


def test_an_array_in_the_clients_memory(cluster):
    on = [lp.elbow(POINTS, KS, scheduler=one, **SETTINGS).to_dict() for one in ("threads", cluster.address)]
    assert on[0] == on[1]


def test_no_task_of_the_tree_gathers_more_than_the_fan_in(monkeypatch):
    graphs, run = [], DaskExecutor.run
    monkeypatch.setattr(
        DaskExecutor, "run", lambda self, graph, *rest: graphs.append(graph) or run(self, graph, *rest)
    )
    lp.summarize(POINTS, **SETTINGS | {"piece_bytes": 2000})
    tasks = [task for task in graphs[0].tasks.values() if isinstance(task, Task)]
    assert sum(task.key[0].startswith("read") for task in tasks) > FAN_IN**3
    assert max(sum(not name.startswith("data") for name, _ in task.dependencies) for task in tasks) == FAN_IN


@pytest.mark.parametrize("configured", ["synchronous", "single-threaded", dask.get])
def test_a_synchronous_scheduler_starts_no_thread(configured, monkeypatch):
    threaded = lp.assign(POINTS, CLUSTERS, piece_bytes=20_000, scheduler="threads")
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    with dask.config.set(scheduler=configured):
        assert lp.assign(POINTS, CLUSTERS, piece_bytes=20_000).cost == threaded.cost
        assert lp.Clusterer(CLUSTERS).fit(POINTS).n_clusters_ == CLUSTERS
    assert lp.assign(POINTS, CLUSTERS, piece_bytes=20_000, scheduler="synchronous").cost == threaded.cost


def test_dasks_setting_beats_the_current_client_and_the_call_beats_both(cluster):
    with Client(cluster.address) as client:
        assert chosen(None) is client
        with dask.config.set(scheduler="threads"):
            assert (chosen(None), chosen(client)) == ("threads", client)


@pytest.mark.slow
def test_ending_a_job_does_not_trouble_the_scheduler(spare):
    """Dask's scheduler drops a client that cancels a task whose dependent is not held itself."""

    def wanted(dask_scheduler):
        return sum(bool(task.who_wants) for task in dask_scheduler.tasks.values())

    spare.add_workers(1)
    with open_cluster(spare.client, None, False, None) as cluster:
        first = cluster.call(int, "1")
        last = cluster.call(str, cluster.call(float, first))
        assert cluster.fetch(last) == "1.0"
        wait_until(lambda: spare.client.run_on_scheduler(wanted) == 2, "the middle task to be let go")
    spare.wait_until_idle()
    assert spare.client.submit(abs, -2).result() == 2
    assert "Traceback" not in spare.log.read_text()
