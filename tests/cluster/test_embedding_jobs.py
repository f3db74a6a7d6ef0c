"""jobs/deduplicate.py and jobs/build_index.py, run as a user runs them."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.slow

JOBS = Path(__file__).parents[2] / "jobs"
COPIES = 100


def command(job, *words):
    return [sys.executable, JOBS / job, *map(str, words)]


def run(job, *words, status=0, **options):
    done = subprocess.run(command(job, *words), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def write(rows, folder, filesystem=None, files=3):
    for number, part in enumerate(np.array_split(np.arange(len(rows)), files)):
        table = pa.table({"name": [f"r{at}" for at in part], "v": list(rows[part])})
        pq.write_table(table, f"{folder}/part-{5 * number}.parquet", filesystem=filesystem)


@pytest.fixture
def rows(rng):
    """Clusters of more than a block's rows, of any length. The last rows are near copies of the first."""
    rows = 2 * rng.normal(size=(3, 32))[rng.integers(3, size=4000)] + rng.normal(size=(4000, 32))
    rows[-COPIES:] = rows[:COPIES] + 0.01 * rng.normal(size=(COPIES, 32))
    return (rows * rng.lognormal(size=(4000, 1))).astype("f4")


@pytest.fixture
def data(rows, tmp_path):
    (tmp_path / "data").mkdir()
    write(rows, tmp_path / "data")
    return tmp_path / "data"


def assert_copies(found, rows):
    pairs = zip(found["id"], found["duplicate_of"], strict=True)
    assert sorted(map(sorted, pairs)) == [[at, len(rows) - COPIES + at] for at in range(COPIES)]


def test_the_duplicates_are_those_of_a_search_of_all_pairs(rows, data, tmp_path):
    run("deduplicate.py", data, "--k", 1, "--similarity", 0.93, "-o", tmp_path / "out")
    found = pq.read_table(tmp_path / "out").sort_by("id").to_pydict()
    vectors = unit(rows.astype(float))
    centrality = vectors @ vectors.mean(axis=0)
    cosines = np.where(centrality[None] < centrality[:, None], vectors @ vectors.T, -1)
    for row in np.argsort(centrality):
        if cosines[row].max() >= 0.93:
            cosines[:, row] = -1  # a row that goes is nobody's twin
    (expected,) = np.nonzero(cosines.max(axis=1) >= 0.93)
    assert len(expected) > 2 * COPIES
    assert_array_equal(found["id"], expected)
    assert_allclose(found["similarity"], cosines.max(axis=1)[expected], atol=1e-5)
    assert_allclose(cosines[found["id"], found["duplicate_of"]], found["similarity"], atol=1e-5)


def test_a_fraction_picks_the_threshold(rows, data, tmp_path):
    said = run("deduplicate.py", data, "--k", 3, "--fraction", COPIES / len(rows), "-o", tmp_path / "out")
    assert "100 of 4,000 rows (2.5%) are duplicates at a cosine of 0.9999" in said
    assert_copies(pq.read_table(tmp_path / "out").to_pydict(), rows)


def test_deduplicating_from_s3_on_a_cluster(rows, s3, bucket, cluster):
    write(rows, f"{bucket}/data", s3)
    where = "--scheduler", cluster.client.scheduler.address, "--scratch", f"s3://{bucket}/scratch"
    options = "--id", "name", "--column", "v", "--k", 3, "--similarity", 0.999, *where
    run("deduplicate.py", f"s3://{bucket}/data", *options, "-o", f"s3://{bucket}/out")
    found = pq.read_table(f"{bucket}/out/duplicates.parquet", filesystem=s3).to_pydict()
    assert_copies({name: [int(one[1:]) for one in found[name]] for name in ("id", "duplicate_of")}, rows)
    assert not s3.find(f"{bucket}/scratch")


def test_rows_of_zeros_and_an_earlier_result_are_refused(tmp_path):
    write(np.array([[3.0, 4], [0, 0], [3, 4], [3, 4.01]]), tmp_path, files=1)
    words = tmp_path / "part-0.parquet", "--k", 1, "--similarity", 1, "-o", tmp_path / "out"
    assert "no direction for cosine; --missing drop" in run("deduplicate.py", *words, status=2)
    assert not (tmp_path / "out").exists()
    run("deduplicate.py", *words, "--missing", "drop")
    assert pq.read_table(tmp_path / "out").to_pylist() == [
        {"row": 2, "id": 2, "duplicate_of": 0, "similarity": 1}
    ]
    assert "exists" in run("deduplicate.py", *words, status=2)


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_the_index_holds_every_row_in_its_nearest_list(rows, s3, bucket, metric):
    write(rows, f"{bucket}/data", s3)
    run("build_index.py", f"s3://{bucket}/data", "--k", 16, "--metric", metric, "-o", f"s3://{bucket}/ivf")
    index = faiss.deserialize_index(np.frombuffer(s3.cat(f"{bucket}/ivf"), np.uint8))
    assert (index.ntotal, index.nlist) == (len(rows), 16)
    vectors = unit(rows) if metric == "cosine" else rows
    some = np.arange(COPIES, len(rows) - COPIES)
    assert np.mean(index.search(vectors[some], 1)[1][:, 0] == some) > 0.999  # with one list probed
    index.nprobe = 16
    exact = faiss.knn(vectors[:50], vectors, 5, index.metric_type)[0]
    assert_allclose(index.search(vectors[:50], 5)[0], exact, rtol=1e-3, atol=0.05 if metric == "l2" else 1e-5)


