"""Run an S3 server with two days of data, a Dask scheduler and two workers on 127.0.0.1, until Ctrl-C.

The S3 server is moto, which the `test` extra installs. It keeps its objects in memory.
"""

import logging
import os
import signal
from contextlib import ExitStack, suppress

import fsspec
from distributed import LocalCluster
from make_demo_data import write_points
from moto.server import ThreadedMotoServer

HOST = "127.0.0.1"
DAYS = "2025-01-01", "2025-01-02"
ROWS_A_DAY = 20_000
IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"  # workers wait to be closed
OVERRIDING = "AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"  # these could lead to a real account


def start_s3(running: ExitStack) -> dict[str, str]:
    """Start the server, and point this process and its children at it. Return the variables that do so."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(HOST, port=0, verbose=False)
    server.start()
    running.callback(server.stop)
    variables = {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "local",
        "AWS_SECRET_ACCESS_KEY": "local",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    os.environ.update(variables)
    for name in OVERRIDING:
        os.environ.pop(name, None)
    return variables


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as running:
        variables = start_s3(running)
        fsspec.filesystem("s3").mkdir("demo")
        for number, day in enumerate(DAYS):
            write_points(f"s3://demo/points/{day}", ROWS_A_DAY, first_id=number * ROWS_A_DAY)
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host=HOST,
            dashboard_address=f"{HOST}:0",
            preload=[IGNORE_CTRL_C],
        )
        running.enter_context(cluster)
        variables["DASK_SCHEDULER_ADDRESS"] = cluster.scheduler_address

        print("# Paste into another shell:")
        print("unset", *OVERRIDING)
        for name, value in variables.items():
            print(f"export {name}={value}")
        print(f"# Ready. The data is in s3://demo/points/{DAYS[0]} and {DAYS[1]}.", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
