"""Give a request to stop, as Kubernetes, Slurm and Airflow send, the clean-up that Ctrl-C gets."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Raise Terminated in the block. If that leaves the block, the process then dies of the signal.

    A signal that the program handles or ignores is left to it.
    """

    def stop(number: int, _: object) -> None:
        for one in taken:  # `timeout` and Slurm send it twice, and the second must not end the clean-up
            signal.signal(one, lambda *_: None)
        raise Terminated(number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in _STOPS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in taken:
            signal.signal(number, stop)
        yield
    except Terminated as stopped:
        if stopped.number in taken:
            signal.signal(stopped.number, signal.SIG_DFL)
            signal.raise_signal(stopped.number)
        raise
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
