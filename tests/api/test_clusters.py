"""What each cluster is, and labelling new rows by saved centres."""

import datetime
import decimal
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from exact import PAIRS, centre_costs, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.model.exemplars import most_central

SAVED = Path(__file__).parents[1] / "saved" / "clusters-v1"


@pytest.fixture
def frame(rng):
    rows = planted(rng, 600, 3, 3)[0] * [1, 100, 0.01]
    return pd.DataFrame(rows, columns=["a", "b", "c"]).assign(id=[f"r{i}" for i in range(600)])


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 4)), max_size=40))
def test_the_most_central_rows_are_those_that_a_sort_gives(pairs):
    labels, distances = np.array(pairs).reshape(-1, 2).T
    order = sorted(range(len(pairs)), key=pairs.__getitem__)
    expected = [i for c in range(4) for i in [i for i in order if labels[i] == c][:3]]
    assert most_central(labels.astype(np.int32), distances.astype(float), 4, 3).tolist() == expected


@pytest.mark.parametrize("p", [1, 2])
def test_each_cluster_is_described_exactly_across_pieces(rng, frame, tmp_path, p):
    frame["w"] = rng.random(600)
    frame.loc[[0, 300], "a"] = np.nan
    options = {"keep": ["id"], "weights": "w", "missing": "drop", "standardize": True, "piece_bytes": 1000}
    found = lp.assign(frame, 3, tmp_path, p=p, **options)
    labels = pd.read_parquet(tmp_path / "labels")
    labels["w"] = frame["w"].to_numpy()[labels["row"]]
    clusters = json.loads((tmp_path / "clusters.json").read_text())["clusters"]
    assert clusters == found.to_dict()["clusters"] == list(lp.assign(frame, 3, p=p, **options).clusters)
    for c, own in labels.groupby("cluster"):
        nearest = own.nsmallest(5, "distance")[["row", "distance", "id"]]
        assert clusters[c]["exemplars"] == nearest.to_dict("records")
        assert clusters[c]["size"] == pytest.approx(own["w"].sum())
        assert clusters[c]["cost"] == pytest.approx(own["w"] @ own["distance"] ** p)
        top, others = clusters[c]["features"][0], np.arange(3) != c
        assert top["name"] == "abc"[own["row"].iloc[0] % 3]
        assert top["centre"] == pytest.approx(found.centres[c, top["column"]])
        rest = np.average(found.centres[others, top["column"]], weights=np.array(found.sizes)[others])
        assert top["rest"] == pytest.approx(rest)


def test_a_huge_centre_does_not_blur_what_the_rest_is():
    centres = [[1.0], [3.0], [-3e38]]
    assert lp.assign(centres, centres=centres).clusters[2]["features"][0]["rest"] == pytest.approx(2)


def test_one_cluster_and_rows_of_zeros_have_no_features():
    assert lp.assign(PAIRS, 1).clusters[0]["features"] == []
    zeros = csr_array((3, 5000))
    assert lp.assign(zeros, centres=zeros[:1]).clusters[0]["features"] == []


def test_sparse_rows_whose_median_is_zero():
    fitted = lp.Clusterer(1, p=1, refine=1).fit(rows := csr_array(np.eye(300, 5000)))
    assert fitted.inertia_ == 300 and (fitted.transform(rows) == 1).all()


def test_kept_cells_of_any_type_become_json(tmp_path):
    cells = {
        "when": [datetime.datetime(2025, 1, 2)],
        "never": pa.array([2**30], pa.date32()),
        "price": [decimal.Decimal("1.50")],
        "blob": [b"\xff"],
        "nested": [{"scores": [float("nan"), 1.0]}],
    }
    pq.write_table(pa.table({"x": [1.0], **cells}), tmp_path / "a.parquet")
    lp.assign(tmp_path / "a.parquet", 1, tmp_path / "out", keep=list(cells))
    (exemplar,) = json.loads((tmp_path / "out/clusters.json").read_text())["clusters"][0]["exemplars"]
    assert list(exemplar.values()) == [0, 0, "2025-01-02T00:00:00", None, "1.50", "ff", {"scores": [None, 1]}]


