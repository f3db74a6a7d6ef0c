"""Real servers for the tests, all on 127.0.0.1, and the environment that keeps S3 clients there."""

import os
import uuid

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from servers import free_port, s3_server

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
