"""People hand pickles on, so those of results hold no rows, and still work."""

import copy
import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from exact import planted
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import clone

import lpclust_dask as lp

OLD = Path(__file__).parents[1] / "saved" / "pickles-0.2.0"
ANSWERS = json.loads(gzip.decompress((OLD / "answers.json.gz").read_bytes()))  # that release's own
OLD_FRAME = pd.DataFrame(ANSWERS["rows"], columns=["a", "b", "c"])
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


def old(name):
    return pickle.loads(gzip.decompress((OLD / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["assignment", "given", "curve", "sparse_curve", "sketched_curve"])
def test_a_result_of_release_0_2_says_what_it_said(name):
    for result in old(name), pickle.loads(pickle.dumps(old(name))):
        assert result.to_dict() == {"warnings": []} | ANSWERS[name] | {"metric": "lp"}
        assert repr(result)
        assert "<table" in result._repr_html_()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_estimator_of_release_0_2_predicts_and_fits_again():
    estimator = joblib.load(OLD / "estimator.pickle.gz")
    assert estimator.predict(OLD_FRAME).tolist() == ANSWERS["labels"]
    assert estimator.transform(OLD_FRAME).min(axis=1).sum() == pytest.approx(estimator.inertia_)
    assert estimator.score(OLD_FRAME) == pytest.approx(-estimator.inertia_)
    assert estimator.curve_.to_dict() == ANSWERS["estimator"] | {"metric": "lp"}
    assert clone(estimator).fit(OLD_FRAME).labels_.tolist() == ANSWERS["labels"]


@pytest.mark.parametrize("name", ["assignment", "given"])
def test_an_assignment_of_release_0_2_labels_rows(name):
    result = old(name)
    turned = OLD_FRAME[["c", "a", "b"]]
    assert lp.assign(turned, centres=result).cost == pytest.approx(result.cost)
    result.centres[:] = 0
    assert_array_equal(result.model.predict(turned), result.labels)


@pytest.mark.parametrize("name", ["curve", "sparse_curve"])
def test_a_curve_of_release_0_2_gives_its_centres(name):
    curve = old(name)
    for k, sums in ANSWERS["centres"][name].items():
        assert_allclose(curve.centres(int(k)).sum(axis=1), sums)
    with pytest.raises(lp.InputError, match="sketched the 300 columns"):
        old("sketched_curve").centres(2)


def test_a_curve_of_release_0_2_loses_its_rows_when_it_is_pickled_again():
    content = pickle.dumps(old("curve"))
    assert b"Coreset" not in content
    assert b"old_pickles" not in content
    assert_array_equal(pickle.loads(content).centres(3), old("curve").centres(3))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["assignment", "medoid"])
def test_an_old_pickle_may_be_the_first_to_import_the_package(name):
    program = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1])).to_dict()['cost'])"
    printed = subprocess.check_output([sys.executable, "-c", program, OLD / f"{name}.pickle.gz"])
    assert float(printed) == old(name).cost


def test_no_stand_in_hides_a_module():
    old("curve")
    ours = {name: module for name, module in sys.modules.items() if name.startswith("lpclust_dask.")}
    stand_ins = [name for name, module in ours.items() if module.__spec__ is None]
    assert stand_ins
    for name in stand_ins:
        path = Path(lp.__file__).parents[1].joinpath(*name.split("."))
        assert not path.with_suffix(".py").exists()


def test_summaries_of_release_0_2_answer_and_merge():
    rows = OLD_FRAME.to_numpy()
    summary = old("summary")
    assert summary.to_dict().items() >= ANSWERS["summary"].items()
    assert lp.elbow(summary, [1, 3]).costs == lp.elbow(rows, [1, 3], eps=0.5).costs
    assert (summary + lp.summarize(rows + 1, 4, eps=0.5)).n == 80
    assert old("median_sketch").cost() == pytest.approx(ANSWERS["median_cost"])


def test_a_stream_of_release_0_2_goes_on():
    """It was pickled with rows in each state: buffered, held for sampling, and in a coreset."""
    numbers = np.arange(800.0)[:, None]
    rows = numbers % [7, 5] + 100 * (numbers % 2)
    for stream in old("stream"), pickle.loads(pickle.dumps(old("stream"))):
        stream.update(rows[700:])
        summary = stream.summary()
        assert summary.n == 800
        assert lp.elbow(summary).costs == pytest.approx(lp.elbow(rows, [1, 2]).costs, rel=0.02)