def test_a_kept_column_gives_way_to_the_labels_own(tmp_path, caplog):
    trips = pd.DataFrame({"x": [0.0, 2.0], "distance": [70, 80], "Row": [5, 6], "row_kept": [7, 8]})
    result = lp.assign(trips, 1, tmp_path / "out", columns="x", keep=["distance", "Row", "row_kept"])
    written = pd.read_parquet(tmp_path / "out/labels")
    ours = {"row": [0, 1], "cluster": [0, 0], "distance": [1, 1]}
    theirs = {"distance_kept": [70, 80], "Row_kept_kept": [5, 6], "row_kept": [7, 8]}
    assert written.to_dict("list") == ours | theirs
    assert result.clusters[0]["exemplars"][0].keys() == {"row", "distance", *theirs}
    assert "'distance_kept'" in caplog.text


def test_a_users_text_stays_text():
    data = pd.DataFrame({"<b>\x1b[2J": [0.0, 9.0], "note": ["<script>\n", "[red]x"]})
    found = lp.assign(data, 2, keep=["note"])
    assert "<script>\\n" in repr(found) and "[red]x" in repr(found) and "\x1b" not in repr(found)
    page = found._repr_html_()
    assert "&lt;script&gt;" in page and "<script" not in page and "<b>" not in page


def test_a_thousand_clusters_fit_a_screen():
    rows = np.arange(1000.0)[:, None]
    found = lp.assign(np.vstack([rows, rows[[500]]]), centres=rows)
    lines = repr(found).splitlines()
    assert len(found.clusters) == 1000 and len(lines) < 40 and "of 1,000" in lines[-1]
    assert lines[6].split()[:2] == ["500", "2"]


def test_auto_takes_the_suggested_k_or_says_what_to_pass(rng):
    rows = planted(rng, 600, 3, 3)[0]
    found = lp.assign(rows, "auto", k_max=6)
    assert found.k == found.curve.suggested_k == 3 and max(found.curve.costs) == 6
    assert found.low <= found.cost * (1 + 1e-9) and found.estimate == found.curve.costs[3]
    assert lp.assign(rows, "auto", summary=lp.summarize(rows, k_max=5)).k == 3
    with pytest.raises(lp.InputError, match=r"no clear k up to 6.*with `k`"):
        lp.assign(rng.normal(size=(600, 3)), "auto", k_max=6)


@pytest.mark.parametrize("scaling", [{"standardize": False}, {"standardize": True}, {"normalize": True}])
def test_saved_centres_bring_their_columns_scaling_and_p(frame, tmp_path, scaling):
    fitted, stages = lp.assign(frame, 3, tmp_path, p=1, **scaling), set()
    labels = pd.read_parquet(tmp_path / "labels")[:7]
    new = frame[["c", "id", "a", "b"]][:7].assign(extra=1.0)
    for centres in tmp_path, tmp_path / "centres.npy", fitted:
        found = lp.assign(new, centres=centres, progress=lambda stage, *_: stages.add(stage))
        assert_array_equal(found.labels, labels["cluster"])
        assert_allclose(found.distances, labels["distance"])
        assert (found.p, found.estimate, found.fitted_cost_per_row) == (1, None, fitted.cost / 600)
    assert stages == {"Labelling"}


def test_the_fitted_cost_passes_from_one_result_to_the_next(tmp_path):
    lp.assign(PAIRS, 2, tmp_path / "a")
    lp.assign(PAIRS + 1, output=tmp_path / "b", centres=tmp_path / "a")
    found = lp.assign(PAIRS + 1, centres=tmp_path / "b")
    assert (found.cost_per_row, found.fitted_cost_per_row) == pytest.approx((3, 1))


@pytest.mark.parametrize("data_form", [np.asarray, csr_array])
@pytest.mark.parametrize("form", [np.ndarray.tolist, csr_array])
def test_an_array_of_centres(rng, form, data_form):
    rows, centres = (rng.normal(size=(n, 300)) * (rng.random((n, 300)) < 0.4) for n in (50, 6))
    found = lp.assign(data_form(rows), centres=form(centres), p=1.5)
    assert_array_equal(found.labels, centre_costs(rows, centres, 1.5).argmin(axis=1))
    assert found.cost == pytest.approx(centre_costs(rows, centres, 1.5).min(axis=1).sum())


def test_centres_of_a_vector_column_label_an_array_file(tmp_path):
    fitted = lp.assign(pa.table({"v": PAIRS.tolist()}), 2)
    np.save(tmp_path / "new.npy", PAIRS)
    found = lp.assign(tmp_path / "*.npy", centres=fitted)
    assert found.clusters == tuple(cluster | {"fitted_share": 0.5} for cluster in fitted.clusters)
    assert found.clusters[0]["features"][0]["name"] == "v[0]"


