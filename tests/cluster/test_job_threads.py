import threading

import dask
import pytest

import lpclust_dask as lp
from lpclust_dask.engine.dask.choice import Threads, local_threads
from lpclust_dask.engine.dask.graph import Graph
from lpclust_dask.engine.dask.scheduler import connect


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_count_of_threads_overrides_dasks_settings(count):
    meeting = threading.Barrier(count, timeout=20)

    def meet():
        meeting.wait()
        return threading.get_ident()

    graph = Graph()
    root = graph.add(set, [graph.add(meet) for _ in range(3 * count)])
    with dask.config.set(num_workers=3, scheduler="processes"), connect(Threads(count), 1, None) as scheduler:
        assert local_threads(Threads(count)) == count
        assert len(*scheduler.run(graph, [root], [], print)) == count


def test_one_thread_starts_none_and_changes_no_bit(rng, monkeypatch):
    rows = rng.normal(size=(2000, 3))
    expected = lp.elbow(rows, 4, piece_bytes=8000, scheduler=Threads(3)).to_dict()
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    assert lp.elbow(rows, 4, piece_bytes=8000, scheduler=Threads(1)).to_dict() == expected
