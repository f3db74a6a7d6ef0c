"""From documents to a subset, with the commands: on a cluster and S3, and when they are stopped."""

import json
import os
import resource
import signal
import subprocess
import sys
import time

import faiss
import numpy as np
import pandas as pd
import pytest
from corpus import by_day, documents
from pandas.testing import assert_frame_equal

import lpclust_dask as lp

pytestmark = pytest.mark.slow


def command(*words):
    return [sys.executable, "-m", "lpclust_dask", *map(str, words)]


def run(*words, status=0, **options):
    done = subprocess.run(command(*words), capture_output=True, text=True, **options)
    assert done.returncode == status, done.stderr
    return done.stderr if status else done.stdout


def test_documents_in_a_bucket_become_a_described_and_even_subset(rng, s3, bucket, cluster, tmp_path):
    table, _ = documents(rng, 9000)
    table.loc[8000:, "embedding"] = pd.Series(table["embedding"][:1000].values, range(8000, 9000))
    by_day(table, f"{bucket}/data", filesystem=s3)
    data = f"s3://{bucket}/data"
    found = {}
    for name, scheduler in ("cluster", cluster.client.scheduler.address), ("threads", "threads"):
        out = f"s3://{bucket}/{name}"
        (job := tmp_path / "job.toml").write_text(
            f'scheduler = "{scheduler}"\npiece_bytes = 100000\nsimilarity = 1'
        )
        run("deduplicate", data, "--id", "id", "-o", f"{out}/twins", "--config", job)
        fit = "--k", 6, "--max-size", 1.1, "--describe", "text,day", "--keep", "*", "--partition"
        said = json.loads(run("assign", data, *fit, "-o", f"{out}/clusters", "--config", job, "--json"))
        taken = run(
            "select",
            f"{out}/clusters",
            "--rows",
            600,
            "--without",
            f"{out}/twins",
            "-o",
            f"{out}/subset",
            "--config",
            job,
        )
        assert "600 of 9,000 rows, 100 from each of 6 clusters" in taken
        run("index", data, "--k", 8, "-o", f"{out}/ivf", "--config", job)
        assert not [path for path in s3.find(f"{bucket}/{name}") if "_draft" in path]
        subset = pd.read_parquet(f"{bucket}/{name}/subset", filesystem=s3)
        found[name] = said, s3.cat(f"{bucket}/{name}/ivf"), subset
    said, index, subset = found["cluster"]
    assert (said, index) == found["threads"][:2]
    assert_frame_equal(subset, found["threads"][2])
    assert max(said["sizes"]) <= 1650 and any(
        "violin" in one["about"]["text"]["words"] for one in said["clusters"]
    )
    assert subset["row"].max() < 8000 and subset["text"].tolist() == table["text"][subset["row"]].tolist()
    assert faiss.deserialize_index(np.frombuffer(index, np.uint8)).ntotal == 9000


def test_a_full_disk_leaves_no_output(rng, tmp_path):
    np.save(data := tmp_path / "rows.npy", rng.integers(1, 9, size=(20_000, 256), dtype="u1"))
    limit = resource.RLIMIT_FSIZE, (10 << 20, 10 << 20)
    for words in ("index", data, "--k", 2), ("deduplicate", data, "--similarity", 0.99):
        said = run(
            *words, "-o", tmp_path / "new/out", status=2, preexec_fn=lambda: resource.setrlimit(*limit)
        )
        assert "cannot write" in said and "new/out" in said
        assert os.listdir(tmp_path) == ["rows.npy"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_leaves_no_copy_of_the_vectors(rng, tmp_path, stop):
    np.save(tmp_path / "rows.npy", rng.normal(size=(60_000, 64)))
    with subprocess.Popen(
        command("deduplicate", tmp_path / "rows.npy", "--k", 1, "--similarity", 0.99, "-o", tmp_path / "out"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as job:
        while job.poll() is None and not any(tmp_path.glob("out/_draft-*/piles/*.arrows")):
            time.sleep(0.005)
        job.send_signal(stop)
    assert job.returncode == 128 + stop
    assert os.listdir(tmp_path) == ["rows.npy"]


def test_the_outputs_are_as_private_as_the_vectors(rng, tmp_path):
    np.save(data := tmp_path / "rows.npy", rng.normal(size=(50, 8)))
    data.chmod(0o600)
    before = os.umask(0o022)
    try:
        lp.index(data, 2, tmp_path / "ivf")
        lp.deduplicate(data, 0.9, tmp_path / "twins")
        lp.assign(data, 2, tmp_path / "out", partition=True)
        lp.select(tmp_path / "out", 10, tmp_path / "subset")
    finally:
        os.umask(before)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.rglob("*") if file.is_file()} == {0o600}


def test_a_refit_from_a_summary_keeps_the_limit_on_a_cluster(rng, cluster):
    rows = rng.lognormal(size=(3000, 3))
    settings = {"init": lp.assign(rows, 6), "summary": lp.summarize(rows), "max_size": 1.1}
    result = lp.assign(rows, scheduler=cluster.client, **settings)
    assert max(result.sizes) <= 550 and result.sizes == lp.assign(rows, scheduler="threads", **settings).sizes
