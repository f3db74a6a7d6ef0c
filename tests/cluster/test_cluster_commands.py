"""Every command, from S3 and to S3, on a scheduler and two workers."""

import io
import json
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from flaky_proxy import is_download
from scenario import CLUSTERS, PIECES, PLANTED, POINTS, ROWS, SECRET, SETTINGS, answer, invoke, refusal


@pytest.fixture
def command(stored, cluster):
    def run(name, *flags, scheduler=cluster.address):
        return answer(invoke(*stored.words(name, "--json", "--scheduler", scheduler, *flags)))

    yield run
    assert SECRET not in cluster.log.read_text()


def cost_about(point):
    return np.abs(POINTS - point).sum(dtype=float)


def test_elbow_writes_its_curve_and_plot(stored, command):
    table, plot = f"{stored.root}/curve.json", f"{stored.root}/curve.png"
    result = command("elbow", "--output", table, "--plot", plot)
    assert (result["n"], result["suggested_k"]) == (ROWS, CLUSTERS)
    assert result == json.loads(stored.s3.cat(table)) == stored.curve
    assert stored.s3.cat(plot).startswith(b"\x89PNG")


def test_each_object_is_fetched_once(stored, command):
    command("elbow")
    fetched = Counter()
    for method, path, size in stored.proxy.requests:
        fetched[path.lstrip("/")] += size * is_download(method, path)
    sizes = stored.s3.du(stored.url, total=False)
    first = min(sizes)  # the client reads its footer too, in order to plan
    assert sizes.pop(first) <= fetched[first] <= 2 * stored.s3.size(first)
    assert {path: fetched[path] for path in sizes} == sizes


def test_a_saved_sketch_gives_the_curve_of_the_data(stored, cluster, command):
    saved, checkpoint = f"{stored.root}/saved/day.lpc", f"{stored.root}/saved/pieces"
    assert command("sketch", "--k-max", 7, "--output", saved, "--checkpoint", checkpoint)["n"] == ROWS
    again = invoke("elbow", saved, "--config", stored.config, "--scheduler", cluster.address, "--json")
    assert answer(again)["curve"] == stored.curve["curve"]
    contents = [stored.s3.cat(path) for path in stored.files("saved")]
    assert len(contents) == PIECES + 1
    assert not any(SECRET.encode() in content for content in contents)


def test_median(command):
    result = command("median")
    assert result == command("median", scheduler="threads")
    assert result["cost"] == pytest.approx(cost_about(np.median(POINTS, axis=0)), rel=SETTINGS["eps"])


def test_medoid(command):
    result = command("medoid")
    assert result == command("medoid", scheduler="threads")
    assert result["point"] == POINTS[result["row"]].tolist()
    assert result["cost"] == pytest.approx(cost_about(result["point"]), rel=SETTINGS["eps"])


def test_assign_writes_centres_and_a_label_for_each_row(stored, command):
    folder = f"{stored.root}/out"
    result = command("assign", "--k", CLUSTERS, "--refine", 1, "--output", folder)
    centres = np.load(io.BytesIO(stored.s3.cat(f"{folder}/centres.npy")))
    labels = pq.read_table(stored.files("out/labels"), filesystem=stored.s3).to_pydict()
    assert len(stored.files("out")) == PIECES + 2
    assert labels["row"] == list(range(ROWS))
    assert len(set(zip(labels["cluster"], PLANTED, strict=True))) == CLUSTERS
    assert result["cost"] == pytest.approx(cost_about(centres[labels["cluster"]]), rel=1e-5)


def test_assign_replaces_a_result_only_when_told_to(stored, command):
    flags = "--k", 2, "--output", f"{stored.root}/out"
    stored.s3.pipe_file(f"{stored.root}/out/labels/part-0000099.parquet", b"old")
    record = {"format": "lpclust-clusters", "files": ["labels/part-0000099.parquet"]}
    stored.s3.pipe_file(f"{stored.root}/out/clusters.json", json.dumps(record).encode())
    assert "--overwrite" in refusal(invoke(*stored.words("assign", *flags)))
    command("assign", *flags, "--overwrite")
    assert [path.rpartition("/")[2][:5] for path in stored.files("out/labels")] == ["part-"] * PIECES


def test_assign_never_takes_its_folder_for_a_pattern(stored):
    stored.s3.pipe_file(f"{stored.root}/out1/labels/other.parquet", b"another job's")
    flags = "--k", 2, "--output", f"{stored.root}/out[1]", "--overwrite"
    assert "wildcard" in refusal(invoke(*stored.words("assign", *flags)))
    assert len(stored.files("out1")) == 1
