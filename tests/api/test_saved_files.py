"""The .lpc format. The files in tests/saved were written once, by their version. Never rewrite them."""

import gzip
import hashlib
import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import PAIRS, cluster_cost, planted
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask import lpc

SAVED = Path(__file__).parents[1] / "saved"


def day(number, d):
    """Rows from integer arithmetic, because a NumPy generator's stream may change."""
    cells = np.arange(24 * d).reshape(24, d) + number * 10**5
    return (cells * cells * 7919 % 1009) / 8 + 500 * (np.arange(24) % 2)[:, None]


def streamed(rows):
    stream = lp.Stream(p=1)
    stream.update(rows)
    return stream.summary()


def by_id(rows):
    sketch = lp.MedianSketch(rows.shape[1], p=1, eps=0.2)
    sketch.insert(
        rows, [f"row {row.sum()}/{i}" if i % 2 else int(row[0] * 8000) + i for i, row in enumerate(rows)]
    )
    return sketch


def saved(name, folder):
    (folder / "old.lpc").write_bytes(gzip.decompress((SAVED / f"{name}.lpc.gz").read_bytes()))
    return lp.load(folder / "old.lpc")


def sparse_day(number):
    return csr_array(day(number, 1500) * (np.arange(1500) % 100 == 0))


VERSION_1 = {  # name: (columns, how it was made)
    "defaults": (3, lp.summarize),
    "stream": (3, streamed),
    "fold-p1": (1500, lambda rows: lp.summarize(rows, 4, p=1, eps=0.2, seed=7)),
    "fold-p2": (1500, lambda rows: lp.summarize(rows.astype("f4"), 4, p=2, eps=0.2)),
    "paper": (3, lambda rows: lp.summarize(rows, 4, p=1.5, eps=0.3, sketch="paper")),
    "median-fold": (3, by_id),
    "median-paper": (3, lambda rows: lp.median_sketch(rows, 1, 0.3, sketch="paper")),
}


@pytest.mark.parametrize("name", VERSION_1)
def test_version_1_files_hash_like_fresh_ones_and_merge_with_them(name, tmp_path):
    d, make = VERSION_1[name]
    old = saved(f"v1-{name}", tmp_path)
    again = make(day(0, d))
    assert old.to_dict().items() <= again.to_dict().items()
    ours = again.state
    theirs = old.state
    assert_array_equal(ours.manifest.source_ids, theirs.manifest.source_ids)
    assert_array_equal(ours.coreset.ids, theirs.coreset.ids)
    for new, stored in (
        (ours.coreset.points, theirs.coreset.points),
        (ours.folded.table, theirs.folded.table),
        (ours.mixed, theirs.mixed),
    ):
        assert_allclose(new, stored, rtol=1e-6, atol=1e-6)

    both = old.merge(make(day(1, d)))
    cost = both.cost() if isinstance(both, lp.MedianSketch) else lp.elbow(both, 1).costs[1]
    assert cost == pytest.approx(
        cluster_cost(np.vstack([day(0, d), day(1, d)]), old.p), rel=2 * ours.spec.eps
    )


@pytest.mark.parametrize("name", ["defaults", "stream", "fold-p1", "median-paper"])
def test_version_1_files_notice_double_counting(name, tmp_path):
    d, make = VERSION_1[name]
    with pytest.raises(lp.InputError, match="counted twice"):
        saved(f"v1-{name}", tmp_path).merge(make(day(0, d)))


def test_version_1_median_sketches_delete_rows(tmp_path):
    for name in "median-paper", "median-fold":
        d, make = VERSION_1[name]
        rest = saved(f"v1-{name}", tmp_path) + make(day(1, d)) - make(day(0, d))
        assert (rest.n, rest.cost()) == (24, pytest.approx(make(day(1, d)).cost()))


def test_a_version_1_file_merges_with_sparse_rows(tmp_path):
    both = saved("v1-fold-p1", tmp_path) + VERSION_1["fold-p1"][1](sparse_day(1))
    rows = np.vstack([day(0, 1500), sparse_day(1).toarray()])
    assert lp.elbow(both, 1).costs[1] == pytest.approx(cluster_cost(rows, 1), rel=0.2)


def sparse_summary(number):
    return lp.summarize(sparse_day(number), 4, p=1, eps=0.2)


def median_twice():
    sketch = lp.median_sketch(day(0, 3), 1, 0.3)
    return sketch.merge(sketch, allow_repeats=True)


def test_a_total_that_0_3_0_sketched_takes_in_days_that_keep_their_columns(tmp_path):
    old = saved("v2-sketched", tmp_path)
    days = [day(number, 3072).astype("f4") for number in range(2)]
    new = lp.summarize(days[1])
    as_then = old + lp.summarize(days[1], width=2560)
    assert (old.state.sketch.keeps_columns, new.state.sketch.keeps_columns) == (False, True)
    assert_array_equal((old + new).state.coreset.points, as_then.state.coreset.points)
    for total in old + new, new + old:
        total.save(tmp_path / "total.lpc")
        cost = lp.elbow(tmp_path / "total.lpc", 1).costs[1]
        assert cost == pytest.approx(cluster_cost(np.vstack(days).astype(float), 2), rel=0.1)
    with pytest.raises(lp.InputError, match="counted twice"):
        old + lp.summarize(days[0])