def test_a_frame_of_centres_is_matched_by_name():
    centres = pd.DataFrame({"y": [0.0, 9.0], "x": [9.0, 0.0]})
    assert lp.assign(pd.DataFrame({"x": [9.0], "y": [0.0]}), centres=centres).cost == 0


def test_a_stream_that_can_be_read_once_is_labelled_but_not_clustered():
    table = pa.table({"x": PAIRS[:, 0], "y": PAIRS[:, 1]})
    assert lp.assign(table.to_reader(), centres=lp.assign(table, 2)).cost == pytest.approx(4)
    with pytest.raises(lp.InputError, match="once"):
        lp.assign(table.to_reader(), 2)


def test_sparse_centres_are_read_back(tmp_path):
    rows = csr_array((PAIRS.ravel(), np.tile([7, 2**30 - 1], 4), [0, 2, 4, 6, 8]), (4, 2**30))
    lp.assign(rows, 2, tmp_path)
    found = lp.assign(rows, centres=tmp_path)
    assert found.cost == pytest.approx(4) and found.clusters[0]["features"][0]["column"] in (7, 2**30 - 1)


def test_a_folder_of_the_first_release_needs_its_settings(tmp_path):
    np.save(tmp_path / "centres.npy", PAIRS[:1])
    with pytest.raises(lp.InputError, match="give `p`"):
        lp.assign(PAIRS, centres=tmp_path)
    found = lp.assign(PAIRS, centres=tmp_path, p=1)
    assert (found.cost, found.fitted_cost_per_row) == (np.abs(PAIRS - PAIRS[0]).sum(), None)


def test_format_1_still_labels():
    """Fitted at p = 1 to x = 0, 1, 2, 10, 11, 12 and y = 100 x, standardized. Never make it again."""
    found = lp.assign(pd.DataFrame({"y": [1100.0, 0.0], "x": [11.0, 1.0]}), centres=SAVED)
    unit = np.std([0, 1, 2, 10, 11, 12])
    assert_allclose(found.centres[found.labels], [[11, 1100], [1, 100]])
    assert_allclose(found.distances, [0, 1 / unit], atol=1e-12)
    assert found.fitted_cost_per_row == pytest.approx(8 / 6 / unit)


@pytest.mark.parametrize(
    ("change", "call", "cause"),
    [
        ({"version": 6}, {}, "upgrade"),
        ({"factors": [1]}, {}, "damaged"),
        ({"p": "1"}, {}, "damaged"),
        ({"format": "other"}, {}, "not written by"),
        ({"centres_sha256": "0"}, {}, "not the file that"),
        ({"columns": ["x", "z"]}, {}, "no column 'z'"),
        ({}, {"p": 2}, "fitted with p=1"),
        ({}, {"k": 3}, "there are 2 centres"),
        ({}, {"normalize": True}, "scaling differs"),
        ({}, {"output": "model", "overwrite": True}, "would overwrite"),
        ({}, {"centres": [[1, np.nan]]}, "finite"),
        ({}, {"centres": [1, 2]}, "a row for each centre"),
        ({}, {"centres": [["a", "b"]]}, "table of numbers"),
        ({}, {"centres": [[1, 2, 3]]}, "3 and 2"),
    ],
)
def test_centres_that_do_not_fit_are_refused(tmp_path, monkeypatch, change, call, cause):
    monkeypatch.chdir(tmp_path)
    record = Path(shutil.copytree(SAVED, "model")) / "clusters.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | change))
    with pytest.raises(lp.InputError, match=cause):
        lp.assign(pd.DataFrame(PAIRS, columns=["x", "y"]), **{"centres": "model"} | call)


def test_an_incomplete_folder_and_a_pickle_are_refused(tmp_path):
    np.save(tmp_path / "centres.npy", np.array([[{}]]))
    with pytest.raises(lp.InputError, match="not a saved array of numbers"):
        lp.assign(PAIRS, centres=tmp_path, p=2)
    (tmp_path / "_INCOMPLETE").touch()
    with pytest.raises(lp.InputError, match="is incomplete"):
        lp.assign(PAIRS, centres=tmp_path, p=2)


def test_centres_on_s3(bucket):
    lp.assign(PAIRS, 3, f"s3://{bucket}/model")
    lp.assign(PAIRS, 2, f"s3://{bucket}/model", overwrite=True)
    assert lp.assign(PAIRS, centres=f"s3://{bucket}/model/").cost == pytest.approx(4)
