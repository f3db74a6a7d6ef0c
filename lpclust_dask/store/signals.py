"""Let Ctrl-C, and a request to stop as Kubernetes, Slurm and Airflow send, end in the same clean-up."""

import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType

CTRL_C = [signal.SIGINT]
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler} | dict.fromkeys(_STOPS, signal.SIG_DFL)

_NOT_TO_BE_INTERRUPTED = {
    # Queues, futures and semaphores lock through these. If a lock stays held, the next thread that needs it
    # never ends, and the clean-up waits for that thread.
    "Condition.__enter__",
    "Condition.__exit__",
    "Condition._release_save",
    "Condition._acquire_restore",
    # A kernel calls this for each array that it returns. An exception becomes a SystemError, or a crash.
    "_numba_unpickle",
    # Python discards an exception from this hook too.
    "_keeping_interrupts.<locals>.on_discarded",
}


class Terminated(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def stopping_cleanly(numbers: Iterable[signal.Signals] = (*CTRL_C, *_STOPS)) -> Iterator[None]:
    """Raise KeyboardInterrupt in the block for Ctrl-C, and Terminated for a request to stop.

    If Terminated leaves the block, the process then dies of the signal. A signal that the program handles
    or ignores is left to it.
    """

    def stop(number: int, frame: FrameType | None) -> None:
        if number in _STOPS:  # `timeout` and Slurm send it twice, and the second must not end the clean-up
            for one in taken.intersection(_STOPS):
                signal.signal(one, lambda *_: None)
        interrupt = Terminated(number) if number in _STOPS else KeyboardInterrupt()
        if _is_safe(frame):
            raise interrupt
        _raise_later(interrupt)

    taken = set(filter(_may_take, numbers))
    try:
        for number in taken:
            signal.signal(number, stop)
        with _keeping_interrupts() if taken else nullcontext():
            yield
    except Terminated as stopped:
        if stopped.number in taken:
            signal.signal(stopped.number, signal.SIG_DFL)
            signal.raise_signal(stopped.number)
        raise
    finally:
        for number in taken:
            signal.signal(number, _DEFAULT_HANDLERS[number])


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a short block finish before Ctrl-C is raised. A second Ctrl-C does not wait."""
    if not _may_take(signal.SIGINT):
        yield
        return

    def hold(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        last_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    if last_handler is not hold:
        raise KeyboardInterrupt


def _may_take(number: signal.Signals) -> bool:
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(number) == _DEFAULT_HANDLERS[number]


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Python discards an exception in a finalizer or a weak reference's callback, and the job would go on."""
    report = sys.unraisablehook

    def on_discarded(discarded: "sys.UnraisableHookArgs") -> None:
        if isinstance(discarded.exc_value, KeyboardInterrupt):
            _raise_later(discarded.exc_value)
        else:
            report(discarded)

    sys.unraisablehook = on_discarded
    try:
        yield
    finally:
        sys.unraisablehook = report


def _raise_later(interrupt: KeyboardInterrupt) -> None:
    """Raise at this thread's next call that is safe. Python removes a profile hook once it has raised."""

    def raise_if_safe(frame: FrameType, event: str, _: object) -> None:
        if event in ("call", "c_return") and _is_safe(frame):  # where Python itself looks for signals
            raise interrupt

    sys.setprofile(raise_if_safe)


def _is_safe(frame: FrameType | None) -> bool:
    while frame and frame.f_code.co_qualname not in _NOT_TO_BE_INTERRUPTED:
        frame = frame.f_back
    return frame is None