def test_version_2_files_keep_sparse_rows_checksums_and_turns(tmp_path):
    old = saved("v2-sparse", tmp_path)
    assert_allclose(old.state.manifest.checksums, sparse_summary(0).state.manifest.checksums)
    rows = np.vstack([sparse_day(0).toarray(), sparse_day(1).toarray()])
    assert lp.elbow(old + sparse_summary(1), 1).costs[1] == pytest.approx(cluster_cost(rows, 1))
    with pytest.raises(lp.InputError, match="counted twice"):
        old + sparse_summary(0)
    once = lp.median_sketch(day(0, 3), 1, 0.3)
    assert saved("v2-median-twice", tmp_path).cost() == pytest.approx(median_twice().cost())
    assert (saved("v2-median-twice", tmp_path) - once).cost() == pytest.approx(once.cost())


@pytest.mark.parametrize(
    "options", [{}, {"sketch": "paper", "eps": 0.3}, {"standardize": True, "weights": "w"}]
)
def test_a_saved_summary_gives_the_same_curve(rng, tmp_path, options):
    frame = pd.DataFrame(planted(rng, 6000, 3, 3)[0], columns=["x", "größe", "w"])
    summary = lp.summarize(frame, k_max=3, **options)
    summary.save(tmp_path / "a.lpc")
    assert lp.elbow(tmp_path / "a.lpc").to_dict() == lp.elbow(frame, range(1, 4), **options).to_dict()
    assert lp.load(tmp_path / "a.lpc").to_dict() == summary.to_dict()


def test_summaries_are_saved_and_globbed_on_s3(bucket):
    for number in range(6):
        lp.summarize(PAIRS + number * 1e-9, k_max=2).save(f"s3://{bucket}/day={number}.lpc")
    assert lp.elbow(f"s3://{bucket}/day=*.lpc").costs == pytest.approx({1: 6 * 104, 2: 6 * 4})


def test_an_empty_median_sketch_is_saved(tmp_path):
    lp.MedianSketch(5).save(tmp_path / "a.lpc")
    assert lp.load(tmp_path / "a.lpc").cost() == 0


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda frame: lp.summarize(frame, p=1), "`p` differs: 2.0 and 1.0"),
        (lambda frame: lp.summarize(frame, columns=["x"]), "numbers of columns differ"),
        (lambda frame: lp.summarize(frame.rename(columns={"y": "z"})), "'y' and 'z'"),
        (lambda frame: lp.summarize(frame[["y", "x"]]), "in the same order"),
        (lambda frame: lp.summarize(frame.assign(w=1), weights="w"), "weights column differs"),
        (lambda frame: lp.summarize(frame, normalize=True), "scaling differs"),
        (lambda frame: lp.summarize(frame, piece_bytes=999), "`piece_bytes` differs"),
        (lp.median_sketch, "only one kind"),
    ],
)
def test_a_merge_names_the_difference(other, message):
    frame = pd.DataFrame(PAIRS, columns=["x", "y"])
    with pytest.raises(lp.InputError, match=message):
        lp.summarize(frame).merge(other(frame + 1))


def test_days_standardized_apart_refuse_to_merge():
    with pytest.raises(lp.InputError, match="scaling differs"):
        lp.summarize(PAIRS, standardize=True).merge(lp.summarize(2 * PAIRS, standardize=True))


def test_a_folder_and_one_of_its_days_are_the_same_data(tmp_path):
    for name in "mon", "tue":
        (tmp_path / name).mkdir()
        np.save(tmp_path / name / "part.npy", PAIRS + len(list(tmp_path.iterdir())))
    assert (lp.summarize(tmp_path / "mon") + lp.summarize(tmp_path / "tue")).n == 8
    with pytest.raises(lp.InputError, match="counted twice"):
        lp.summarize(tmp_path).merge(lp.summarize(tmp_path / "tue"))


@pytest.fixture(scope="module")
def content():
    return lpc.dumps(lp.summarize(PAIRS).state)


def with_header(content, path, value):
    """Return the file with one value of its header changed, and a checksum that is right again."""
    (length,) = struct.unpack_from("<I", content, 12)
    node = header = json.loads(content[16 : 16 + length])
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    text = json.dumps(header).encode()
    body = content[:12] + struct.pack("<I", len(text)) + text + content[16 + length : -32]
    return body + hashlib.sha256(body).digest()


@given(st.data())
def test_any_flipped_byte_or_cut_is_refused(content, data):
    at = data.draw(st.integers(0, 40) | st.integers(0, len(content) - 1))
    for damaged in content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]:
        with pytest.raises(lp.InputError, match=r"a\.lpc"):
            lpc.loads(damaged, "a.lpc")


