import numpy as np
import pandas as pd
import pytest
from exact import PAIRS, centre_costs, partition_cost, planted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array, load_npz

import lpclust_dask as lp
from lpclust_dask.passes import reread_sample

RESULT = ["centres.npy", "clusters.json", "labels"]
every_p = pytest.mark.parametrize("p", [1, 1.5, 2])


def thinned(rng, rows):
    return rows * (rng.random(rows.shape) < np.where(rows > 30, 0.9, 0.02))


@every_p
@pytest.mark.parametrize("shape", ["tall", "wide", "sparse"])
def test_the_cost_is_exact_and_near_the_optimum(rng, p, shape):
    rows, labels = planted(rng, 9000, 3, 3) if shape == "tall" else planted(rng, 90, 450, 3)
    rows = thinned(rng, rows) if shape == "sparse" else rows
    weights = rng.random(len(rows))
    data = csr_array(rows) if shape == "sparse" else rows
    found = lp.assign(data, 3, p=p, weights=weights, width=128, piece_bytes=30_000)
    table = centre_costs(rows, found.centres, p)
    assert_array_equal(found.labels, table.argmin(axis=1))
    assert found.cost == pytest.approx(weights @ table.min(axis=1), rel=1e-8)
    assert found.cost <= 1.01 * partition_cost(rows, labels, p, weights)
    assert_allclose(found.distances, table.min(axis=1) ** (1 / p), rtol=1e-6)
    assert_allclose(found.sizes, np.bincount(found.labels, weights))


@pytest.mark.slow
@every_p
@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_refining_closes_the_gap_that_a_small_sample_leaves(rng, p, form):
    rows, labels = planted(rng, 900, 300, 3)
    best = partition_cost(rows, labels, p)
    gaps = [
        lp.assign(form(rows), 3, p=p, width=128, coreset_size=30, refine=n).cost / best - 1 for n in (0, 1, 4)
    ]
    assert gaps[0] > 0.02
    assert gaps[1] < (1e-9 if p == 2 else gaps[0] / 3)
    assert gaps[2] < 1e-3


def test_label_files_number_rows_across_files_and_keep_columns(rng, tmp_path):
    rows, labels = planted(rng, 600, 2, 2)
    frame = pd.DataFrame({"id": [f"{i:04d}" for i in range(600)], "x": rows[:, 0], "y": rows[:, 1]})
    frame.loc[[3, 450], "x"] = np.nan
    (tmp_path / "in").mkdir()
    for part in range(3):
        frame[200 * part : 200 * part + 200].to_csv(tmp_path / "in" / f"{part}.csv", index=False)
    found = lp.assign(tmp_path / "in", 2, tmp_path / "out", keep=["id"], missing="drop", piece_bytes=4000)
    written = pd.read_parquet(tmp_path / "out" / "labels")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == RESULT
    assert (
        list(written["row"]) == list(map(int, written["id"])) == [i for i in range(600) if i not in (3, 450)]
    )
    assert len(set(zip(written["cluster"], labels[written["row"]], strict=True))) == 2
    assert_array_equal(np.load(tmp_path / "out" / "centres.npy"), found.centres)
    assert (found.n, found.dropped, found.labels) == (598, 2, None)


def test_an_earlier_result_is_kept_unless_overwriting_succeeds(tmp_path):
    lp.assign(PAIRS, 2, tmp_path)
    with pytest.raises(lp.InputError, match="`overwrite=True`"):
        lp.assign(PAIRS, 3, tmp_path)
    with pytest.raises(lp.InputError, match='missing="drop"'):
        lp.assign(np.vstack([PAIRS, [np.nan, 0]]), 3, tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == RESULT
    assert len(np.load(tmp_path / "centres.npy")) == 2
    lp.assign(PAIRS, 3, tmp_path, overwrite=True)
    assert pd.read_parquet(tmp_path / "labels")["cluster"].nunique() == 3


def test_a_saved_summary_brings_its_columns_weights_and_scaling(rng, tmp_path):
    frame = pd.DataFrame(planted(rng, 300, 2, 2)[0] * [1, 50], columns=["x", "y"]).assign(
        w=2.0, other=range(300)
    )
    frame.to_parquet(data := tmp_path / "a.parquet")
    options = {"columns": ["y", "x"], "weights": "w", "standardize": True}
    lp.summarize(data, k_max=2, p=1, **options).save(tmp_path / "a.lpc")
    saved, direct = lp.assign(data, 2, summary=tmp_path / "a.lpc"), lp.assign(data, 2, p=1, **options)
    assert saved.to_dict() == direct.to_dict()
    assert saved.centres[:, 0].max() > 1000


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_a_saved_summary_of_an_array_file_is_used_again(rng, tmp_path, suffix):
    rows, labels = planted(rng, 60, 400, 2)
    (np.save if suffix == "npy" else np.savez)(path := tmp_path / f"a.{suffix}", rows)
    found = lp.assign(path, 2, summary=lp.summarize(path, width=128))
    assert found.cost == pytest.approx(partition_cost(rows, labels, 2))


def test_a_sketched_summary_refuses_other_data_and_a_narrow_one_labels_it(rng, caplog):
    wide = rng.normal(size=(30, 300))
    with pytest.raises(lp.InputError, match="not in this data"):
        lp.assign(wide + 1, 2, summary=lp.summarize(wide, width=128))
    assert lp.assign([[1, 6]], 2, summary=lp.summarize(PAIRS)).cost == 0
    assert "other rows" in caplog.text


def test_rows_too_wide_to_gather_are_thinned_first(rng, monkeypatch):
    monkeypatch.setattr(reread_sample, "MAX_VALUES", 1)
    rows, labels = planted(rng, 2000, 200, 3)
    assert lp.assign(rows, 3, width=128).cost == pytest.approx(partition_cost(rows, labels, 2), rel=0.03)


def test_centres_in_a_billion_columns_are_written_sparse(tmp_path):
    rows = csr_array((PAIRS.ravel(), np.tile([7, 2**30 - 1], 4), [0, 2, 4, 6, 8]), (4, 2**30))
    assert lp.assign(rows, 2, tmp_path, refine=1).cost == pytest.approx(4)
    assert sorted(load_npz(tmp_path / "centres.npz").data) == pytest.approx([1, 6, 6, 11])


def test_more_clusters_than_distinct_rows_are_reported(caplog):
    assert lp.assign(PAIRS, 6).centres.shape == (4, 2)
    assert "only 4 distinct clusters" in caplog.text
