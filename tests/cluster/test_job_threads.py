import threading

import dask
import numpy as np
import pytest
from scenario import run_pass

import lpclust_dask as lp
from lpclust_dask.executors.dask.choice import Threads, local_threads
from lpclust_dask.executors.map_combine import Pass


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_count_of_threads_overrides_dasks_settings(count):
    meeting = threading.Barrier(count, timeout=20)

    def meet(_):
        meeting.wait()
        return {threading.get_ident()}

    work = Pass("Meeting", meet, lambda parts: set().union(*parts))
    with dask.config.set(num_workers=3, scheduler="processes"):
        assert local_threads(Threads(count)) == count
        assert (
            len(run_pass(work, np.ones((3 * count, 1)), piece_bytes=4, scheduler=Threads(count)).value)
            == count
        )


def test_one_thread_starts_none_and_changes_no_bit(rng, monkeypatch):
    rows = rng.normal(size=(2000, 3))
    expected = lp.elbow(rows, 4, piece_bytes=8000, scheduler=Threads(3)).to_dict()
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    assert lp.elbow(rows, 4, piece_bytes=8000, scheduler=Threads(1)).to_dict() == expected
