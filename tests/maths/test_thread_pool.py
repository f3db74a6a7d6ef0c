import threading
from concurrent.futures import CancelledError

import pytest

from lpclust_dask.executors.thread_pool import ThreadPool


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_nested_calls_keep_their_order_and_their_number_of_threads(threads):
    used = set()

    def product(pair):
        used.add(threading.get_ident())
        return pair[0] * pair[1]

    with ThreadPool(threads) as pool:
        table = pool.map(lambda i: pool.map(product, [(i, j) for j in range(20)]), iter(range(20)))
    assert table == [[i * j for j in range(20)] for i in range(20)]
    assert len(used) <= threads


@pytest.mark.parametrize("failing", [0, 5, 9])
def test_an_error_on_any_thread_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError), ThreadPool(3) as pool:
        pool.map(lambda i: 1 / (i - failing), range(10))


def test_an_interrupt_stops_a_thread_that_would_go_on_for_ever():
    started, ends = threading.Event(), []

    def endless(_):
        started.set()
        try:
            while True:
                pool.map(abs, [1, 2])
        except CancelledError:
            ends.append("cancelled")

    def items():
        yield 0
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), ThreadPool(2) as pool:
        pool.map(endless, items())
    assert ends == ["cancelled"]
