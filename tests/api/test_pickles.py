"""People hand pickles on, so those of results hold no rows, and still work."""

import copy
import pickle

import numpy as np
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
