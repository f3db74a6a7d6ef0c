"""Real servers for the tests, all on 127.0.0.1, and the environment that keeps S3 clients there."""

import gc
import os
import uuid

import numpy as np
import pytest
from flaky_proxy import flaky_proxy
from hypothesis import HealthCheck, settings
from servers import DaskCluster, free_port, s3_server

# Set on import, so that no S3 client can exist before it. Port 9 refuses until the `s3` fixture runs.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)
for name in "AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "DASK_SCHEDULER_ADDRESS":
    os.environ.pop(name, None)

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# With all these libraries loaded, a full garbage collection takes a third of a second, so make it rarer.
gc.set_threshold(*gc.get_threshold()[:2], 100)


@pytest.fixture
def rng():
    return np.random.default_rng(int(os.environ.get("TEST_SEED", 0)))


@pytest.fixture(scope="session")
def s3():
    """A file system on a moto server. The environment points every other client at it too."""
    import s3fs

    port = free_port()
    with s3_server(port):
        os.environ["AWS_ENDPOINT_URL"] = endpoint = f"http://127.0.0.1:{port}"
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False, skip_instance_cache=True)


@pytest.fixture
def bucket(s3):
    """The name of a new, empty bucket."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    s3.mkdir(name)
    return name


@pytest.fixture(scope="session")
def cluster(s3, tmp_path_factory):
    """A scheduler and two workers of one thread each, which can reach the `s3` server."""
    with DaskCluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started.start(workers=2)


@pytest.fixture
def spare(s3, tmp_path):
    """A scheduler that the test may ruin, without workers."""
    with DaskCluster(tmp_path) as started:
        yield started.start(workers=0)


@pytest.fixture
def proxy(s3):
    """A proxy before the `s3` server, which counts bytes and injects faults."""
    with flaky_proxy(os.environ["AWS_ENDPOINT_URL"]) as running:
        yield running


@pytest.fixture
def stored(s3, bucket, proxy, tmp_path):
    """A small dataset of many pieces on S3, behind the `proxy`, and the ways to run a job on it."""
    from scenario import Stored

    return Stored(s3, bucket, proxy, tmp_path)


@pytest.fixture
def small_tasks(monkeypatch):
    """A list that gains the ks of each search in shards, which small data now gets too."""
    from shards import NUMBERS_A_TASK

    from lpclust_dask import spec
    from lpclust_dask.curve.in_shards import ShardedCoreset

    searches, solve = [], ShardedCoreset.solve

    def noted(coreset, on_share):
        searches.append(coreset.ks)
        return solve(coreset, on_share)

    monkeypatch.setattr(spec, "NUMBERS_A_TASK", NUMBERS_A_TASK)
    monkeypatch.setattr(ShardedCoreset, "solve", noted)
    return searches
