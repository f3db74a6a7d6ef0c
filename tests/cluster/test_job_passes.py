"""What a pass sees of its pieces, and how they are grouped into tasks."""

import os
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.sizeof import sizeof
from hypothesis import given
from hypothesis import strategies as st
from scenario import PIECES, POINTS, ROWS_A_PIECE, run_pass
from servers import wait_until

import lpclust_dask as lp
from lpclust_dask.executors.dask.boxed import Boxed
from lpclust_dask.executors.dask.choice import Threads
from lpclust_dask.executors.map_combine import Pass, tree
from lpclust_dask.spec import FAN_IN


def test_a_piece_knows_its_share_of_the_data():
    shares = Pass("Sharing", lambda reading: [reading.share], lambda parts: np.concatenate(parts).tolist())
    rows = np.ones((250, 1))
    assert run_pass(shares, rows, piece_bytes=400).value == pytest.approx([0.4, 0.4, 0.2])
    assert run_pass(shares, dd.from_pandas(pd.DataFrame({"x": rows[:, 0]}), npartitions=3)).value == [1, 1, 1]


@given(st.integers(1, 400), st.integers(0, 3))
def test_the_tree_is_the_same_level_by_level_and_subtree_by_subtree(count, height):
    def reduced(parts, span):
        return [tree(parts[start : start + span], tuple) for start in range(0, len(parts), span)]

    level = leaves = list(range(count))
    while level[1:]:
        groups = (level[start : start + FAN_IN] for start in range(0, len(level), FAN_IN))
        level = [tuple(group) if group[1:] else group[0] for group in groups]
    assert tree(iter(leaves), tuple) == level[0] == tree(reduced(leaves, FAN_IN**height), tuple)


@pytest.mark.parametrize(("pieces", "span"), [(40, 1), (96, 4), (261, 16)])
def test_a_task_reads_several_pieces_where_there_are_many(cluster, tmp_path, pieces, span):
    for number in range(pieces):
        np.save(tmp_path / f"{number:03}.npy", np.ones((3, 2)))
    nesting, seen = Pass("Nesting", lambda reading: (reading.number, len([*reading])), tuple), []
    options = {"piece_bytes": 200, "progress": lambda stage, *counts: seen.append(counts)}
    outcome = run_pass(nesting, tmp_path, scheduler=cluster.client, **options)
    assert outcome.value == run_pass(nesting, tmp_path, scheduler="threads", piece_bytes=200).value
    assert len(seen) - 1 == -(-pieces // span)
    assert seen[-1] == (pieces, pieces, 3 * pieces)


def test_a_task_opens_its_next_piece_while_it_reads_one(stored):
    for number in range(PIECES, 16):
        stored.write(number, POINTS[:ROWS_A_PIECE])
    files = [stored.file(number) for number in range(16)]

    def read(reader):
        next(iter(reader))
        if reader.number % FAN_IN < FAN_IN - 1:
            name = f"part-{reader.number + 1}.parquet"
            wait_until(lambda: any(path.endswith(name) for _, path, _ in stored.proxy.requests), name)
        return 1

    options = {"storage_options": stored.storage_options, "piece_bytes": 24_000, "scheduler": Threads(1)}
    assert run_pass(Pass("Reading", read, sum), files, **options).value == 16
    stored.s3.pipe_file(files[5], b"PAR1" + bytes(20_000))
    with pytest.raises(lp.InputError, match=r"part-5\.parquet is damaged"):
        lp.summarize(files, **options)


def test_dask_knows_the_size_of_what_tasks_return():
    summary = lp.summarize(POINTS)
    for value in summary.state, [(POINTS[:, :1], POINTS)]:
        outcome = run_pass(Pass("Sizing", lambda _, value=value: value, tuple), POINTS)
        expected = summary.nbytes if value is summary.state else POINTS.nbytes * 9 / 8
        assert sizeof(Boxed(outcome)) == pytest.approx(expected, rel=0.05)


def test_an_array_that_arrives_misaligned_is_aligned():
    buffers = []
    rest = pickle.dumps(Boxed({"rows": POINTS}), 5, buffer_callback=buffers.append)
    shifted = [memoryview(bytearray(b" " + bytes(buffer)))[1:] for buffer in buffers]
    rows = pickle.loads(rest, buffers=shifted).value["rows"]
    assert shifted and rows.flags.aligned and (rows == POINTS).all()


@pytest.mark.slow
def test_local_workers_get_their_own_malloc_settings(monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "1000000")
    for name in "MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    before, during = dict(os.environ), []
    look = Pass("Looking", lambda _: dict(os.environ), tuple)
    found = run_pass(
        look, POINTS, scheduler="local", progress=lambda *_: during.append(dict(os.environ))
    ).value
    assert (found["MALLOC_MMAP_THRESHOLD_"], found["MALLOC_TRIM_THRESHOLD_"]) == ("1000000", "268435456")
    assert during[0] == dict(os.environ) == before
