"""Sweeps to many centres."""

import tracemalloc

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from exact import allowed_misses, centre_costs, partition_cost
from numpy.testing import assert_allclose

import lpclust_dask as lp
from lpclust_dask.search import effort


def tight(rng, k, d, most=60):
    labels = np.repeat(np.arange(k), rng.integers(10, most, k))
    return (30 * rng.normal(size=(k, d))[labels] + rng.normal(size=(len(labels), d))).astype("f4"), labels


@pytest.fixture
def without_swaps(monkeypatch):
    """Make any problem count as large."""

    def choose():
        for name in "THOROUGH", "MODERATE", "BRIEF":
            monkeypatch.setattr(effort, name, getattr(effort, name)._replace(work=0))
        monkeypatch.setattr(effort, "FEW_CENTRES", 0)

    return choose


@pytest.mark.slow
@pytest.mark.parametrize(("p", "k"), [(2, 600), (1, 300), (1.5, 300)])
def test_every_planted_cluster_is_found(rng, p, k):
    rows, labels = tight(rng, k, 12)
    curve = lp.elbow(rows, [k // 10, k, 2 * k], p)
    assert sorted(curve.to_dict()["curve"][1]["sizes"]) == sorted(np.bincount(labels))
    assert centre_costs(rows, curve.centres(k), p).min(axis=1).sum() == pytest.approx(
        curve.costs[k], rel=1e-3
    )


def test_a_full_range_has_a_real_clustering_at_every_k(rng, without_swaps):
    without_swaps()
    rows, labels = tight(rng, 70, 10)
    curve = lp.elbow(rows, range(1, 91))
    assert [len(point["sizes"]) for point in curve.to_dict()["curve"]] == list(range(1, 91))
    assert curve.costs[70] == pytest.approx(partition_cost(rows, labels, 2))
    assert curve.suggested_k == 70
    for k in 7, 44, 90:
        assert centre_costs(rows, curve.centres(k), 2).min(axis=1).sum() == pytest.approx(
            curve.costs[k], rel=0.01
        )


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
def test_the_least_effort_comes_close_to_the_most_on_a_small_table(rng, p, without_swaps):
    rows, ks = rng.lognormal(size=(3000, 3)), [5, 20, 40]
    thorough = list(lp.elbow(rows, ks, p).costs.values())
    without_swaps()
    assert_allclose(list(lp.elbow(rows, ks, p).costs.values()), thorough, rtol=0.03)


def test_intervals_cover_at_thirty_rows_a_centre(rng, without_swaps):
    without_swaps()
    rows = rng.normal(size=(15_000, 16)).astype("f4")
    truth = lp.elbow(rows, 60, coreset_size=15_000).costs[60]
    found = [lp.elbow(rows, 60, seed=seed, coreset_size=1800).to_dict()["curve"][0] for seed in range(12)]
    assert sum(not x["low"] <= truth <= x["high"] for x in found) <= allowed_misses(12, 0.1)
    assert abs(np.mean([x["cost"] for x in found]) / truth - 1) < 0.04


def test_fewer_distinct_rows_than_centres_cost_nothing(rng):
    rows = rng.normal(size=(1500, 40))[rng.integers(1500, size=9000)]
    costs = lp.elbow(rows, [1400, 1500, 10_000]).costs
    assert costs[1400] > costs[1500] == costs[10_000] == 0


def test_any_number_of_threads_gives_the_same_bits_and_progress_is_shown(rng):
    rows, found, shown = rng.normal(size=(30_000, 24)).astype("f4"), [], []
    for threads in 1, 3:
        with dask.config.set(num_workers=threads):
            found.append(lp.elbow(rows, [20, 150], progress=lambda *step: shown.append(step)).to_dict())
    assert found[0] == found[1]
    stage, done, total, _ = shown[-1]
    assert (stage, done) == ("Solving", total)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 1.5])
def test_threads_that_refit_clusters_side_by_side_give_the_same_bits(rng, p):
    summary, found = lp.summarize(rng.standard_normal((1500, 512), "f4"), k_max=300, p=p), set()
    for threads in 1, 4, 4, 4:
        with dask.config.set(num_workers=threads):
            found.add(lp.elbow(summary, 300).costs[300])
    assert len(found) == 1


@pytest.mark.slow
def test_a_curve_holds_far_less_than_a_label_for_each_row_and_k(rng, without_swaps):
    without_swaps()
    summary = lp.summarize(rng.standard_normal((20_000, 2), "f4"), k_max=150)
    lp.elbow(summary, 150)  # so that no import or kernel is counted
    tracemalloc.start()
    try:
        curve = lp.elbow(summary)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 150 * summary.to_dict()["coreset_rows"] / 2
    assert len(curve.centres(77)) == 77


def test_columns_that_are_never_read_do_not_count_as_memory(rng, tmp_path, monkeypatch):
    vectors = pa.FixedSizeListArray.from_arrays(rng.random(100 * 768, np.float32), 768)
    table = pa.table({"embedding": vectors, "image": [bytes(100_000)] * 100})
    path = tmp_path / "images.parquet"
    with pq.ParquetWriter(path, table.schema, compression="none", use_dictionary=False) as writer:
        for _ in range(30):
            writer.write_table(table)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 100e6)
    assert lp.summarize(path, k_max=1000, columns="embedding").n == 3000
    path.unlink()
