"""The library works on one BLAS thread, and leaves BLAS and the garbage collector as it found them."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import lpclust_dask as lp
from lpclust_dask.executors import blas
from lpclust_dask.summary.builder import Builder

ROWS = np.random.default_rng(0).normal(size=(2000, 4))
THREADS = 3
WAIT_SECONDS = 120  # a first call compiles


class PerThreadBlas(threading.local):
    """An OpenMP build of OpenBLAS, as threadpoolctl presents it."""

    internal_api = "openblas"
    threading_layer = "openmp"
    num_threads = THREADS

    def set_num_threads(self, count):
        self.num_threads = count


def loaded_blas():
    return ThreadpoolController().select(user_api="blas").lib_controllers


@pytest.fixture(params=["loaded", "per thread"])
def blas_threads(request, monkeypatch):
    """A function that returns the thread counts of BLAS, as the calling thread has them."""
    libraries = loaded_blas()
    if request.param == "per thread":
        libraries = [PerThreadBlas()]
        monkeypatch.setattr(blas, "loaded_libraries", lambda _: libraries)
    with ThreadPoolExecutor(1) as pool:  # a thread that has ended has no claim on threadpoolctl's limits
        limit = pool.submit(threadpool_limits, THREADS, "blas").result()
    if {library.num_threads for library in libraries} != {THREADS}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield lambda: {library.num_threads for library in libraries}
    with ThreadPoolExecutor(1) as pool:
        pool.submit(limit.restore_original_limits).result()


@pytest.fixture
def in_tasks(monkeypatch):
    """A list of functions, which are called wherever rows are about to be summarized."""
    hooks = []
    add = Builder.add

    def hooked_add(*arguments):
        for hook in hooks:
            hook()
        add(*arguments)

    monkeypatch.setattr(Builder, "add", hooked_add)
    return hooks


@pytest.fixture
def seen_in_tasks(blas_threads, in_tasks):
    """The thread counts of BLAS with which rows were summarized."""
    seen = set()
    in_tasks.append(lambda: seen.update(blas_threads()))
    return seen


def collector():
    return gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), list(gc.callbacks)


def stream(rows, **_):
    sink = lp.Stream()
    sink.update(rows)
    return sink.summary()


def assign(rows, **options):
    return lp.assign(rows, 3, refine=1, **options)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
@pytest.mark.parametrize("call", [lp.elbow, lp.medoid, assign, stream])
def test_a_call_takes_one_thread_and_gives_the_rest_back(blas_threads, seen_in_tasks, call, scheduler):
    before = collector()
    call(ROWS, piece_bytes=4000, scheduler=scheduler)
    assert seen_in_tasks == {1}
    assert blas_threads() == {THREADS}
    assert collector() == before


def test_a_collector_that_is_off_stays_off():
    gc.disable()
    try:
        assign(ROWS)
        assert not gc.isenabled()
    finally:
        gc.enable()


@pytest.mark.parametrize("stage", ["Summarizing", "Labelling"])
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_gives_the_threads_back(blas_threads, stage, error):
    def fail(current, done, *_):
        if current == stage and done:
            raise error

    before = collector()
    with pytest.raises(error):
        assign(ROWS, piece_bytes=4000, progress=fail)
    assert blas_threads() == {THREADS}
    assert collector() == before


def test_an_error_in_the_final_stage_gives_the_threads_back(blas_threads):
    with pytest.raises(lp.InputError, match="exhaustive"):
        lp.elbow(lp.summarize(ROWS), 3, solver="exhaustive")
    assert blas_threads() == {THREADS}


def test_an_error_in_a_task_gives_the_threads_back(blas_threads):
    with pytest.raises(lp.InputError):
        lp.elbow(np.vstack([ROWS, np.full(4, np.nan)]), piece_bytes=4000)
    assert blas_threads() == {THREADS}


def test_two_calls_overlap_and_the_first_in_is_the_first_out(blas_threads, in_tasks):
    first_is_in = threading.Event()
    second_is_in = threading.Event()
    seen = []

    def overlap():
        if not first_is_in.is_set():
            first_is_in.set()
            assert second_is_in.wait(WAIT_SECONDS)
        else:
            second_is_in.set()
            first.result(WAIT_SECONDS)
        seen.append(blas_threads())

    in_tasks.append(overlap)
    before = collector()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        first = one.submit(lp.summarize, ROWS, scheduler="synchronous")
        assert first_is_in.wait(WAIT_SECONDS)
        other.submit(lp.summarize, ROWS, scheduler="synchronous").result()
        assert seen == [{1}, {1}]
        assert one.submit(blas_threads).result() == {THREADS}
        assert other.submit(blas_threads).result() == {THREADS}
        assert blas_threads() == {THREADS}
    assert collector() == before


@pytest.mark.parametrize("blas_threads", ["loaded"], indirect=True)
def test_the_users_limit_around_a_call_is_lowered_and_comes_back(blas_threads, seen_in_tasks):
    with threadpool_limits(2, "blas"):
        lp.elbow(ROWS, 3, piece_bytes=4000, scheduler="threads")
        assert seen_in_tasks == {1}
        assert blas_threads() == {2}
    assert blas_threads() == {THREADS}


@pytest.mark.parametrize("blas_threads", ["loaded"], indirect=True)
def test_the_users_limit_may_end_before_the_call_does(blas_threads, in_tasks):
    in_tasks.append(threadpool_limits(2, "blas").restore_original_limits)
    lp.summarize(ROWS, scheduler="synchronous")
    assert blas_threads() == {THREADS}


@pytest.mark.parametrize("blas_threads", ["loaded"], indirect=True)
def test_any_thread_can_set_a_limit_after_a_call(blas_threads):
    def limited():
        with threadpool_limits(2, "blas"):
            return blas_threads()

    lp.elbow(ROWS, 3, scheduler="synchronous")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}


@pytest.mark.parametrize("blas_threads", ["per thread"], indirect=True)
def test_a_pools_threads_can_be_limited_as_they_start(blas_threads):
    with blas.one_blas_thread(), ThreadPoolExecutor(1, initializer=blas.limit_pool_thread) as pool:
        assert pool.submit(blas_threads).result() == {1}
    assert blas_threads() == {THREADS}


LATE_BLAS = """
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
import lpclust_dask as lp
from lpclust_dask.summary.builder import Builder

def counts():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

def watched_add(*arguments, add=Builder.add):
    seen.update(counts())
    add(*arguments)

lp.summarize(np.eye(4))
import scipy.linalg
threadpool_limits(3, "blas")
seen = set()
Builder.add = watched_add
lp.summarize(np.eye(4))
print(seen, set(counts()))
"""


@pytest.mark.slow
def test_a_blas_that_is_loaded_after_the_first_call_is_limited_and_restored():
    lp.summarize(np.eye(4))  # fills the cache of kernels, since compiling would load SciPy's BLAS early
    assert subprocess.check_output([sys.executable, "-c", LATE_BLAS], text=True).strip() == "{1} {3}"


@pytest.mark.slow
def test_two_local_clusters_at_once_leave_no_settings_behind(monkeypatch):
    for name in "MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    before = dict(os.environ), collector()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(lp.summarize, ROWS, scheduler="local")
        while "OMP_NUM_THREADS" not in os.environ and not first.done():  # set while workers start
            threading.Event().wait(0.001)
        second = pool.submit(lp.summarize, ROWS, scheduler="local")
        assert first.result().to_dict() == second.result().to_dict()
    assert (dict(os.environ), collector()) == before
