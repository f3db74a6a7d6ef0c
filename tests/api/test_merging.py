"""Days that look alike, are alike, are empty, or were summarized with other sizes."""

import pickle

import numpy as np
import pytest
from exact import PAIRS, cluster_cost, planted
from scipy.sparse import csr_array

import lpclust_dask as lp


@pytest.fixture
def lookalikes(tmp_path, rng):
    """Two files of one name and size, which differ only between the stretches that make their source id."""
    days = np.zeros((2, 20_000, 4), "f4")
    days[:, 3000:6000] = rng.random((2, 3000, 4))
    for number, rows in enumerate(days):
        (tmp_path / str(number)).mkdir()
        np.save(tmp_path / f"{number}/x.npy", rows)
    return tmp_path / "0", tmp_path / "1", np.vstack(days)


def test_files_that_share_an_source_id_merge_and_are_still_counted_once(lookalikes):
    first, second, rows = lookalikes
    both = lp.summarize(first) + lp.summarize(second)
    assert lp.elbow(both, 1).costs[1] == pytest.approx(cluster_cost(rows, 2), rel=0.02)
    for day in first, second:
        with pytest.raises(lp.InputError, match=r"counted twice.*`allow_repeats=True`"):
            both + lp.summarize(day)


def test_median_sketches_of_such_files_add_and_subtract(lookalikes):
    a, b = (lp.median_sketch(day, p=1) for day in lookalikes[:2])
    assert (a + b).cost() == pytest.approx(cluster_cost(lookalikes[2], 1), rel=0.2)
    assert (a + b - a).cost() == pytest.approx(b.cost())
    assert (a + b - b).cost() == pytest.approx(a.cost())
    with pytest.raises(lp.InputError, match="not added as such"):
        a - b


def test_the_same_rows_in_another_precision_are_the_same_data(rng):
    rows = rng.normal(size=(500, 600)).astype("f4")
    with pytest.raises(lp.InputError, match="counted twice"):
        lp.summarize(rows) + lp.summarize(rows.astype("f8"))


def test_identical_days_merge_when_asked(rng):
    rows = rng.normal(size=(3000, 3))
    day = lp.summarize(rows)
    sketch = lp.median_sketch(rows)
    thrice = 3 * cluster_cost(rows, 2)
    assert lp.elbow(day.merge(day, day, allow_repeats=True), 1).costs[1] == pytest.approx(thrice, rel=0.02)
    assert sketch.merge(sketch, sketch, allow_repeats=True).cost() == pytest.approx(thrice, rel=0.15)


def test_an_empty_day_is_saved_and_merges(tmp_path):
    lp.summarize(np.empty((0, 2))).save(tmp_path / "a.lpc")
    empty = lp.load(tmp_path / "a.lpc")
    assert lp.elbow(empty + lp.summarize(PAIRS) + empty, 2).costs == {2: 4}
    for refused in lambda: lp.elbow(empty), lambda: lp.medoid(np.empty((0, 2))):
        with pytest.raises(lp.InputError, match="no rows"):
            refused()


def test_other_sizes_merge_and_answer_for_the_smaller_k_max(rng):
    rows = planted(rng, 20_000, 4, 3)[0]
    both = lp.summarize(rows[:9000], k_max=100) + lp.summarize(rows[9000:], k_max=5, coreset_size=1000)
    assert (both.k_max, both.to_dict()["coreset_size"]) == (5, 1000)
    assert lp.elbow(both).costs[1] == pytest.approx(cluster_cost(rows, 2), rel=0.03)
    with pytest.raises(lp.InputError, match="k up to 5"):
        lp.elbow(both, 6)


@pytest.mark.parametrize(
    ("d", "options", "width"),
    [
        (2560, {}, 2560),
        (3072, {}, 3072),
        (4096, {}, 4096),
        (4097, {}, 2560),
        (3072, {"width": 2560}, 2560),
        (1024, {"eps": 0.1}, 1024),
    ],
)
def test_columns_are_kept_until_a_sketch_would_save_much(rng, d, options, width):
    rows = rng.normal(size=(6, d))
    stream = lp.Stream(**options)
    stream.update(rows[:3])
    both = pickle.loads(pickle.dumps(stream)).summary() + lp.summarize(rows[3:], **options)
    assert both.to_dict()["width"] == both.state.coreset.points.shape[1] == width
    if width == d:
        assert lp.elbow(both, 1).centres(1)[0] == pytest.approx(rows.mean(axis=0))


def test_sparse_rows_stay_sparse_where_dense_ones_keep_their_columns_and_the_two_merge(rng):
    rows = rng.normal(size=(40, 3072)) * (rng.random((40, 3072)) < 0.01)
    sparse, dense = lp.summarize(csr_array(rows[:20])), lp.summarize(rows[20:])
    assert (sparse.state.coreset.is_sparse, dense.state.coreset.is_sparse) == (True, False)
    assert lp.elbow(sparse + dense, 1).costs[1] == pytest.approx(np.square(rows - rows.mean(axis=0)).sum())


def test_a_width_that_was_chosen_does_not_sketch_another_summary(rng):
    first, second = rng.normal(size=(2, 6, 3072))
    with pytest.raises(lp.InputError, match="`width` differs: 3072 and 128"):
        lp.summarize(first) + lp.summarize(second, width=128)


def test_columns_are_sketched_if_one_task_could_not_hold_them():
    rows = np.eye(2, 4096)
    assert [lp.summarize(rows, k, p=1).to_dict()["width"] for k in (8000, 12_000)] == [4096, 2560]
