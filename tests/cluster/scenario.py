"""The job that these tests run, and the means to watch it and to stop it halfway."""

import io
import json
import os
import signal
import sys
import threading
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from subprocess import PIPE, CompletedProcess, TimeoutExpired

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from older import cli_runner
from servers import process, wait_until

import lpclust_dask as lp
from lpclust_dask import cli
from lpclust_dask.api.jobs import open_job
from lpclust_dask.settings import Settings
from lpclust_dask.spec import summary_spec

ROOT = Path(__file__).parents[2]
PATIENCE = 300  # seconds; a worker may have to compile the kernels first
SECRET = "hush-7f3a9c"
PIECES, ROWS_A_PIECE, CLUSTERS = 12, 500, 4
ROWS = PIECES * ROWS_A_PIECE
KS = range(1, 8)
SETTINGS = {"p": 1, "eps": 0.2, "piece_bytes": 24_000}  # one file fits a piece, and two do not

_rng = np.random.default_rng(0)
PLANTED = _rng.integers(CLUSTERS, size=ROWS)
POINTS = _rng.normal(_rng.normal(scale=10, size=(CLUSTERS, 8))[PLANTED]).astype(np.float32)


def parquet(points):
    sink = io.BytesIO()
    vectors = pa.FixedSizeListArray.from_arrays(points.ravel(), points.shape[1])
    pq.write_table(pa.table({"embedding": vectors}), sink, use_dictionary=False)
    return sink.getvalue()


class Stored:
    """POINTS on S3. Jobs reach them through the proxy, with a secret that must never show."""

    def __init__(self, s3, bucket, proxy, folder):
        self.s3, self.proxy, self.root = s3, proxy, f"s3://{bucket}"
        self.url, self.config = f"{self.root}/points", folder / "job.toml"
        for number, points in enumerate(np.split(POINTS, PIECES)):
            self.write(number, points)
        login = {"endpoint_url": proxy.endpoint, "key": "test", "secret": SECRET}
        self.storage_options = login | {"config_kwargs": {"read_timeout": PATIENCE}}
        toml_login = [*_toml(login), f"config_kwargs.read_timeout = {PATIENCE}"]
        self.config.write_text("\n".join([*_toml(SETTINGS | {"k": [*KS]}), "[storage_options]", *toml_login]))

    def file(self, number):
        return f"{self.url}/part-{number}.parquet"

    def write(self, number, points):
        self.s3.pipe_file(self.file(number), parquet(points))

    def files(self, folder):
        return self.s3.find(f"{self.root}/{folder}")

    def elbow(self, **options):
        options = SETTINGS | {"storage_options": self.storage_options} | options
        return lp.elbow(self.url, KS, **options).to_dict()

    @cached_property
    def curve(self):
        """What an undisturbed run on threads gives. It bypasses the proxy."""
        return self.elbow(scheduler="threads", storage_options=None)

    def words(self, command, *flags):
        return command, self.url, "--config", self.config, *flags

    @contextmanager
    def holding(self, *urls, method="GET"):
        """Keep requests for URLs that end like these waiting. Yield a function that waits for one."""
        arrived, released = threading.Event(), threading.Event()

        def hold(verb, path):
            if verb == method and any(path.endswith(url.removeprefix(self.root)) for url in urls):
                arrived.set()
                released.wait(PATIENCE)

        self.proxy.fault = hold
        try:
            yield lambda: wait_until(arrived.is_set, f"a request for {urls}", PATIENCE)
        finally:
            released.set()


def _toml(values):
    return [f"{name} = {json.dumps(value)}" for name, value in values.items()]


def invoke(*words):
    """Run the command in this process, which is quick, but misses what other libraries log."""
    result = cli_runner().invoke(cli.lpclust, list(map(str, words)), catch_exceptions=False)
    return CompletedProcess(words, result.exit_code, result.stdout, result.stderr)


def python(*words, **options):
    """Start Python as a shell starts a job: in a process group of its own, with Ctrl-C enabled."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # children inherit an ignored signal
    streams = {"stdout": PIPE, "stderr": PIPE, "text": True}
    return process(
        [sys.executable, "-X", "faulthandler", *words], start_new_session=True, **streams | options
    )


def lpclust(*words, **options):
    return python("-m", "lpclust_dask", *words, **options)


def press_ctrl_c(running):
    os.killpg(running.pid, signal.SIGINT)


def finished(running):
    """If the process hangs, fail with the stacks of its threads."""
    try:
        stdout, stderr = running.communicate(timeout=PATIENCE)
    except TimeoutExpired:
        running.send_signal(signal.SIGABRT)
        raise AssertionError(running.communicate(timeout=PATIENCE)[1]) from None
    return CompletedProcess(running.args, running.returncode, stdout, stderr)


@contextmanager
def local_services():
    """Yield the running jobs/local_services.py, and the environment that it tells the user to set."""
    with python(ROOT / "jobs/local_services.py") as running:
        environment = dict(os.environ)
        for line in running.stdout:
            if line.startswith("export "):
                environment.update([line.split()[1].split("=")])
            if line.startswith("# Ready"):
                break
        else:
            raise AssertionError(running.stderr.read())
        yield running, environment
        press_ctrl_c(running)
        result = finished(running)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr


def run(*words):
    with lpclust(*words) as running:
        return finished(running)


def output(result):
    assert result.returncode == 0, result.stderr
    assert SECRET not in f"{result.stdout}{result.stderr}"
    return result.stdout


def answer(result):
    return json.loads(output(result))


def refusal(result, status=2):
    """Return the one line with which a quiet command refused. Under --json, stdout repeats it."""
    assert result.returncode == status, result.stderr
    assert not result.stdout or f"Error: {json.loads(result.stdout)['error']}\n" == result.stderr
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1, result.stderr
    assert SECRET not in result.stderr
    return result.stderr


def run_pass(work, data, **options):
    with open_job(data, Settings.of(options), summary_spec()) as job:
        return job.run(work)
