"""Start and stop the processes that the tests talk to."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.05)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def module_process(*words, port=None):
    """Run `python -m WORDS` for the length of the block; wait for `port` to open first, if given."""
    command = [sys.executable, "-m", *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        if port:
            wait_until(lambda: listening(port), f"{words[0]} to listen")
        yield process
    finally:
        process.kill()
        process.wait()


def s3_server(port):
    return module_process("moto.server", "-H", "127.0.0.1", "-p", port, port=port)