def test_a_newer_version_asks_for_an_upgrade(content):
    with pytest.raises(lp.InputError, match=r"version 5.*upgrade"):
        lpc.loads(content[:8] + struct.pack("<I", 5) + content[12:], "a.lpc")


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("arrays", "slots", "shape"), [2**39, 2**39]),
        (("arrays", "slots", "shape"), [2, 4]),
        (("arrays", "slots", "shape"), [-4, -2]),
        (("arrays", "slots", "dtype"), "|O"),
        (("schema", "d"), 2**40),
        (("schema", "columns"), ["one"]),
        (("spec", "linear_trees"), 2**22),
        (("spec", "p"), 3),
        (("counts", "rows"), 1),
    ],
)
def test_a_header_with_absurd_claims_is_refused(content, path, value):
    with pytest.raises(lp.InputError, match="not a valid summary"):
        lpc.loads(with_header(content, path, value), "a.lpc")


@given(
    st.sampled_from(
        [
            ("spec",),
            ("spec", "width"),
            ("schema", "vector"),
            ("schema", "columns"),
            ("counts",),
            ("arrays", "ids"),
            ("arrays", "ids", "shape"),
        ]
    ),
    st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=3), st.lists, max_leaves=4),
)
def test_any_header_gives_the_summary_or_our_error(content, path, value):
    try:
        assert lpc.loads(with_header(content, path, value), "a.lpc").rows == 4
    except lp.InputError as error:
        assert "a.lpc" in str(error)


def subscribers(number):
    spend = day(number, 1)[:, 0]
    return pd.DataFrame({"spend": [np.nan, *spend[1:]], "plan": ["free", "pro", "pro"] * 8})


def test_a_version_3_summary_keeps_its_categories_and_merges(tmp_path):
    old = saved("v3-categories", tmp_path)
    both = old + lp.summarize(subscribers(1), 4, categorical="plan", missing="drop", standardize=False)
    table = pd.concat([subscribers(0), subscribers(1)]).dropna()
    rows = np.hstack([table[["spend"]], pd.get_dummies(table["plan"]) * 0.5**0.5])
    assert lp.elbow(both, 1).costs[1] == pytest.approx(cluster_cost(rows, 2), rel=1e-10)
    with pytest.raises(lp.InputError, match="counted twice"):
        old + lp.summarize(subscribers(0), 4, categorical="plan", missing="drop", standardize=False)


def test_a_version_3_summary_keeps_its_fills(tmp_path):
    model = lp.assign(subscribers(0), 1, summary=saved("v3-fills", tmp_path)).model
    assert_allclose(model.transform(subscribers(1)[:1]), [[0]], atol=1e-9)


def test_a_version_3_model_opens(caplog):
    """It was fitted to a plan of free at a spend of 1 and 3, and of pro at 7 and 9, standardized."""
    model = lp.load(SAVED / "clusters-v3")
    assert model.columns == ("spend", "plan=free", "plan=pro")
    new = pd.DataFrame({"plan": ["free", "pro"], "spend": [2, None]})
    assert_allclose(np.sort(model.transform(new)) ** 2, [[0, 3.6 + 1], [0.9, 0.9 + 1]], atol=1e-12)
    model.predict(pd.DataFrame({"plan": "pro", "spend": [700.0] * 10}))
    assert "'spend' lies far from the values of the fit" in caplog.text


def test_a_version_4_summary_keeps_its_currency_and_its_words_for_gaps(tmp_path):
    def payments(number, currency="$"):
        amounts = [f"{currency}{value:.4f}" for value in day(number, 1)[1:, 0]]
        table = subscribers(number).assign(spend=["unknown", *amounts])
        options = {"categorical": "plan", "missing": "drop", "na_values": ["unknown"], "standardize": False}
        return lp.summarize(table, 4, **options)

    old = saved("v4-units", tmp_path)
    assert old.state.schema.na_values == payments(0).state.schema.na_values
    assert lp.elbow(old + payments(1)).costs == pytest.approx(lp.elbow(payments(0) + payments(1)).costs)
    with pytest.raises(lp.InputError, match="counted twice"):
        old + payments(0)
    with pytest.raises(lp.InputError, match="€"):
        old + payments(1, "€")


def test_a_version_5_model_keeps_its_prices():
    """It was fitted to a spend of 0 to 5, 20 and 21, with four rows in each cluster."""
    model = lp.load(SAVED / "clusters-v5")
    assert model.centres.tolist() == [[1.5], [12.5]]
    assert model.predict(pd.DataFrame({"spend": [3, 4]})).tolist() == [0, 1]


def test_a_version_1_selection_is_known_as_one_and_replaced(tmp_path):
    folder = shutil.copytree(SAVED / "rows-v1", tmp_path / "subset")
    lp.assign(PAIRS, 2, tmp_path / "clusters")
    lp.select(tmp_path / "clusters", 2, folder, overwrite=True)
    assert len(pd.read_parquet(folder)) == 2
