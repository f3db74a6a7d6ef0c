"""A disturbed job ends with the curve of an undisturbed one, or with no output at all."""

import logging
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from flaky_proxy import is_download
from scenario import (
    PATIENCE,
    PIECES,
    POINTS,
    ROWS,
    ROWS_A_PIECE,
    answer,
    finished,
    invoke,
    lpclust,
    press_ctrl_c,
    refusal,
    run,
)
from servers import wait_until

import lpclust_dask as lp

pytestmark = pytest.mark.slow


def files_read_by_tasks(stored):
    """The first file is left out, because the client reads it too."""
    return {path for _, path, _ in stored.proxy.requests if re.search(r"points/part-[1-9]", path)}


def test_a_worker_is_killed_with_results_in_its_memory(stored, cluster):
    seen = []

    def workers_with_results():
        def pid_if_it_has_one(dask_worker):
            return any(name.startswith(("read", "combine")) for name, _ in dask_worker.data) and os.getpid()

        pids = cluster.client.run(pid_if_it_has_one).values()
        return [worker for worker in cluster.workers if worker.pid in pids]

    def progress(stage, done, total, rows):
        seen.append((done, rows))

    with ThreadPoolExecutor() as pool:
        with stored.holding(stored.file(PIECES - 1)) as reached:
            job = pool.submit(stored.elbow, scheduler=cluster.address, progress=progress)
            reached()
            cluster.kill_worker(wait_until(workers_with_results, "a finished piece", PATIENCE)[0])
        cluster.add_workers(1)
        assert job.result(PATIENCE) == stored.curve
    assert seen == [(done, done * ROWS_A_PIECE) for done in range(PIECES + 1)]


def test_a_result_that_goes_away_while_it_is_fetched_prints_nothing(stored, spare):
    """A worker's death can cause that, and so can Ctrl-C."""

    def miss_the_first_fetch(dask_scheduler):
        gather = dask_scheduler.handlers["gather"]

        def miss(keys):
            dask_scheduler.handlers["gather"] = gather
            dask_scheduler.missed = keys
            return {"status": "error", "keys": keys}

        dask_scheduler.handlers["gather"] = miss

    spare.add_workers(1)
    spare.client.run_on_scheduler(miss_the_first_fetch)
    result = run(*stored.words("elbow", "--json", "--quiet", "--scheduler", spare.address))
    assert spare.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.missed)
    assert (answer(result), result.stderr) == (stored.curve, "")


def test_s3_errors_are_retried(stored, cluster):
    faults = {"part-2": [500] * 3, "part-4": [503] * 3, "part-6": ["reset"] * 3, "part-8": ["cut", 502]}

    def fault(method, path):
        left = faults.get(path.rpartition("/")[2].removesuffix(".parquet"))
        return left.pop() if left and is_download(method, path) else None

    stored.proxy.fault = fault
    assert stored.elbow(scheduler=cluster.address) == stored.curve
    assert not any(faults.values())


def test_a_killed_client_resumes_from_its_checkpoint(stored, cluster):
    words = stored.words(
        "elbow", "--json", "--scheduler", cluster.address, "--checkpoint", f"{stored.root}/kept"
    )
    with stored.holding(stored.file(5)), lpclust(*words) as running:
        wait_until(lambda: len(stored.files("kept")) >= 3, "some pieces to be saved", PATIENCE)
        running.kill()
    cluster.wait_until_idle()
    saved = len(stored.files("kept"))
    stored.proxy.requests.clear()
    result = invoke(*words)
    assert answer(result) == stored.curve
    assert f"Reused {saved} of {PIECES} pieces" in result.stderr
    assert len(files_read_by_tasks(stored)) <= PIECES - saved