def test_data_without_a_column_of_vectors_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n3,4\n")
    said = run("build_index.py", tmp_path / "a.csv", "--k", 1, "-o", tmp_path / "ivf", status=2)
    assert "a column of vectors" in said


def table_of(tmp_path, rows, **columns):
    pq.write_table(pa.table({**columns, "v": list(np.asarray(rows, "f4"))}), tmp_path / "rows.parquet")
    return tmp_path / "rows.parquet"


def duplicates(data, *words):
    run("deduplicate.py", data, "--column", "v", *words, "-o", data.with_suffix(""))
    return pq.read_table(data.with_suffix("")).to_pandas()


def test_removing_by_row_leaves_one_copy_of_an_id_that_came_twice(rng, tmp_path):
    ids = np.r_[0:200, 0:50]
    data = table_of(tmp_path, rng.normal(size=(200, 32))[ids], id=ids)
    found = duplicates(data, "--id", "id", "--k", 4, "--similarity", 0.99)
    assert sorted(np.delete(ids, found["row"])) == list(range(200))


def test_a_slow_drift_is_thinned_and_not_removed(tmp_path):
    turns = 0.001 * np.arange(3000)
    frames = np.c_[np.cos(turns), np.sin(turns)]
    found = duplicates(table_of(tmp_path, frames), "--k", 1, "--similarity", 0.99)
    assert not set(found["duplicate_of"]) & set(found["row"])
    assert (frames[found["row"]] * frames[found["duplicate_of"]]).sum(axis=1).min() >= 0.99 - 1e-6
    assert 10 < len(frames) - len(found) < 25  # a step of 0.14 radians has a cosine of 0.99


def test_exact_copies_are_found_among_near_ones_and_in_a_giant_group(rng, tmp_path):
    near = rng.normal(size=(100, 32)).repeat(6, axis=0) * (1 + 2e-4 * rng.normal(size=(600, 32)))
    rows = np.r_[near, near, near[:1].repeat(100_000, axis=0)]
    found = duplicates(table_of(tmp_path, rows), "--k", 5, "--similarity", 1)
    assert sorted(found["row"]) == list(range(600, len(rows)))


def test_an_index_has_no_empty_list_and_answers_with_the_rows_ids(rng, tmp_path):
    rows = rng.normal(size=(3000, 16)).astype("f4")
    rows[1500:] = rows[0]
    ids = 5000 + 7 * rng.permutation(len(rows))
    run("build_index.py", table_of(tmp_path, rows, id=ids), "--id", "id", "--k", 50, "-o", tmp_path / "ivf")
    index = faiss.read_index(str(tmp_path / "ivf"))
    assert index.nlist == 50 and all(map(index.invlists.list_size, range(50)))
    assert_array_equal(index.search(rows[1:500], 1)[1][:, 0], ids[1:500])


def test_ids_of_text_are_refused_for_an_index(data, tmp_path):
    said = run("build_index.py", data, "--id", "name", "--k", 2, "-o", tmp_path / "ivf", status=2)
    assert "whole number" in said and "'name'" in said


def test_a_full_disk_leaves_no_index_and_no_folder(rng, tmp_path):
    data = table_of(tmp_path, rng.integers(2, size=(20_000, 256)))  # 20 MB as an index, and 1 MB as Parquet
    words = data, "--column", "v", "--k", 2, "--refine", 0, "-o", tmp_path / "new/ivf"
    limit = resource.RLIMIT_FSIZE, (10 << 20, 10 << 20)
    said = run("build_index.py", *words, status=2, preexec_fn=lambda: resource.setrlimit(*limit))
    assert "cannot write" in said and "new/ivf" in said
    assert os.listdir(tmp_path) == ["rows.parquet"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("stage", ["_draft-*", "*.partd"])
def test_a_signal_leaves_no_copy_of_the_vectors(rng, tmp_path, stop, stage):
    data = table_of(tmp_path, rng.normal(size=(60_000, 64)))
    (temporary := tmp_path / "tmp").mkdir()
    words = data, "--column", "v", "--k", 1, "--similarity", 0.99, "-o", tmp_path / "out"
    with subprocess.Popen(
        command("deduplicate.py", *words),
        env=os.environ | {"TMPDIR": str(temporary)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as job:
        while job.poll() is None and not any(temporary.glob(f"lpclust-*/{stage}")):
            time.sleep(0.005)
        job.send_signal(stop)
    assert job.returncode == 128 + stop
    assert not os.listdir(temporary) and not (tmp_path / "out").exists()


def test_the_outputs_are_as_private_as_the_vectors(rng, tmp_path):
    data = table_of(tmp_path, rng.normal(size=(50, 8)))
    data.chmod(0o600)
    run("build_index.py", data, "--k", 2, "-o", tmp_path / "ivf", umask=0o022)
    run("deduplicate.py", data, "--k", 1, "--similarity", 0.9, "-o", tmp_path, umask=0o022)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.iterdir()} == {0o600}
