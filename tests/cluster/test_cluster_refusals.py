"""A job that cannot run ends with one line and status 2, and never hangs."""

import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from scenario import PATIENCE, POINTS, ROOT, ROWS_A_PIECE, SECRET, finished, invoke, lpclust, refusal, run
from servers import free_port

import lpclust_dask as lp

pytestmark = pytest.mark.slow


def elbow_on(scheduler, stored, *flags):
    return stored.words("elbow", "--quiet", "--scheduler", scheduler, *flags)


@pytest.mark.parametrize(
    ("source", "complaint"),
    [("__version__ = '0.0.1'", "has version 0.0.1"), ("raise ImportError", "does not have it")],
    ids=["different", "absent"],
)
def test_a_worker_with_another_version(stored, cluster, tmp_path, source, complaint):
    (package := tmp_path / "lpclust_dask").mkdir()
    (package / "__init__.py").touch()
    (package / "_version.py").write_text(source)
    cluster.add_workers(1, cwd=tmp_path)
    try:
        message = refusal(invoke(*elbow_on(cluster.address, stored)))
    finally:
        cluster.kill_worker(cluster.workers[-1])
    assert complaint in message and lp.__version__ in message and "pip install" in message


@pytest.mark.parametrize(
    ("source", "complaint"),
    [("__version__ = '0.0.1'", "has version 0.0.1"), ("raise ImportError", "that have lpclust-dask")],
    ids=["different", "absent"],
)
def test_a_worker_that_joins_later(stored, spare, tmp_path, monkeypatch, source, complaint):
    monkeypatch.setattr("lpclust_dask.executors.dask.watch.PATIENCE", 2 if "raise" in source else 100)
    shutil.copytree(ROOT / "lpclust_dask", package := tmp_path / "elsewhere/lpclust_dask")
    (package / "_version.py").write_text(source)
    spare.add_workers(1)

    def progress(stage, done, total, rows):
        if done == 0:
            spare.kill_worker(spare.workers[0])
            spare.add_workers(1, cwd=package.parent)

    with pytest.raises(lp.ClusterError, match=complaint):
        stored.elbow(scheduler=spare.client, progress=progress, timeout=2)


@pytest.mark.parametrize("module", ["threadpoolctl", "numba"])
def test_a_worker_that_lacks_a_dependency(stored, spare, tmp_path, module):
    (tmp_path / f"{module}.py").write_text(f"raise ModuleNotFoundError(name={module!r})")
    spare.add_workers(1, cwd=tmp_path)
    (address,) = spare.client.nthreads()
    assert f"{address} has lpclust-dask but cannot import {module}" in refusal(
        invoke(*elbow_on(spare.address, stored))
    )
    assert list(spare.client.nthreads()) == [address]


def test_a_worker_with_a_library_that_is_too_old(stored, spare):
    spare.add_workers(1)
    (address,) = spare.client.run(exec, "import pyarrow; pyarrow.__version__ = '12.0.1'", {})
    assert f"on {address}, pyarrow 12.0.1 is too old" in refusal(invoke(*elbow_on(spare.address, stored)))


def test_an_unreachable_scheduler(stored):
    address = f"tcp://127.0.0.1:{free_port()}"
    assert f"cannot reach the scheduler at {address}" in refusal(
        run(*elbow_on(address, stored, "--timeout", 1)), 75
    )


def test_a_port_that_is_open_but_silent(stored):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert "does not answer" in refusal(run(*elbow_on(address, stored, "--timeout", 0.5)), 75)


def test_the_dashboards_port_by_mistake(stored, cluster):
    address = f"tcp://127.0.0.1:{cluster.client.scheduler_info()['services']['dashboard']}"
    assert "cannot reach the scheduler" in refusal(run(*elbow_on(address, stored, "--timeout", 0.5)), 75)


def test_what_is_no_scheduler(stored, tmp_path):
    assert "must be threads, local" in refusal(invoke(*elbow_on(tmp_path / "absent.json", stored)))
    assert "not a scheduler file" in refusal(invoke(*elbow_on(stored.config, stored)))
    for address in "pigeon://127.0.0.1:1", "tcp://127.0.0.1:port":
        assert "cannot reach" in refusal(invoke(*elbow_on(address, stored, "--timeout", 1)))


def test_a_cluster_without_workers(stored, spare):
    assert "no workers after 2 s" in refusal(run(*elbow_on(spare.address, stored, "--timeout", 2)), 75)


def test_a_scheduler_that_dies_mid_job(stored, spare):
    spare.add_workers(1)
    with (
        stored.holding(stored.file(5)) as reached,
        lpclust(*elbow_on(spare.address, stored, "--timeout", 3)) as running,
    ):
        reached()
        spare.scheduler.kill()
        assert "connection to the scheduler was lost" in refusal(finished(running), 75)


def test_a_cluster_that_loses_every_worker(stored, spare, monkeypatch):
    monkeypatch.setattr("lpclust_dask.executors.dask.watch.PATIENCE", 1)
    spare.add_workers(1)

    def progress(*_):
        spare.workers[0].kill()

    with pytest.raises(lp.ClusterError, match="lost all its workers"):
        stored.elbow(scheduler=spare.client, progress=progress, timeout=2)


def test_a_client_that_was_closed(stored, spare):
    spare.client.close()
    with pytest.raises(lp.ClusterError, match="connection to the scheduler was lost"):
        stored.elbow(scheduler=spare.client)


@pytest.mark.parametrize("refused", ["", "part-5.parquet"], ids=["the client", "a worker"])
def test_denied_access(stored, cluster, refused):
    stored.proxy.fault = lambda method, path: 403 if path.endswith(refused) else None
    assert "access is denied" in refusal(run(*elbow_on(cluster.address, stored)))
    cluster.wait_until_idle()
    assert SECRET not in cluster.log.read_text()


def test_an_object_that_changes_during_the_job(stored, cluster):
    with ThreadPoolExecutor() as pool:
        with stored.holding(stored.file(5)) as reached:
            job = pool.submit(invoke, *elbow_on(cluster.address, stored))
            reached()
            stored.write(5, POINTS[:ROWS_A_PIECE])
        assert f"{stored.file(5)} changed during the job" in refusal(job.result(PATIENCE), 75)
