"""People hand pickles on, so those of results hold no rows, and still work."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from exact import planted
from numpy.testing import assert_array_equal
from scipy.sparse import csr_array

import lpclust_dask as lp

RESULTS = {
    "curve": lambda data: lp.elbow(data, range(1, 8)),
    "assignment": lambda data: lp.assign(data, 3),
    "suggested": lambda data: lp.assign(data, "auto", k_max=8),
    "estimator": lambda data: lp.Clusterer(k_max=8).fit(data),
}


@pytest.fixture
def rows(rng):
    return planted(rng, 400, 6, 3)[0]


def leaked(rows, result):
    content = pickle.dumps(result)
    return sum(row.astype(kind)[:2].tobytes() in content for row in rows for kind in ("f4", "f8"))


@pytest.mark.parametrize("form", [np.array, csr_array])
@pytest.mark.parametrize("kind", RESULTS)
def test_no_row_is_in_a_pickle(rows, kind, form):
    assert leaked(rows, RESULTS[kind](form(rows))) == 0


def test_a_summary_does_hold_rows(rows):
    assert leaked(rows, lp.summarize(rows, 3)) > 0


def test_centres_that_are_single_rows_are_left_out(rows):
    rows = rows[:40]
    curve = lp.elbow(rows, range(1, 31))
    alone = [k for k in curve.costs if np.isin(curve.centres(k), rows).all(axis=1).any()]
    assert alone and curve.suggested_k not in alone
    assert leaked(rows, curve) == 0
    with pytest.raises(lp.InputError, match="pickled curve"):
        pickle.loads(pickle.dumps(curve)).centres(alone[0])
    assert_array_equal(copy.deepcopy(curve).centres(alone[0]), curve.centres(alone[0]))


def test_what_is_unpickled_answers_as_before(rows):
    estimator = lp.Clusterer(k_max=8).fit(rows)
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(estimator))))
    assert_array_equal(again.predict(rows), estimator.labels_)
    assert again.curve_.to_dict() == estimator.curve_.to_dict()
    assert repr(again.curve_) == repr(estimator.curve_)
    for k in 2, 3, 5:
        assert_array_equal(again.curve_.centres(k), estimator.curve_.centres(k))
    fit = lp.assign(rows, 3)
    assert lp.assign(rows, centres=pickle.loads(pickle.dumps(fit))).cost == fit.cost


def partly_fitted(rows):
    return lp.Clusterer(3).partial_fit(rows)


def streamed(rows):
    stream = lp.Stream(3)
    stream.update(rows)
    return stream


OTHERS = {"summary": lp.summarize, "sketch": lp.median_sketch, "medoid": lp.medoid, "stream": streamed}


@pytest.mark.parametrize("make", [*RESULTS.values(), *OTHERS.values(), partly_fitted])
def test_a_pickle_names_only_public_classes(rows, make):
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Noting(io.BytesIO(pickle.dumps(make(pd.DataFrame(rows))))).load()
    ours = {(module, name) for module, name in named if module.startswith("lpclust_dask")}
    assert ours and ours <= {("lpclust_dask", name) for name in dir(lp)}


def test_a_stream_goes_on_after_pickling_and_knows_its_past(rows):
    stream = lp.Stream(3, missing="drop")
    stream = pickle.loads(pickle.dumps(stream))
    for batch in [[np.nan] * 6], rows[:100], rows[100:300], rows[300:]:
        stream.update(batch)
        earlier, stream = stream, pickle.loads(pickle.dumps(stream))
    summary = stream.summary()
    assert (summary.n, summary.to_dict()["dropped"]) == (400, 1)
    assert lp.elbow(summary).costs == pytest.approx(lp.elbow(rows, [1, 2, 3]).costs)
    with pytest.raises(lp.InputError, match="counted twice"):
        summary + earlier.summary()


def test_a_pickled_summary_stays_as_private_as_its_data(rows, tmp_path):
    np.save(tmp_path / "rows.npy", rows)
    (tmp_path / "rows.npy").chmod(0o600)
    pickle.loads(pickle.dumps(lp.summarize(tmp_path / "rows.npy"))).save(tmp_path / "rows.lpc")
    assert (tmp_path / "rows.lpc").stat().st_mode & 0o077 == 0
