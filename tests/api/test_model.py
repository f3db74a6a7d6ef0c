"""A model's labels and distances against exact ones, however the rows and the model arrive."""

import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dask.system import CPU_COUNT
from exact import centre_costs, planted
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from older import has
from scipy.sparse import coo_array, coo_matrix, csr_array
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import lpclust_dask as lp
from lpclust_dask.executors.executor import Executor
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.model import model as model_module
from lpclust_dask.model.centres import Centres

SAVED = Path(__file__).parents[1] / "saved" / "clusters-v1"
NAMES = ["a", "b", "c", "d"]
ROWS = planted(np.random.default_rng(0), 90, 4, 3)[0] * [1, 100, 0.01, 1]
NEW = np.random.default_rng(1).uniform(0, 40, (25, 4)) * [1, 100, 0.01, 1]
SCALINGS = {
    "none": {"standardize": False},
    "normalize": {"normalize": True},
    "standardize": {"standardize": True},
}
every_p = pytest.mark.parametrize("p", [1, 1.5, 2])


def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


def vectors(rows):
    return pd.DataFrame({"id": range(len(rows)), "v": list(rows)})


FORMS = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "lists": np.ndarray.tolist,
    "csr": csr_array,
    "coo": coo_matrix,
    "frame": frame,
    "reordered": lambda rows: frame(rows)[NAMES[::-1]],
    "extra": lambda rows: frame(rows).assign(id="x", n=7)[["n", "d", "id", "b", "c", "a"]],
    "nullable": lambda rows: frame(rows).astype("Float64"),
    "arrow": lambda rows: pa.table(frame(rows)[NAMES[::-1]]),
    "arrow stream": lambda rows: pa.table(frame(rows)).to_reader(max_chunksize=7),
}
ONE_ROW = {
    "array": lambda row: row,
    "list": np.ndarray.tolist,
    "sparse": csr_array if has("scipy", "1.14") else coo_array,
    "series": pd.Series,
    "named series": lambda row: pd.Series(row, NAMES)[::-1],
    "mixed series": lambda row: frame([row]).assign(id="x").iloc[0],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("model") / "result"


@pytest.fixture(scope="module")
def model(folder):
    return lp.assign(frame(ROWS), 3, folder, p=1, standardize=True).model


def exact_distances(model, rows, spreads=None):
    centres = csr_array(model.centres).toarray()
    if model.scaling == "normalize":
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    if model.scaling == "standardize":
        spreads = ROWS.std(axis=0) if spreads is None else spreads
        rows = rows / spreads
        centres = centres / spreads
    return centre_costs(rows, centres, model.p) ** (1 / model.p)


def assert_exact(model, form, rows, spreads=None):
    distances = exact_distances(model, np.atleast_2d(rows), spreads)
    found = model.transform(form(rows))
    assert (found.shape, found.dtype) == (distances.shape, distances.dtype)
    assert_allclose(found, distances, rtol=1e-7, atol=1e-9)
    assert_array_equal(model.predict(form(rows)), distances.argmin(axis=1).astype(np.int32), strict=True)


def assert_same(found, model):
    assert repr(found) == repr(model)
    assert found.columns == model.columns
    assert_array_equal(found.centres, model.centres)
    assert_array_equal(found.transform(NEW), model.transform(NEW))


@every_p
@pytest.mark.parametrize("scaling", SCALINGS)
def test_every_form_of_rows_gets_the_exact_answer_and_the_labels_of_assign(p, scaling):
    result = lp.assign(frame(ROWS), 3, p=p, **SCALINGS[scaling])
    model = result.model
    assert (model.k, model.d, model.p, model.columns, model.scaling) == (3, 4, p, tuple(NAMES), scaling)
    assert_array_equal(model.predict(ROWS), result.labels)
    assert_allclose(model.transform(ROWS).min(axis=1), result.distances)
    for form in FORMS.values():
        assert_exact(model, form, NEW)
        assert_array_equal(model.predict(form(NEW)), lp.assign(form(NEW), centres=model).labels)


@pytest.mark.parametrize("form", ONE_ROW)
def test_one_row(model, form):
    assert_exact(model, ONE_ROW[form], NEW[0])


@pytest.mark.parametrize("form", FORMS)
def test_no_rows(model, form):
    assert model.predict(FORMS[form](NEW[:0])).shape == (0,)
    assert model.transform(FORMS[form](NEW[:0])).shape == (0, 3)


@pytest.mark.parametrize(
    "types", ["f4", "f8", "i8", {"a": "i8"}, {"a": "f4"}, {"a": "i2", "b": "f4"}], ids=str
)
@pytest.mark.parametrize("scaling", SCALINGS)
def test_a_frame_and_its_arrow_table_agree_to_the_bit(types, scaling):
    model = lp.assign(frame(ROWS), centres=frame(ROWS[:3]), **SCALINGS[scaling]).model
    rows = frame(NEW).astype(types)
    assert_array_equal(model.transform(rows), model.transform(pa.table(rows)))


@pytest.mark.parametrize("form", [np.array, list, pd.Series, pd.DataFrame, pa.array])
def test_with_one_column_each_value_is_a_row(form):
    assert lp.Model([[0], [10]]).transform(form([1.0, 7, 12])).tolist() == [[1, 9], [7, 3], [12, 2]]


def test_a_series_is_a_column_or_a_row_of_a_model_of_one_column():
    model = lp.Model(pd.DataFrame({"x": [0, 10]}))
    rows = pd.DataFrame({"x": [1.0, 7, 12], "y": 0.0}, index=[5, 3, 8])
    assert model.predict(rows["x"]).tolist() == [0, 1, 1]
    assert model.predict(rows.loc[3]).tolist() == [1]


def test_a_vector_column():
    model = lp.assign(vectors(ROWS), 3, columns="v").model
    assert model.columns == ("v",)
    for form in vectors, np.asarray, lambda rows: pa.table(vectors(rows)):
        assert_exact(model, form, NEW)
    for each in model, lp.Model(model.centres):
        assert_exact(each, lambda rows: vectors(rows[::-1])["v"][::-1], NEW)
    assert_exact(model, lambda row: vectors([row]).iloc[0], NEW[0])


@every_p
@pytest.mark.parametrize("share", [0, 0.005, 0.2])
def test_wide_sparse_centres(rng, p, share):
    centres = rng.normal(size=(5, 900)) * (rng.random((5, 900)) < share)
    rows = rng.normal(size=(30, 900)) * (rng.random((30, 900)) < 0.05)
    for form in np.asarray, csr_array:
        assert_exact(lp.Model(csr_array(centres), p), form, rows)


def test_rows_of_several_pieces_keep_their_order(model, monkeypatch):
    options = model_module.ReadOptions
    monkeypatch.setattr(model_module, "ReadOptions", lambda **given: options(piece_bytes=4096, **given))
    for form in np.asarray, csr_array, lambda rows: pa.table(frame(rows)):
        assert_exact(model, form, np.tile(NEW, (41, 1)))


def test_new_rows_need_none_of_the_fits_weights(rng):
    weights = rng.integers(1, 9, len(ROWS))
    model = lp.assign(frame(ROWS).assign(w=weights), 3, weights="w", standardize=True).model
    spreads = np.repeat(ROWS, weights, axis=0).std(axis=0)
    for form in np.asarray, frame, lambda rows: pa.table(frame(rows).assign(w=np.nan)):
        assert_exact(model, form, NEW, spreads)


@pytest.mark.parametrize("form", ["array", "csr", "reordered", "nullable", "arrow"])
@pytest.mark.parametrize("holes", [[3, 24], range(25)], ids=["some", "all"])
def test_missing_values_are_refused_or_marked(model, form, holes):
    rows = NEW.copy()
    rows[holes, 1] = np.nan
    with pytest.raises(lp.InputError, match='missing="drop"'):
        model.predict(FORMS[form](rows))
    distances = exact_distances(model, rows)
    labels = distances.argmin(axis=1)
    labels[holes] = -1
    assert_array_equal(model.predict(FORMS[form](rows), missing="drop"), labels)
    assert_allclose(model.transform(FORMS[form](rows), missing="drop"), distances)


REFUSED = {
    "path": ("rows.csv", "`lp.assign`"),
    "paths": ([Path("rows.csv")], "must be in memory"),
    "dask array": (da.from_array(NEW), "`lp.assign`"),
    "dask frame": (dd.from_pandas(frame(NEW)), "`lp.assign`"),
    "narrow": (NEW[:, :3], "3"),
    "long row": ([1, 2, 3, 4, 5], "5"),
    "absent": (frame(NEW).drop(columns="c"), "'c'"),
    "absent from a series": (frame(NEW).drop(columns="c").iloc[0], "'c'"),
    "numbered": (pd.DataFrame(NEW), "'a'"),
    "twice": (frame(NEW)[[*NAMES, "c"]], "'c'"),
    "text": (frame(NEW).assign(c="x"), "'c'"),
    "infinite": (frame(NEW).assign(c=np.inf), "'c'"),
    "ragged": ([[1, 2, 3, 4], [1]], "differ in length"),
    "none": (None, "not a table"),
    "cube": (np.zeros((2, 3, 4)), "12|shape"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(model, case):
    rows, words = REFUSED[case]
    for answer in model.predict, model.transform:
        with pytest.raises(lp.InputError, match=words):
            answer(rows)


@pytest.mark.parametrize("arguments", [([1, 2],), ([[np.nan]],), ([["x"]],), ([[]],), ([[1]], 3)], ids=str)
def test_bad_centres_or_p_are_refused(arguments):
    with pytest.raises(lp.InputError):
        lp.Model(*arguments)


def test_centres_in_a_frame_bring_their_names():
    assert_exact(lp.Model(frame(ROWS[:3])), FORMS["extra"], NEW)
    assert lp.Model(pd.DataFrame(ROWS[:3])).columns is None


def test_a_model_shares_its_centres_with_nothing():
    centres = ROWS[:3].copy()
    own = lp.Model(centres)
    first = lp.assign(ROWS, centres=own)
    second = lp.assign(ROWS, centres=first)
    for array in centres, own.centres, first.centres, second.centres:
        array[:] = 0
    for model in own, first.model, second.model:
        assert_array_equal(model.centres, ROWS[:3])
    with pytest.raises(lp.InputError, match="have 2 columns"):
        lp.assign(ROWS, centres=replace(first, centres=ROWS[:3, :2]))


@given(
    values=arrays(float, st.tuples(st.integers(2, 12), st.integers(1, 5)), elements=st.integers(-9, 9)),
    p=st.sampled_from([1, 1.5, 2]),
    unit=st.sampled_from([1e-9, 1, 1e9]),
    offset=st.sampled_from([0, 1e6]),
    form=st.sampled_from([np.asarray, csr_array]),
)
def test_a_label_is_a_nearest_centre_whatever_the_ties_and_units(values, p, unit, offset, form):
    rows = (values + offset) * unit
    model = lp.Model(rows[::2], p)
    distances = exact_distances(model, rows)
    labels = model.predict(form(rows))
    assert_allclose(model.transform(form(rows)), distances, rtol=1e-7)
    assert_allclose(distances[np.arange(len(rows)), labels], distances.min(axis=1), rtol=1e-7)
    assert_array_equal(labels, [model.predict(form(row[None]))[0] for row in rows])


@pytest.mark.parametrize("ending", ["", "/", "/clusters.json", "/centres.npy"])
def test_a_loaded_model_is_the_results(model, folder, ending):
    assert_same(lp.load(f"{folder}{ending}"), model)


def test_loading_from_s3(model, bucket):
    url = f"s3://{bucket}/result"
    lp.assign(frame(NEW), centres=model, output=url)
    for ending in "", "/", "/clusters.json":
        assert_same(lp.load(url + ending), model)
    with pytest.raises(lp.InputError, match="absent"):
        lp.load(f"s3://{bucket}/absent")


def test_loading_the_first_version_of_the_format():
    model = lp.load(SAVED)
    assert (model.p, model.columns, model.scaling) == (1, ("x", "y"), "standardize")
    assert_array_equal(model.centres, np.load(SAVED / "centres.npy"))
    spreads = 1 / np.array([0.19738550848793068, 0.0019738550848793068])
    assert_exact(model, lambda rows: pd.DataFrame(rows[:, ::-1], columns=["y", "x"]), NEW[:, :2], spreads)


def test_what_is_not_a_whole_result_is_refused(tmp_path):
    with pytest.raises(lp.InputError, match="absent"):
        lp.load(tmp_path / "absent")
    with pytest.raises(lp.InputError, match="has no centres"):
        lp.load(tmp_path)
    shutil.copy(SAVED / "centres.npy", tmp_path)
    for url in tmp_path, tmp_path / "centres.npy":
        with pytest.raises(lp.InputError, match=r"no clusters\.json.*`lp\.Model`"):
            lp.load(url)


@pytest.mark.parametrize("name", ["summary.bin", "summary", "summary.npy"])
def test_a_summary_loads_under_any_ending(tmp_path, name):
    lp.summarize(ROWS, 3).save(tmp_path / "summary.lpc")
    (tmp_path / "summary.lpc").rename(tmp_path / name)
    assert lp.load(tmp_path / name).n == len(ROWS)


def test_a_pickle_is_the_same_before_and_after_use(folder, model):
    fresh = lp.load(folder)
    before = pickle.dumps(fresh)
    assert_same(fresh, model)
    assert pickle.dumps(fresh) == before
    assert_same(pickle.loads(before), model)
    assert lp.assign(NEW, centres=pickle.loads(before)).fitted_cost_per_row > 0


def test_threads_share_a_model(folder, model):
    fresh = lp.load(folder)
    batches = [form(NEW[start:]) for start in range(20) for form in (np.asarray, csr_array, frame)]
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(fresh.predict, batches))
    for batch, labels in zip(batches, answers, strict=True):
        assert_array_equal(labels, model.predict(batch))


def test_no_job_and_no_thread_starts(model, monkeypatch):
    fitted = lp.Clusterer(3).fit(ROWS)
    monkeypatch.setattr(Executor, "__init__", lambda *_, **__: pytest.fail("a job started"))
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread started"))
    for form in FORMS.values():
        assert_exact(model, form, NEW)
    assert_array_equal(fitted.predict(ROWS), fitted.transform(ROWS).argmin(axis=1))


def test_the_estimator_follows_edits_to_its_centres():
    fitted = lp.Clusterer(3).fit(ROWS)
    before = fitted.predict(NEW)
    fitted.cluster_centers_[:] = fitted.cluster_centers_[::-1].copy()
    assert_array_equal(fitted.predict(NEW), 2 - before)


@pytest.mark.parametrize("form", [np.asarray, csr_array, lambda rows: da.from_array(rows, (20, -1))])
def test_n_jobs_changes_no_result(monkeypatch, form):
    monkeypatch.setattr("lpclust_dask.model.model.WORTH_THREADS", 0)
    monkeypatch.setattr("lpclust_dask.schema.batches.BATCH_VALUES", 8)
    one = lp.Clusterer(5, n_jobs=1).fit(form(ROWS))
    for n_jobs in None, 3, -1, -99, np.int64(2):
        other = lp.Clusterer(5, n_jobs=n_jobs).fit(form(ROWS))
        assert_array_equal(other.cluster_centers_, one.cluster_centers_)
        assert_array_equal(other.predict(form(ROWS)), one.labels_)
        assert_array_equal(other.transform(form(NEW)), one.transform(form(NEW)))
        assert other.score(form(NEW)) == one.score(form(NEW))


@pytest.mark.parametrize("n_jobs", [1, 3, -1])
@pytest.mark.parametrize("form", [np.asarray, lambda rows: da.from_array(rows, (1, -1))])
def test_no_more_than_n_jobs_threads_work(monkeypatch, form, n_jobs):
    monkeypatch.setattr("lpclust_dask.model.model.WORTH_THREADS", 0)
    monkeypatch.setattr("lpclust_dask.schema.batches.BATCH_VALUES", 8)
    count = CPU_COUNT if n_jobs == -1 else n_jobs
    fitted = lp.Clusterer(3, n_jobs=n_jobs).fit(ROWS)
    nearest = Centres.nearest
    workers = set()

    def watched(centres, rows, pool):
        workers.add(threading.current_thread())
        threading.Event().wait(0.05 if len(workers) < count else 0)  # so that no thread takes another's share
        return nearest(centres, rows, pool)

    monkeypatch.setattr(Centres, "nearest", watched)
    assert_array_equal(fitted.predict(form(np.tile(ROWS, (5, 1)))), np.tile(fitted.labels_, 5))
    assert min(count, 2) <= len(workers) <= count


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("way", ["assign", "predict"])
def test_spare_threads_share_one_batch_among_many_centres(rng, monkeypatch, threads, way):
    rows, centres = rng.normal(size=(2, 3000, 100))
    nearest = CentreIndex.nearest
    workers = set()

    def watched(index, points):
        workers.add(threading.current_thread())
        threading.Event().wait(0.05 if len(workers) < threads else 0)
        return nearest(index, points)

    monkeypatch.setattr(CentreIndex, "nearest", watched)
    with threadpool_limits(threads), dask.config.set(num_workers=threads):
        labels = (
            lp.assign(rows, centres=centres).labels if way == "assign" else lp.Model(centres).predict(rows)
        )
    assert_array_equal(labels, cdist(rows, centres).argmin(axis=1))
    assert len(workers) == threads


def test_one_job_starts_no_thread_in_a_fit(monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread started"))
    assert lp.Clusterer(k_max=6, refine=1, n_jobs=1).fit(ROWS / ROWS.std(axis=0)).n_clusters_ == 3


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_bad_n_jobs_are_refused(n_jobs):
    with pytest.raises(lp.InputError, match="`n_jobs`"):
        lp.Clusterer(3, n_jobs=n_jobs).fit(ROWS)
    with pytest.raises(lp.InputError, match="`n_jobs`"):
        lp.Clusterer(3).fit(ROWS).set_params(n_jobs=n_jobs).predict(ROWS)