class TestCheckpoint:
    @pytest.fixture
    def reused(self, stored, tmp_path, caplog):
        """A function that checks a run with the checkpoint against one without, and counts reused pieces."""
        caplog.set_level(logging.INFO, "lpclust_dask")

        def run(**options):
            assert stored.elbow(checkpoint=tmp_path / "kept", **options) == stored.elbow(**options)
            return int(re.findall(r"Reused (\d+) of", caplog.text)[-1])

        return run

    def test_changed_settings_reuse_nothing(self, reused):
        assert [reused(), reused()] == [0, PIECES]
        for change in {"seed": 1}, {"eps": 0.25}, {"normalize": True}, {"missing": "drop"}:
            assert reused(**change) == 0

    @pytest.mark.parametrize(("standardize", "still_valid"), [(False, PIECES - 1), (True, 0)])
    def test_changed_data_is_read_again(self, stored, reused, standardize, still_valid):
        reused(standardize=standardize)
        stored.write(5, -POINTS[:ROWS_A_PIECE])
        assert reused(standardize=standardize) == still_valid

    def test_damaged_files_are_computed_again(self, reused, tmp_path):
        reused()
        cut, flipped, empty, *_ = (tmp_path / "kept").iterdir()
        cut.write_bytes(cut.read_bytes()[:1000])
        content = bytearray(flipped.read_bytes())
        content[len(content) // 2] ^= 1
        flipped.write_bytes(content)
        empty.write_bytes(b"")
        assert [reused(), reused()] == [PIECES - 3, PIECES]

    def test_an_array_cannot_have_one(self, tmp_path):
        with pytest.raises(lp.InputError, match="needs data in files"):
            lp.elbow(POINTS, checkpoint=tmp_path)


def assert_cancelled(result):
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "Cancelled.\n")


def test_ctrl_c_cancels_the_clusters_work(stored, cluster):
    flags = "--quiet", "--scheduler", cluster.address, "--output", f"{stored.root}/out/curve.json"
    with (
        stored.holding(*map(stored.file, range(1, PIECES))) as reached,
        lpclust(*stored.words("elbow", *flags)) as running,
    ):
        reached()
        press_ctrl_c(running)
        assert_cancelled(finished(running))
    cluster.wait_until_idle()
    assert len(files_read_by_tasks(stored)) <= len(cluster.workers)
    assert stored.files("out") == []


@pytest.mark.parametrize("scheduler", ["local", "threads"])
def test_ctrl_c_on_one_machine_leaves_no_labels(stored, tmp_path, scheduler):
    flags = "--quiet", "--scheduler", scheduler, "--k", 4, "--output", tmp_path / "out/today"
    with lpclust(*stored.words("assign", *flags)) as running:
        with stored.holding(stored.file(5)) as reached:
            reached()
            press_ctrl_c(running)
        assert_cancelled(finished(running))
    assert not (tmp_path / "out").exists()


def test_an_interrupt_frees_the_cluster_of_a_client_that_stays_open(stored, cluster):
    def progress(stage, done, total, rows):
        if done == 1:
            raise KeyboardInterrupt

    with stored.holding(stored.file(5)), pytest.raises(KeyboardInterrupt) as kept_as_a_notebook_would:
        stored.elbow(scheduler=cluster.client, progress=progress)
    cluster.wait_until_idle()
    assert kept_as_a_notebook_would.traceback
    assert stored.elbow(scheduler=cluster.client)["n"] == ROWS


def test_ctrl_c_leaves_no_labels_even_from_a_write_in_flight(stored, cluster):
    flags = "--quiet", "--scheduler", cluster.address, "--k", 4, "--output", f"{stored.root}/out"
    with (
        stored.holding("part-0000005.parquet", method="PUT") as reached,
        lpclust(*stored.words("assign", *flags)) as running,
    ):
        reached()
        press_ctrl_c(running)
        assert_cancelled(finished(running))
    cluster.wait_until_idle()
    assert stored.files("out") == []


def test_a_failed_assign_keeps_the_earlier_result(stored, cluster):
    flags = "--quiet", "--scheduler", cluster.address, "--output", f"{stored.root}/out", "--overwrite"
    answer(invoke(*stored.words("assign", "--json", "--k", 4, *flags)))
    earlier = stored.s3.cat(stored.files("out"))
    stored.proxy.fault = lambda method, path: 403 if path.endswith("part-0000005.parquet") else None
    assert "access is denied" in refusal(invoke(*stored.words("assign", "--k", 2, *flags)))
    cluster.wait_until_idle()
    assert stored.s3.cat(stored.files("out")) == earlier
