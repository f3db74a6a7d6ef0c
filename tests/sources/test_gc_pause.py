"""Reading remote HDF5 pauses the garbage collector, and leaves it as it was found."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed

import h5py
import numpy as np
import pytest
from reading import POINTS, rows

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan


@pytest.fixture(params=[True, False], ids=["on", "off"])
def was_on(request):
    if not request.param:
        gc.disable()
    yield request.param
    gc.enable()


@pytest.fixture
def upload(s3, bucket, tmp_path):
    def uploaded(points):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["x"] = points
        s3.put_file(tmp_path / "a.h5", f"{bucket}/a.h5")
        return f"s3://{bucket}/a.h5"

    return uploaded


def before_each_call(monkeypatch, owner, name, action):
    original = getattr(owner, name)

    def patched(*arguments):
        action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, patched)


@pytest.mark.parametrize(("owner", "name"), [(h5py, "File"), (h5py.Dataset, "__getitem__")])
def test_no_garbage_is_collected_while_h5py_waits_for_a_store(upload, monkeypatch, was_on, owner, name):
    """A collection in fsspec's thread would wait for the lock that h5py holds, for ever."""
    url = upload(POINTS)
    collecting = []
    before_each_call(monkeypatch, owner, name, lambda: collecting.append(gc.isenabled()))
    assert rows(url) == POINTS
    assert collecting and not any(collecting)
    assert gc.isenabled() == was_on


def test_the_pause_ends_when_h5py_fails(s3, bucket, was_on):
    s3.pipe_file(f"{bucket}/a.h5", b"\x89HDF\r\n\x1a\n and no more")
    with pytest.raises(InputError, match="damaged"):
        rows(f"s3://{bucket}/a.h5")
    assert gc.isenabled() == was_on


def test_the_pause_ends_when_a_row_is_refused(upload, was_on):
    """The traceback keeps the half-read file alive, as a notebook's last error does."""
    with pytest.raises(InputError) as caught:
        rows(upload([[1.0, np.nan]]))
    assert gc.isenabled() == was_on
    assert "NaN" in str(caught.value)


def test_there_is_no_pause_between_batches(upload, was_on):
    (piece,) = plan(upload(POINTS), ReadOptions()).pieces
    unread = piece.batches()
    next(unread)
    assert gc.isenabled() == was_on


def test_the_last_of_two_threads_ends_the_pause(upload, monkeypatch, was_on):
    url = upload(POINTS)
    arrived = threading.Semaphore(0)
    released = threading.Semaphore(0)

    def wait():
        arrived.release()
        assert released.acquire(timeout=60)

    before_each_call(monkeypatch, h5py, "File", wait)
    with ThreadPoolExecutor(2) as pool:
        plans = [pool.submit(plan, url, ReadOptions()) for _ in range(2)]
        assert all(arrived.acquire(timeout=60) for _ in plans)
        released.release()
        assert next(as_completed(plans)).result().schema.d == 2
        is_on_midway = gc.isenabled()
        released.release()
    assert [planned.result().schema.d for planned in plans] == [2, 2]
    assert not is_on_midway
    assert gc.isenabled() == was_on
