import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from exact import PAIRS, PAIRS_COSTS, partition_cost, planted
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.cli.flags import in_flags


def test_batches_of_any_size_give_the_curve_at_any_time(rng):
    rows, labels = planted(rng, 150_000, 4, 3)
    stream, seen = lp.Stream(k_max=4, p=1), 0
    for stop in [*range(1, 30), 30, 30, 5000, 150_000]:
        stream.update(rows[seen:stop])
        seen = stop
        if stop >= 30:
            curve = lp.elbow(stream.summary(), 3)
            assert curve.to_dict()["n"] == stop
            assert curve.costs[3] == pytest.approx(partition_cost(rows[:stop], labels[:stop], 1), rel=0.03)


def test_single_rows_reused_buffers_sparse_rows_and_weights():
    stream, buffer = lp.Stream(k_max=4), np.empty(2)
    for row in PAIRS[:2]:
        buffer[:] = row
        stream.update(buffer, weights=3)
    stream.update(csr_array(PAIRS[2:]), weights=[3, 3])
    assert list(lp.elbow(stream.summary()).costs.values()) == pytest.approx(np.multiply(3, PAIRS_COSTS[2]))


def test_frames_are_matched_by_column_name():
    stream, frame = lp.Stream(k_max=4), pd.DataFrame(PAIRS, columns=["x", "y"])
    stream.update(frame[:2])
    stream.update(frame[["y", "x"]][2:])
    assert list(lp.elbow(stream.summary()).costs.values()) == pytest.approx(PAIRS_COSTS[2])


def test_a_stream_merges_with_a_job_but_not_with_its_own_past(rng):
    rows, labels = planted(rng, 20_000, 4, 3)
    stream = lp.Stream(k_max=4)
    stream.update(rows[:10])
    earlier = stream.summary()
    stream.update(rows[10:10_000])
    merged = stream.summary().merge(lp.summarize(pd.DataFrame(rows[10_000:]), k_max=4))
    assert lp.elbow(merged, 3).costs[3] == pytest.approx(partition_cost(rows, labels, 2), rel=0.03)
    with pytest.raises(lp.InputError, match="counted twice"):
        merged.merge(earlier)


@pytest.mark.parametrize("batch", [[[1, 2], [np.nan, 3]], [[1, 2, 3]], [[1, 2], [3]], "data.csv"])
def test_a_refused_batch_changes_nothing(batch):
    stream = lp.Stream()
    stream.update(PAIRS)
    with pytest.raises(lp.InputError):
        stream.update(batch)
    assert stream.summary().n == 4


def test_an_empty_stream_says_so():
    with pytest.raises(lp.InputError, match="no rows yet"):
        lp.Stream().summary()


@pytest.mark.slow
def test_a_stream_does_not_import_dask():
    code = "import sys, lpclust_dask as lp; s = lp.Stream(); s.update([1, 2]); n = s.summary().n"
    code += "; print(n, 'dask' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["1", "False"]


def test_the_record_of_sources_does_not_grow_and_still_finds_repeats(rng):
    stream = lp.Stream(k_max=2)
    summaries = []
    for _ in range(20):
        stream.update(rng.normal(size=(5, 2)))
        summaries.append(stream.summary())
    assert {len(summary.state.manifest.source_ids) for summary in summaries} == {1}
    with pytest.raises(lp.InputError, match="twice"):
        summaries[3] + summaries[-1]


def test_a_frames_row_is_matched_by_its_names():
    frame, stream = pd.DataFrame(PAIRS, columns=["a", "b"]), lp.Stream(k_max=2)
    stream.update(frame[:1])
    for _, row in frame[1:].iterrows():
        stream.update(row[["b", "a"]])
    assert lp.elbow(stream.summary(), 1).costs[1] == pytest.approx(lp.elbow(PAIRS, 1).costs[1])


def test_a_column_with_backticks_in_its_name_is_not_taken_for_an_argument():
    with pytest.raises(lp.InputError) as caught:
        lp.Stream(columns="absent").update(pd.DataFrame({"x": [1.0], "`seed`": [2.0]}))
    assert "'`seed`'" in in_flags(str(caught.value))
