"""A job on four hosts: a client, a scheduler and two workers, each in a network namespace of its own."""

import json
import os
import sys
from subprocess import DEVNULL, PIPE

import numpy as np
import pytest
from network import network_of
from scenario import PATIENCE
from shards import NUMBERS_A_TASK, planted

import lpclust_dask as lp

pytestmark = pytest.mark.slow

HOSTS = {"scheduler": "10.0.0.1", "client": "10.0.0.2", "first": "10.0.0.3", "second": "10.0.0.4"}
ADDRESS = f"tcp://{HOSTS['scheduler']}:8786"
SMALL_TASKS = f"from lpclust_dask import spec; spec.NUMBERS_A_TASK = {NUMBERS_A_TASK}"
IMPATIENT = {  # Dask's own would wait for minutes on a host that has gone silent
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
}


def python(network, host, code, *words, **streams):
    command = sys.executable, "-c", f"{SMALL_TASKS}\n{code}", *words
    return network.start(host, *command, env=os.environ | IMPATIENT, **streams)


def dask(network, host, *words):
    own = "--host", HOSTS[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    code = "from dask.__main__ import main; main()"
    python(network, host, code, *words, *own, stdout=DEVNULL, stderr=DEVNULL)


@pytest.fixture(scope="module")
def network():
    with network_of(HOSTS) as network:
        dask(network, "scheduler", "scheduler", "--port", 8786)
        for host in "first", "second":
            dask(network, host, "worker", ADDRESS, "--no-nanny", "--nthreads", 1, "--death-timeout", PATIENCE)
        waiting = (
            f"from distributed import Client; Client({ADDRESS!r}, timeout={PATIENCE}).wait_for_workers(2)"
        )
        assert python(network, "client", waiting).wait(PATIENCE) == 0
        yield network


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    rows, _ = planted(np.random.default_rng(0), 300, d=128, fewest=100, most=400)
    for number, part in enumerate(np.array_split(rows, 8)):
        np.save(folder / f"{number}.npy", part)
    return folder


def test_the_client_receives_only_what_it_shows(network, folder):
    before = network.received("client"), network.received("first")
    words = "elbow", folder, "--k", "10:300:log", "--json", "--scheduler", ADDRESS, "--piece-bytes", 6_000_000
    client = python(network, "client", "from lpclust_dask.cli import main; main()", *words, stdout=PIPE)
    result = json.loads(client.communicate(timeout=PATIENCE)[0])
    assert result["curve"][-1]["k"] == 300
    assert network.received("client") - before[0] < 0.03 * result["bytes_read"]
    assert network.received("first") - before[1] > 0.03 * result["bytes_read"]  # so the rows did travel


def test_a_workers_link_is_cut_in_the_middle_of_the_search(network, folder, small_tasks):
    job = f"""
import json, lpclust_dask as lp
cut = []
def progress(stage, done, total, rows):
    if stage == "Solving" and done > total / 3 and not cut:
        cut.append(input("Cut it now.\\n"))
curve = lp.elbow({str(folder)!r}, [10, 300], scheduler={ADDRESS!r}, piece_bytes=6_000_000, progress=progress)
print(json.dumps(curve.to_dict()))
"""
    client = python(network, "client", job, stdin=PIPE, stdout=PIPE)
    assert client.stdout.readline() == "Cut it now.\n"
    network.ip("second", "link set eth0 down")
    result = json.loads(client.communicate("\n", timeout=PATIENCE)[0])
    assert result == lp.elbow(folder, [10, 300], scheduler="threads", piece_bytes=6_000_000).to_dict()
    assert small_tasks
