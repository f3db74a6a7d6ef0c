"""A signal may come at any moment, and must still end in the clean-up."""

import ctypes
import signal
import sys
import threading
import time

import numba
import numpy as np
import pytest
from older import cli_runner

import lpclust_dask as lp
from lpclust_dask import cli
from lpclust_dask.executors.executor import Executor
from lpclust_dask.model.centres import Centres
from lpclust_dask.store.signals import stopping_cleanly, uninterrupted
from lpclust_dask.summary.builder import Builder

_raise_signal = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))


@numba.njit
def interrupted_kernel(number):
    _raise_signal(number)
    return np.zeros(1), np.zeros(1), np.zeros(1)


@pytest.fixture(autouse=True)
def ctrl_c_is_enabled():
    """A shell turns it off for a job in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_comes_as_a_lock_is_taken_does_not_leave_it_held(number):
    lock = threading.Lock()

    def signal_and_hand_over():
        time.sleep(0.2)  # the main thread waits for the lock by now
        signal.raise_signal(number)  # in this thread, so the other sees it only when it has the lock
        lock.release()

    lock.acquire()
    other = threading.Thread(target=signal_and_hand_over)
    with stopping_cleanly(), pytest.raises(KeyboardInterrupt):
        other.start()
        with threading.Condition(lock):
            pass
        other.join()
    assert not lock.locked()
    assert sys.getprofile() is None


class Finalized:
    def __init__(self, action):
        self.action = action

    def __del__(self):
        self.action()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_a_finalizer_is_not_lost(number):
    with stopping_cleanly(), pytest.raises(KeyboardInterrupt):
        Finalized(lambda: signal.raise_signal(number))
        time.sleep(0)


def test_another_error_in_a_finalizer_is_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with stopping_cleanly():
        Finalized(lambda: 1 / 0)
    assert [one.exc_type for one in reported] == [ZeroDivisionError]
    assert sys.unraisablehook == reported.append


def test_ctrl_c_ends_a_wait():
    never = threading.Event()
    press = threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    with pytest.raises(KeyboardInterrupt), stopping_cleanly():
        press.start()
        assert never.wait(60)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_handler_of_ctrl_c_is_left_to_it():
    seen = []
    signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    with stopping_cleanly():
        signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)
    assert seen == [signal.SIGINT] * 2


def test_ctrl_c_during_a_kernel_is_raised_after_it():
    with pytest.raises(KeyboardInterrupt), stopping_cleanly():
        np.concatenate(interrupted_kernel(int(signal.SIGINT))).sum()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_during_a_kernel_cancels_a_command(number, status, tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", np.eye(4))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Centres, "nearest", lambda *_, **__: interrupted_kernel(int(number)))
    result = cli_runner().invoke(cli.lpclust, "assign rows.npy --k 2 -o out --scheduler synchronous --quiet")
    assert (result.exit_code, result.stderr) == (status, "Cancelled.\n")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("prepared", [np.asarray, lp.summarize])
def test_ctrl_c_during_a_kernel_interrupts_a_call_from_python(prepared, monkeypatch):
    def gather(*_):
        assert signal.getsignal(signal.SIGTERM) == before  # nothing needs cleaning up
        np.concatenate(interrupted_kernel(int(signal.SIGINT))).sum()

    before = signal.getsignal(signal.SIGTERM)
    data = prepared(np.eye(4))
    monkeypatch.setattr(Executor, "gather", gather)
    with pytest.raises(KeyboardInterrupt):
        lp.elbow(data)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_stream_keeps_its_rows_through_ctrl_c(monkeypatch):
    add = Builder.add

    def interrupted_add(*arguments):
        interrupted_kernel(int(signal.SIGINT))
        add(*arguments)

    stream = lp.Stream(k_max=2)
    stream.update([[0, 0], [0, 2]])
    stream.summary()
    stream.update([[10, 0], [10, 2]])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Builder, "add", interrupted_add)
        stream.summary()
    assert lp.elbow(stream.summary()).costs == {1: 104, 2: 4}


def test_a_second_ctrl_c_does_not_wait():
    survived = 0
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert survived == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
